"""The helper: it holds its rows, and takes its own terms out of its users' packets."""

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import aiohttp
from aiohttp import web

from sppda.coding.decode import HelperCoder
from sppda.coding.layout import Blocks, Layout, Member, as_bytes, whole_key
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.uplink import Connection, Uplink
from sppda.daemon.web import Metric, new_app, serve
from sppda.storage.state import claim_state
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.bodies import Assist, Hot, Suspect
from sppda.wire.dial import new_session
from sppda.wire.messages import API, ARRAY_ROUTE, Beat, Hello, ProtocolError
from sppda.wire.packing import unpack
from sppda.wire.udp import find_interface
from sppda_helper.placement import PathChoice, take_placement

_Reading = tuple[io.FileIO, int, memoryview]


class _Service:
    """What the helper can do under one scheme."""

    def __init__(self, layout: Layout, coder: HelperCoder, manager: CacheManager) -> None:
        self.layout, self.manager, self._coder = layout, manager, coder
        self.users = coder.users
        # Users read a few rounds ahead, and may be that far apart.
        self._cancel = lru_cache(maxsize=6)(self._cancel_round)

    @contextlib.contextmanager
    def assist(self, member: Member, others: Sequence[Member]) -> Iterator[_Reading]:
        """The file of the member's helper rows, its size, and the member's share of the sums."""
        members = tuple(sorted([member, *others]))
        try:
            self.layout.check_round(members)
            if member.user not in self.users:
                raise ValueError(f"user {member.user} belongs to another helper")
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        size = len(self._coder.rows) * self.layout.width(member.stripe)
        with self.manager.cache.open(member.stripe.digest) as file:
            if os.fstat(file.fileno()).st_size != size:
                raise OSError("an entry has the wrong size")
            share = memoryview(b"")
            if others:
                share = as_bytes(self._coder.share(member, members, self._cancel(members)))
            yield file, size, share

    @contextlib.contextmanager
    def whole(self, key: bytes) -> Iterator[_Reading]:
        with self.manager.cache.open(key) as file:
            yield file, os.fstat(file.fileno()).st_size, memoryview(b"")

    def suspect(self, digests: Sequence[bytes]) -> None:
        self._cancel.cache_clear()
        self.manager.suspect(digests)

    def _cancel_round(self, members: tuple[Member, ...]) -> Blocks:
        return self._coder.cancel(members, self.manager.cache.read)


class _Helper:
    def __init__(self, state: Path, http: aiohttp.ClientSession, path: PathChoice) -> None:
        self._state, self._http, self._path = state, http, path
        self._service: _Service | None = None
        self._served = 0

    def beat(self) -> Beat:
        return Beat(self._served)

    def metrics(self) -> list[Metric]:
        served = Metric("helper_served_bytes_total", "Bytes of blocks sent to users.", self._served)
        return [served, *(self._service.manager.metrics() if self._service else [])]

    async def session(self, connection: Connection) -> None:
        """The service outlives the connection, so that rounds on their way can still be decoded."""
        coder = HelperCoder(connection.layout, connection.welcome.number)
        manager = await CacheManager.open(self._state, coder.rows, connection)
        self._service = _Service(connection.layout, coder, manager)
        await take_placement(self._http, connection, manager, self._path)

    async def assist(self, request: web.Request) -> web.StreamResponse:
        asked, service = unpack(await request.read(), Assist), self._service
        if service is None or service.layout.scheme_id != asked.scheme:
            raise web.HTTPConflict(text="This helper is not placed under that scheme.\n")
        keys = [member.stripe.digest for member in (asked.member, *asked.others)]
        return await self._answer(
            request, service, service.assist(asked.member, asked.others), keys
        )

    async def hot(self, request: web.Request) -> web.StreamResponse:
        key, service = whole_key(unpack(await request.read(), Hot).digest), self._service
        if service is None or key not in service.manager.cache:
            return web.Response(status=204)
        return await self._answer(request, service, service.whole(key), [key])

    async def _answer(
        self,
        request: web.Request,
        service: _Service,
        reading: contextlib.AbstractContextManager[_Reading],
        keys: list[bytes],
    ) -> web.StreamResponse:
        response = web.StreamResponse()
        try:
            with reading as (file, size, share):
                response.content_length = size + len(share)
                self._served += size + len(share)
                await response.prepare(request)
                await _send_file(request, response, file, size)
                await response.write(share)
        except OSError as error:
            if not isinstance(error, ConnectionError):
                service.suspect(keys)
            if not response.prepared:
                raise web.HTTPConflict(text=f"This helper cannot read: {error}.\n") from None
            response.force_close()
        return response

    async def suspect(self, request: web.Request) -> web.Response:
        asked, service = unpack(await request.read(), Suspect), self._service
        if service and asked.user and asked.user not in service.users:
            raise web.HTTPMisdirectedRequest(text="That user belongs to another helper.\n")
        if service and asked.digests:
            service.suspect(asked.digests)
        return web.Response()


async def _send_file(
    request: web.Request, response: web.StreamResponse, file: io.FileIO, size: int
) -> None:
    """What the socket takes at once goes without a copy. `loop.sendfile` has too much overhead."""
    request.writer.send_headers()
    transport, sent = request.transport, 0
    if transport and not request.secure and not transport.get_write_buffer_size():
        with contextlib.suppress(BlockingIOError):
            sent = os.sendfile(transport.get_extra_info("socket").fileno(), file.fileno(), 0, size)
    if len(rest := os.pread(file.fileno(), size - sent, sent)) != size - sent:
        raise OSError("an entry was cut short")
    await response.write(rest)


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
            uplink = Uplink(http, server, helper.beat)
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
