"""The server's HTTP routes, but for the nodes' WebSockets and tokens."""

import asyncio
import json
from datetime import date

from aiohttp import web

from sppda.coding.layout import as_bytes
from sppda.daemon.guard import Rule, caller_of
from sppda.daemon.tasks import wait_for_event
from sppda.daemon.web import add_routes_for
from sppda.errors import Unavailable
from sppda.wire.listings import Query, page_tag
from sppda.wire.messages import API, ProtocolError
from sppda.wire.packing import pack
from sppda_server.delivery.transport.link import charging, on_the_wire
from sppda_server.library.stripes import StripeGone
from sppda_server.web import listings, savings
from sppda_server.web.dashboard.routes import add_dashboard
from sppda_server.web.health import Server
from sppda_server.web.status import status

_HEADER_BYTES = 150


def add_routes(app: web.Application, server: Server, *, button: bool) -> None:
    routes = _Routes(server)
    app.router.add_get(f"{API}/status", routes.status)
    app.router.add_get(f"{API}/savings", routes.savings)
    reading = [
        web.get(f"{API}/manifest", routes.manifest, allow_head=False),
        web.get(f"{API}/listing", routes.listing, allow_head=False),
        web.get(f"{API}/stripe", routes.stripe, allow_head=False),
    ]
    add_routes_for(app, Rule(["user"]), reading)
    app.on_response_prepare.append(routes.charge)
    add_dashboard(app, server, button=button)


class _Routes:
    def __init__(self, server: Server) -> None:
        self._server = server

    async def status(self, request: web.Request) -> web.Response:
        if "rescan" in request.query:
            await self._server.driver.catalogue.refresh(2)
        return web.json_response(status(self._server), headers={"Cache-Control": "no-store"})

    async def savings(self, request: web.Request) -> web.Response:
        """The days of many sites make megabytes, so a thread spells them out."""
        text = request.query.get("days")
        if text is not None and not (text.isdecimal() and len(text) < 12 and int(text)):
            raise web.HTTPBadRequest(text="days must be a number from 1.\n")
        summary, record = savings.summary(self._server), self._server.savings.current().copy()
        today, most = date.today(), int(text) if text else None
        body = await asyncio.to_thread(
            lambda: json.dumps(summary | {"days": savings.days(record, today, most)})
        )
        return web.json_response(text=body, headers={"Cache-Control": "no-store"})

    async def manifest(self, request: web.Request) -> web.StreamResponse:
        driver = self._server.driver
        try:
            entry = await driver.lookups.version(_hex(request, "name"))
        except Unavailable as error:
            return await self._send(request, str(error).encode(), error.status)
        return await self._send(request, pack(driver.catalogue.snapshot.manifest(entry)))

    async def listing(self, request: web.Request) -> web.StreamResponse:
        """A user daemon that knows pages says which one it has, even if that is none."""
        query, catalogue = _query(request), self._server.driver.catalogue
        await catalogue.refresh(2, listings.to_poll(query, catalogue.snapshot))
        if not await wait_for_event(catalogue.scanned, 8):
            return await self._send(request, b"The library is still being read.", 503)
        snapshot, core = catalogue.snapshot, self._server.driver.core
        users = {str(number): number for number in core.nodes.helper_of}
        user = users.get(request.query.get("user", ""))
        # A user with a token of its own learns only what its own caches hold.
        sources = (
            snapshot,
            core,
            user if user and caller_of(request).may_act_as("user", user) else None,
        )
        answer = listings.page if "known" in request.query else listings.whole_listing
        body = await asyncio.to_thread(lambda: pack(answer(query, *sources)))
        if _hex(request, "known") == page_tag(body):
            return await self._send(request, b"", 304)
        return await self._send(request, body)

    async def stripe(self, request: web.Request) -> web.StreamResponse:
        """Repair: the last resort, whatever went wrong."""
        digest = _hex(request, "digest")
        for rescanned in (False, True):
            driver = self._server.driver
            try:
                blocks = await asyncio.to_thread(driver.stripes.read_checked, digest)
            except StripeGone:  # the next scan may find it in another file or version
                if not rescanned and not await driver.catalogue.refresh(10):
                    return await self._send(request, b"The library is being read.", 503)
            else:
                driver.link.traffic.repair += blocks.size
                return await self._send(request, as_bytes(blocks))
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
        with charging(self._server.driver.sites.at(request.remote or "")):
            self._server.driver.link.traffic.tally("http")(writer.output_size + len(body))
        if (throttle := self._server.driver.link.throttle) is None:
            await response.write(body)
            return response
        for start in range(0, len(body), throttle.frame_bytes):
            frame = memoryview(body)[start : start + throttle.frame_bytes]
            await throttle.admit(len(frame), request.get_extra_info("socket"))
            await response.write(frame)
        return response

    async def charge(self, request: web.Request, response: web.StreamResponse) -> None:
        """Pages and status go out at once. If they leave this host, rounds make up for them."""
        throttle, local = (
            self._server.driver.link.throttle,
            request.get_extra_info("sockname", ("",))[0],
        )
        if throttle and request.remote != local:
            body = response.content_length if isinstance(response, web.Response) else 0
            throttle.book(
                on_the_wire(_HEADER_BYTES + (body or 0), request.get_extra_info("socket"))
            )


def _query(request: web.Request) -> Query:
    limit = request.query.get("limit", "0")
    if not (limit.isascii() and limit.isdecimal() and len(limit) < 18):
        raise ProtocolError("limit is not a number")
    folder, glob, after = (_hex(request, key) for key in ("prefix", "glob", "after"))
    return Query(folder, glob, "shallow" in request.query, after, int(limit))


def _hex(request: web.Request, key: str) -> bytes:
    try:
        return bytes.fromhex(request.query.get(key, ""))
    except ValueError:
        raise ProtocolError(f"{key} is not hexadecimal") from None
