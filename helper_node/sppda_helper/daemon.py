"""Running the helper daemon: its connection to the server, and its routes for users."""

import asyncio
import contextlib
from collections.abc import Container
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web

from sppda.coding.decode import HelperCoder
from sppda.coding.layout import whole_key
from sppda.coding.plain import KEEP, KEEP_ALL
from sppda.daemon.cache_manager import UPKEEP_THREADS, CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.disk import Disk
from sppda.daemon.guard import Rule, caller_of
from sppda.daemon.kept_manifests import KeptManifests
from sppda.daemon.neighbours import Neighbours
from sppda.daemon.tasks import alongside, in_background
from sppda.daemon.uplink import Connection, Uplink
from sppda.daemon.web import Metric, add_routes_for, new_app, serve
from sppda.storage.cache import Cache
from sppda.storage.state import claim_state, read_helper_url, store_helper_url
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.bodies import Assist, Holds, Hot, Lookup, Suspect
from sppda.wire.dial import new_session
from sppda.wire.messages import API, ARRAY_ROUTE, Beat, Hello
from sppda.wire.packing import pack, unpack
from sppda.wire.udp import find_interface
from sppda_helper.placement import PathChoice, take_placement
from sppda_helper.serving import Opener, Service, send_entry

_STUCK_SECONDS = 4
"""Just under the time for which a user waits for its helper."""


class _Helper:
    def __init__(
        self,
        state: Path,
        http: aiohttp.ClientSession,
        neighbours: Neighbours,
        server: str,
        path: PathChoice,
    ) -> None:
        self._state, self._path = state, path
        self._reading, self._upkeep = Disk(), Disk(UPKEEP_THREADS)
        self.uplink = Uplink(http, neighbours, server, lambda: Beat(self._served), state)
        self.manifests = KeptManifests(state, self._upkeep)
        self._service: Service | None = None
        self._restoring: asyncio.Task[None] | None = None
        self._served = 0

    def metrics(self) -> list[Metric]:
        served = Metric("helper_served_bytes_total", "Bytes of blocks sent to users.", self._served)
        manager = self._service and self._service.manager
        return [*self.uplink.metrics(), served, *(manager.metrics() if manager else [])]

    async def session(self, connection: Connection) -> None:
        """The service outlives the connection, so that its users can still read and decode."""
        coder = HelperCoder(connection.layout, connection.welcome.number)
        server, kept = ServerAdapter(connection), await self.manifests.fingerprints()
        manager = await CacheManager.open(
            self._state, coder.rows, self._upkeep, connection, server.send, kept
        )
        self._service = Service(connection.layout, coder, manager.cache, manager)
        try:
            await take_placement(connection, server, manager, self.manifests, self._path)
        finally:
            self.manifests.disconnected()

    async def assist(self, request: web.Request) -> web.StreamResponse:
        asked, service = unpack(await request.read(), Assist), await self._in_service()
        if service is None or service.layout.scheme_id != asked.scheme:
            raise web.HTTPConflict(text="This helper is not placed under that scheme.\n")
        members = service.members(asked)
        if not caller_of(request).may_act_as("user", members[0].user):
            raise web.HTTPForbidden(text="That is another user's part of the round.\n")
        keys = [span.stripe.digest for member in members for span in member.spans]
        return await self._answer(request, service, service.assist(members), keys)

    async def hot(self, request: web.Request) -> web.StreamResponse:
        key, service = whole_key(unpack(await request.read(), Hot).digest), await self._in_service()
        if service is None or key not in service.cache:
            return web.Response(status=204)
        return await self._answer(request, service, partial(service.whole, key), [key])

    async def holds(self, request: web.Request) -> web.Response:
        asked, service = unpack(await request.read(), Holds), await self._in_service()
        cache: Container[bytes] = service.cache if service else ()
        has_rows = service is not None and service.layout.scheme_id == asked.scheme
        held = (
            KEEP_ALL if whole_key(one) in cache else KEEP * (has_rows and one in cache)
            for one in asked.digests
        )
        return web.Response(body=bytes(held))

    async def look_up(self, request: web.Request) -> web.Response:
        kept = await self.manifests.look_up(unpack(await request.read(), Lookup))
        return web.Response(body=pack(kept))

    async def _in_service(self) -> Service | None:
        """Until the server has been reached, that is by the scheme that was stored."""
        if self._service is None:
            self._restoring = self._restoring or asyncio.create_task(self._restore())
            await asyncio.shield(self._restoring)
        return self._service

    async def _restore(self) -> None:
        if stored := await self.uplink.copy.stored_scheme():
            welcome, layout = stored
            coder = HelperCoder(layout, welcome.number)
            with contextlib.suppress(OSError):
                opened = partial(Cache, self._state, layout.subfiles, coder.rows, tidy=False)
                cache = await self._upkeep.call(opened)
                self._service = self._service or Service(layout, coder, cache)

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
        async with new_session(access) as http, Neighbours.open(access, state) as neighbours:
            helper = _Helper(state, http, neighbours, server, path)
            uplink, app = helper.uplink, new_app(access, helper.metrics, neighbours.identify)
            routes = [
                web.post(f"{API}/assist", helper.assist),
                web.post(f"{API}/hot", helper.hot),
                web.post(f"{API}/suspect", helper.suspect),
                web.post(f"{API}/holds", helper.holds),
                web.post(f"{API}/manifests", helper.look_up),
                web.get(ARRAY_ROUTE, uplink.copy.hand_on),
            ]
            add_routes_for(app, Rule(["user"]), routes)
            uplink.copy.neighbour = path.relay
            port = urlsplit(read_helper_url(state)).port or 0  # its users know no other meanwhile
            async with serve(app, listen, access, port) as url, alongside(helper.manifests.run()):
                await in_background(partial(store_helper_url, state, url))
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
