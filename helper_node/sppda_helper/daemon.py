"""Running the helper daemon: its connection to the server, and its routes for users."""

from functools import partial
from pathlib import Path

import aiohttp
from aiohttp import web

from sppda.coding.decode import HelperCoder
from sppda.coding.layout import whole_key
from sppda.daemon.cache_manager import UPKEEP_THREADS, CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.disk import Disk
from sppda.daemon.uplink import Connection, Uplink
from sppda.daemon.web import Metric, new_app, serve
from sppda.storage.state import claim_state
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.bodies import Assist, Hot, Suspect
from sppda.wire.dial import new_session
from sppda.wire.messages import API, ARRAY_ROUTE, Beat, Hello
from sppda.wire.packing import unpack
from sppda.wire.udp import find_interface
from sppda_helper.placement import PathChoice, take_placement
from sppda_helper.serving import Opener, Service, send_entry

_STUCK_SECONDS = 4
"""Just under the time for which a user waits for its helper."""


class _Helper:
    def __init__(self, state: Path, http: aiohttp.ClientSession, path: PathChoice) -> None:
        self._state, self._http, self._path = state, http, path
        self._reading, self._upkeep = Disk(), Disk(UPKEEP_THREADS)
        self._service: Service | None = None
        self._served = 0

    def beat(self) -> Beat:
        return Beat(self._served)

    def metrics(self) -> list[Metric]:
        served = Metric("helper_served_bytes_total", "Bytes of blocks sent to users.", self._served)
        return [served, *(self._service.manager.metrics() if self._service else [])]

    async def session(self, connection: Connection) -> None:
        """The service outlives the connection, so that rounds on their way can still be decoded."""
        coder = HelperCoder(connection.layout, connection.welcome.number)
        server = ServerAdapter(connection)
        manager = await CacheManager.open(
            self._state, coder.rows, self._upkeep, connection, server.send
        )
        self._service = Service(connection.layout, coder, manager)
        await take_placement(self._http, connection, server, manager, self._path)

    async def assist(self, request: web.Request) -> web.StreamResponse:
        asked, service = unpack(await request.read(), Assist), self._service
        if service is None or service.layout.scheme_id != asked.scheme:
            raise web.HTTPConflict(text="This helper is not placed under that scheme.\n")
        members = service.members(asked)
        keys = [span.stripe.digest for member in members for span in member.spans]
        return await self._answer(request, service, service.assist(members), keys)

    async def hot(self, request: web.Request) -> web.StreamResponse:
        key, service = whole_key(unpack(await request.read(), Hot).digest), self._service
        if service is None or key not in service.manager.cache:
            return web.Response(status=204)
        return await self._answer(request, service, partial(service.whole, key), [key])

    async def _answer(
        self, request: web.Request, service: Service, opener: Opener, keys: list[bytes]
    ) -> web.StreamResponse:
        try:
            response = await send_entry(request, self._reading, opener)
        except OSError as error:
            service.suspect(keys)
            raise web.HTTPConflict(text=f"This helper cannot read: {error}.\n") from None
        if response.unreadable:
            service.suspect(keys)
        self._served += response.size
        return response

    async def suspect(self, request: web.Request) -> web.Response:
        asked, service = unpack(await request.read(), Suspect), self._service
        if service and asked.user and asked.user not in service.users:
            raise web.HTTPMisdirectedRequest(text="That user belongs to another helper.\n")
        if service and asked.digests:
            service.suspect(asked.digests)
        else:  # a user that found the helper usable now would wait in vain for every stripe
            await self._reading.wait_for_calls_older_than(_STUCK_SECONDS)
        return web.Response()


async def run_helper(
    *,
    node: str,
    server: str,
    state: Path,
    listen: Address,
    advertise: str,
    path: PathChoice,
    access: Access,
) -> None:
    if path.interface:
        find_interface(path.interface)
    with claim_state(state, f"helper {node}"):
        async with new_session(access) as http:
            helper = _Helper(state, http, path)
            uplink = Uplink(http, server, helper.beat, state)
            app = new_app(access, lambda: [*uplink.metrics(), *helper.metrics()])
            app.router.add_post(f"{API}/assist", helper.assist)
            app.router.add_post(f"{API}/hot", helper.hot)
            app.router.add_post(f"{API}/suspect", helper.suspect)
            app.router.add_get(ARRAY_ROUTE, uplink.copy.hand_on)
            uplink.copy.neighbour = path.relay
            async with serve(app, listen, access) as url:
                instance, relayed = uplink.instance, bool(path.relay)
                hello = Hello(
                    "helper",
                    node,
                    instance,
                    advertise or url,
                    relayed,
                    plain=True,
                    unshared=path.direct,
                    timed=True,
                )
                await uplink.run(hello, helper.session)
