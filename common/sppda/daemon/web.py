"""The HTTP side of every daemon: the guard, /healthz, /metrics and the listening socket."""

import asyncio
import contextlib
import errno
import logging
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler

from sppda.errors import InputError, SppdaError
from sppda.wire.addresses import Address
from sppda.wire.auth import Access, is_foreign, is_link
from sppda.wire.messages import ProtocolError

MOST_CONNECTIONS = 2048
_MOST_REQUEST_BYTES = 1 << 20
_SECONDS_TO_SPEAK = 20
_PUBLIC = web.AppKey("public", set[Handler])
_LINKABLE = web.AppKey("linkable", set[Handler])
_MUTE = web.AppKey("mute", dict[object, asyncio.TimerHandle])
"""Connections that have not made an admitted request yet, with the timer that will cut each."""

log = logging.getLogger("sppda")


class Metric(NamedTuple):
    """A counter if its name ends in _total, otherwise a gauge."""

    name: str
    help: str
    value: float | Mapping[Any, float]
    """By the label's value, or by a tuple of them."""
    labels: str = ""
    """Their names, parted by spaces."""


def new_app(access: Access, metrics: Callable[[], Iterable[Metric]]) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not access.knows_host(request.headers.get("Host", "localhost")):
            raise web.HTTPForbidden(text="This daemon does not know that name; see --allow-host.\n")
        if (route := request.match_info.handler) not in app[_PUBLIC]:
            linked = route in app[_LINKABLE] and is_link(request.headers)
            if is_foreign(request.headers) and not linked:
                raise web.HTTPForbidden(text="Requests from other web pages are refused.\n")
            if not access.admits(request.headers.get("Authorization", "")):
                raise _unauthorized(request)
        if timer := app[_MUTE].pop(request.protocol, None):
            timer.cancel()
        try:
            return await handler(request)
        except ProtocolError as error:
            refusal = web.HTTPBadRequest(text=f"{error}\n")
            refusal.force_close()
            raise refusal from None

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def scrape(request: web.Request) -> web.Response:
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=_exposition(metrics()), headers={"Content-Type": content_type})

    app = web.Application(middlewares=[guard], client_max_size=_MOST_REQUEST_BYTES)
    app[_PUBLIC], app[_LINKABLE], app[_MUTE] = set(), set(), {}
    add_public(app, "/healthz", healthz)
    app.router.add_get("/metrics", scrape)
    return app


def add_public(app: web.Application, path: str, handler: Handler) -> None:
    """Add a GET route that needs no token. It must tell nothing and change nothing."""
    app.router.add_get(path, handler)
    app[_PUBLIC].add(handler)


def allow_links(app: web.Application, *handlers: Handler) -> None:
    """Let any page link to these GET routes, and show their images, styles and media."""
    app[_LINKABLE].update(handlers)


def _unauthorized(request: web.Request) -> web.HTTPUnauthorized:
    advice = 'send "Authorization: Bearer TOKEN", or give it as the password'
    refusal = web.HTTPUnauthorized(text=f"This daemon needs its token: {advice}.\n")
    refusal.headers.add("WWW-Authenticate", 'Bearer realm="sppda"')
    if request.headers.get("Sec-Fetch-Dest") != "empty":  # a script asks for the token itself
        refusal.headers.add("WWW-Authenticate", 'Basic realm="sppda"')
    return refusal


def _exposition(metrics: Iterable[Metric]) -> bytes:
    from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry, generate_latest
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
    from prometheus_client.registry import Collector

    class Snapshot(Collector):
        def collect(self) -> Iterator[Any]:
            for name, text, value, labels in metrics:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = kind(f"sppda_{name}", text, labels=labels.split())
                for key, number in value.items() if isinstance(value, Mapping) else [((), value)]:
                    family.add_metric([key] if isinstance(key, str) else key, number)
                yield family

    registry = CollectorRegistry(auto_describe=False)
    registry.register(Snapshot())
    registry.register(PROCESS_COLLECTOR)
    return generate_latest(registry)


class _TurnAway(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


def _worth_logging(record: logging.LogRecord) -> bool:
    """aiohttp logs a malformed request with its lines, which may hold the token."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)


@contextlib.asynccontextmanager
async def serve(
    app: web.Application, listen: Address, access: Access, preferred: int = 0
) -> AsyncIterator[str]:
    """Listen until the block ends. Yields the URL.

    If `listen` has the port 0, the `preferred` one is tried before any other.
    """
    tls, loop = access.server_tls(), asyncio.get_running_loop()
    logging.getLogger("aiohttp.server").addFilter(_worth_logging)
    runner = web.AppRunner(
        app,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.1,
        keepalive_timeout=75,
        max_line_size=16384,
    )
    await runner.setup()

    def cut(handler: web.RequestHandler) -> None:
        del app[_MUTE][handler]
        if handler.transport:
            handler.transport.abort()

    def new_connection() -> asyncio.Protocol:
        assert runner.server is not None
        if len(runner.server.connections) >= MOST_CONNECTIONS:
            return _TurnAway()
        handler = runner.server()
        app[_MUTE][handler] = loop.call_later(_SECONDS_TO_SPEAK, cut, handler)
        return handler

    async def bind() -> asyncio.Server:
        on_port = partial(loop.create_server, new_connection, listen.host, ssl=tls, backlog=1024)
        if preferred and not listen.port:
            with contextlib.suppress(OSError):
                return await on_port(preferred)
        return await on_port(listen.port)

    try:
        try:
            server = await bind()
        except OSError as error:
            raise _cannot_listen(listen, error) from None
        with contextlib.closing(server):
            bound = Address(listen.host, server.sockets[0].getsockname()[1])
            url = f"{'https' if tls else 'http'}://{bound}"
            log.info("listening on %s", url)
            yield url
    finally:
        await runner.cleanup()


def _cannot_listen(listen: Address, error: OSError) -> SppdaError:
    if error.errno == errno.EADDRINUSE:
        return SppdaError(f"The port of {listen} is already in use; choose another with --listen.")
    if error.errno is None or error.errno < 0 or error.errno == errno.EADDRNOTAVAIL:
        return InputError(f"Cannot listen on {listen}: this machine has no such address.")
    return SppdaError(f"Cannot listen on {listen}: {os.strerror(error.errno).lower()}.")
