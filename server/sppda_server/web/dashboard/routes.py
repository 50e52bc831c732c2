"""The page's files, which are public and carry no data, and the data behind the guard."""

import asyncio
import time
from collections.abc import AsyncIterator
from functools import lru_cache
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from sppda import InputError, UnevenSPPDA
from sppda.daemon.tasks import alongside
from sppda.daemon.web import add_public
from sppda_server.web.dashboard.array_view import ArrayView
from sppda_server.web.dashboard.button import Button, CannotStart
from sppda_server.web.dashboard.history import History
from sppda_server.web.dashboard.viewers import Viewers
from sppda_server.web.health import Server
from sppda_server.web.status import status

_MOST_WINDOW_SIDE = 128
_BUSY_SAMPLE_SECONDS = 0.02
_IDLE_SAMPLE_SECONDS = 0.1
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def add_dashboard(app: web.Application, server: Server, *, button: bool) -> None:
    for file in files(__package__).joinpath("static").iterdir():
        if content_type := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/dashboard/static/{file.name}"
            add_public(app, path, _constant(file.read_bytes(), content_type))
    routes = _Routes(server, button)
    app.router.add_get("/dashboard/state", routes.state)
    app.router.add_get("/dashboard/cells", routes.cells)
    app.router.add_get("/dashboard/packet", routes.packet)
    if button:
        app.router.add_post("/dashboard/deliver", routes.deliver)
        app.router.add_post("/dashboard/viewers", routes.viewers)
    app.cleanup_ctx.append(routes.recording)


class _Routes:
    def __init__(self, server: Server, has_button: bool) -> None:
        self._server, self._has_button = server, has_button
        self._view_of, self._button_of = lru_cache(1)(ArrayView), lru_cache(1)(Button)
        self._history = History(server.driver.link.traffic, time.monotonic())
        self._viewers = Viewers(server.driver.link.traffic)

    @property
    def _button(self) -> Button:
        return self._button_of(self._server.driver.core.nodes)

    @property
    def _array(self) -> UnevenSPPDA:
        return self._server.driver.core.layout.array

    @property
    def _view(self) -> ArrayView:
        return self._view_of(self._server.driver.core.layout)

    async def state(self, request: web.Request) -> web.Response:
        now = time.monotonic()
        self._sample(now)
        extras = {
            "session": self._server.driver.session.hex(),
            "button": self._has_button,
            "fetches": self._button.report(now),
            "samples": self._history.samples(),
            "flowing": self._history.flowing(now),
            "video": self._viewers.report(now),
        }
        return _json(status(self._server) | extras)

    async def cells(self, request: web.Request) -> web.Response:
        row = _number(request, "row", self._array.subfiles)
        user = _number(request, "user", self._array.users)
        rows = _number(request, "rows", _MOST_WINDOW_SIDE)
        users = _number(request, "users", _MOST_WINDOW_SIDE)
        return _json(await asyncio.to_thread(self._view.window, row, user, rows, users))

    async def packet(self, request: web.Request) -> web.Response:
        number = _number(request, "number", self._array.packets)
        return _json(await asyncio.to_thread(self._view.packet, number))

    async def deliver(self, request: web.Request) -> web.Response:
        now, driver = time.monotonic(), self._server.driver
        try:
            driver.perform(self._button.press(driver.catalogue.snapshot, now))
        except CannotStart as error:
            raise web.HTTPConflict(text=f"{error}\n") from None
        self._history.end_burst()
        return _json(self._button.report(now))

    async def viewers(self, request: web.Request) -> web.Response:
        body = await request.read()
        try:
            self._viewers.update(body, self._array.users, time.monotonic())
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return web.Response(status=204, headers=_HEADERS)

    async def recording(self, app: web.Application) -> AsyncIterator[None]:
        async with alongside(self._record()):
            yield

    async def _record(self) -> None:
        while True:
            now = time.monotonic()
            self._sample(now)
            busy = self._history.flowing(now)
            await asyncio.sleep(_BUSY_SAMPLE_SECONDS if busy else _IDLE_SAMPLE_SECONDS)

    def _sample(self, now: float) -> None:
        users = self._server.driver.core.nodes.users.values()
        downloading = any(user.beat.downloads for user in users)
        self._history.record(now, downloading or self._viewers.are_present(now))


def _constant(body: bytes, content_type: str) -> Handler:
    async def handler(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return handler


def _json(value: object) -> web.Response:
    return web.json_response(value, headers=_HEADERS)


def _number(request: web.Request, key: str, most: int) -> int:
    text = request.query.get(key, "")
    if not (text.isdecimal() and len(text) < 12 and 1 <= int(text) <= most):
        raise web.HTTPBadRequest(text=f"{key} must be a number from 1 to {most}.\n")
    return int(text)
