"""The server's HTTP routes, and running it."""

import asyncio
import logging

from aiohttp import web

from sppda.coding.layout import as_bytes
from sppda.daemon.tasks import wait_for_event
from sppda.daemon.web import new_app, serve
from sppda.errors import Unavailable
from sppda.storage.state import claim_state
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.bodies import Listing
from sppda.wire.messages import API, STREAM_ROUTE, ProtocolError
from sppda.wire.names import composed
from sppda.wire.packing import pack
from sppda_server.dashboard import Sources, add_routes
from sppda_server.delivery.throttle import on_the_wire
from sppda_server.hub import Hub
from sppda_server.library.catalogue import Catalogue, StripeGone
from sppda_server.library.folder import Library
from sppda_server.settings import ServerSettings
from sppda_server.status import metrics, status
from sppda_server.succession import Hangups, Loader, Succession

log = logging.getLogger("sppda")

_HEADER_BYTES = 150


class _Routes:
    def __init__(self, succession: Succession) -> None:
        self._succession = succession

    @property
    def _hub(self) -> Hub:
        return self._succession.hub

    @property
    def _catalogue(self) -> Catalogue:
        return self._hub.catalogue

    async def connect(self, request: web.Request) -> web.StreamResponse:
        return await self._hub.connect(request)

    async def stream(self, request: web.Request) -> web.StreamResponse:
        return await self._hub.stream(request)

    def sources(self) -> Sources:
        hub = self._hub
        parts = (hub.catalogue, hub.nodes, hub.traffic, hub.session)
        return Sources(*parts, lambda: status(hub), hub.settings.demo_button)

    async def status(self, request: web.Request) -> web.Response:
        if "rescan" in request.query:
            await self._catalogue.refresh(2)
        return web.json_response(status(self._hub), headers={"Cache-Control": "no-store"})

    async def manifest(self, request: web.Request) -> web.StreamResponse:
        try:
            manifest = await self._hub.lookups.manifest(_hex(request, "name"))
        except Unavailable as error:
            return await self._send(request, str(error).encode(), error.status)
        return await self._send(request, pack(manifest))

    async def listing(self, request: web.Request) -> web.StreamResponse:
        prefix = composed(_hex(request, "prefix"))
        await self._catalogue.refresh(2)
        if not await wait_for_event(self._catalogue.scanned, 8):
            return await self._send(request, b"The library is still being read.", 503)
        files = [
            (name, entry.signature.size, entry.signature.told_time)
            for name, entry in self._catalogue.snapshot.files.items()
            if composed(name).startswith(prefix)
        ]
        return await self._send(request, pack(Listing(sorted(files))))

    async def stripe(self, request: web.Request) -> web.StreamResponse:
        """Repair: the last resort, whatever went wrong."""
        digest = _hex(request, "digest")
        for rescanned in (False, True):
            try:
                stripe, blocks = await asyncio.to_thread(self._catalogue.read_checked, digest)
            except StripeGone:  # the next scan may find it in another file or version
                if not rescanned and not await self._catalogue.refresh(10):
                    return await self._send(request, b"The library is being read.", 503)
            else:
                self._hub.traffic.repair += stripe.size
                return await self._send(request, as_bytes(blocks)[: stripe.size])
        return await self._send(request, b"No file holds that stripe any more.", 410)

    async def _send(
        self, request: web.Request, body: bytes | memoryview, code: int = 200
    ) -> web.StreamResponse:
        """Answer a user daemon, and count the bytes, headers included."""
        headers = {"Server": "sppda", "Content-Type": "application/octet-stream"}
        response = web.StreamResponse(status=code, headers=headers)
        response.content_length = len(body)
        writer = await response.prepare(request)
        assert writer is not None
        self._hub.traffic.links["http"] += writer.output_size + len(body)
        if (throttle := self._hub.throttle) is None:
            await response.write(body)
            return response
        for start in range(0, len(body), throttle.frame_bytes):
            frame = memoryview(body)[start : start + throttle.frame_bytes]
            await throttle.admit(len(frame), request.get_extra_info("socket"))
            await response.write(frame)
        return response

    async def charge(self, request: web.Request, response: web.StreamResponse) -> None:
        """Pages and status go out at once. If they leave this host, rounds make up for them."""
        throttle, local = self._hub.throttle, request.get_extra_info("sockname", ("",))[0]
        if throttle and request.remote != local:
            body = response.content_length if isinstance(response, web.Response) else 0
            throttle.book(
                on_the_wire(_HEADER_BYTES + (body or 0), request.get_extra_info("socket"))
            )


def _hex(request: web.Request, key: str) -> bytes:
    try:
        return bytes.fromhex(request.query.get(key, ""))
    except ValueError:
        raise ProtocolError(f"{key} is not hexadecimal") from None


async def run_server(
    settings: ServerSettings, listen: Address, access: Access, load: Loader, hangups: Hangups
) -> None:
    Library(settings.library, settings.exclude)  # is refused before a state folder is made
    with claim_state(settings.state, "the server"):
        succession = Succession(settings, load, hangups)
        app, routes = new_app(access, lambda: metrics(succession.hub)), _Routes(succession)
        app.router.add_get(f"{API}/node", routes.connect)
        app.router.add_get(STREAM_ROUTE, routes.stream)
        app.router.add_get(f"{API}/status", routes.status)
        app.router.add_get(f"{API}/manifest", routes.manifest, allow_head=False)
        app.router.add_get(f"{API}/listing", routes.listing, allow_head=False)
        app.router.add_get(f"{API}/stripe", routes.stripe, allow_head=False)
        app.on_response_prepare.append(routes.charge)
        add_routes(app, routes.sources)
        async with serve(app, listen, access):
            await succession.run()
