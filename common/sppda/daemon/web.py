"""The HTTP side of every daemon: its guard, /healthz, /metrics and the listening socket."""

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

from sppda.daemon.certificate import Certificate
from sppda.daemon.guard import Guard, Identify, Rule
from sppda.daemon.tasks import alongside
from sppda.errors import InputError, SppdaError
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.messages import ProtocolError

MOST_CONNECTIONS = 2048
_MOST_REQUEST_BYTES = 1 << 20
_SECONDS_TO_SPEAK = 20
GUARD = web.AppKey("guard", Guard)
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


def new_app(
    access: Access, metrics: Callable[[], Iterable[Metric]], identify: Identify | None = None
) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        await app[GUARD].check(request)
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
    app[GUARD], app[_MUTE] = Guard(access, identify), {}
    add_public(app, "/healthz", healthz)
    app.router.add_get("/metrics", scrape)
    return app


def add_routes_for(app: web.Application, rule: Rule, routes: Iterable[web.RouteDef]) -> None:
    """Add routes that others than the daemon's owner may use."""
    for route in routes:
        app.router.add_routes([route])
        app[GUARD].allow(route.handler, rule)


def add_public(app: web.Application, path: str, handler: Handler) -> None:
    """Add a GET route that needs no token. It must tell nothing and change nothing."""
    add_routes_for(app, Rule(is_open=True), [web.get(path, handler)])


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


class _Opening(asyncio.Protocol):
    """A connection until it is established, which with TLS is after the handshake."""

    def __init__(self, on_established: Callable[[asyncio.BaseTransport], None]) -> None:
        self._on_established = on_established

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._on_established(transport)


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
    certificate = Certificate(access)
    tls, loop = certificate.context, asyncio.get_running_loop()
    logging.getLogger("aiohttp.server").addFilter(_worth_logging)
    runner = web.AppRunner(
        app,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.1,
        keepalive_timeout=75,
        max_line_size=32768,  # the longest `glob` and `after`, with every byte escaped
    )
    await runner.setup()

    def cut(handler: web.RequestHandler) -> None:
        del app[_MUTE][handler]
        if handler.transport:
            handler.transport.abort()

    def take(deadline: float, transport: asyncio.BaseTransport) -> None:
        """Connections are counted here, since asyncio accepts many before it establishes one."""
        assert runner.server is not None
        if len(runner.server.connections) >= MOST_CONNECTIONS:
            transport.close()
            return
        transport.set_protocol(handler := runner.server())
        handler.connection_made(transport)
        app[_MUTE][handler] = loop.call_at(deadline, cut, handler)

    def new_connection() -> asyncio.Protocol:
        return _Opening(partial(take, loop.time() + _SECONDS_TO_SPEAK))

    async def bind() -> asyncio.Server:
        on_port = partial(loop.create_server, new_connection, listen.host, ssl=tls, backlog=1024)
        on_port = partial(on_port, ssl_handshake_timeout=_SECONDS_TO_SPEAK if tls else None)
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
            async with alongside(certificate.keep_reloading()):
                yield url
    finally:
        await runner.cleanup()


def _cannot_listen(listen: Address, error: OSError) -> SppdaError:
    if error.errno == errno.EADDRINUSE:
        return SppdaError(f"The port of {listen} is already in use; choose another with --listen.")
    if error.errno is None or error.errno < 0 or error.errno == errno.EADDRNOTAVAIL:
        return InputError(f"Cannot listen on {listen}: this machine has no such address.")
    return SppdaError(f"Cannot listen on {listen}: {os.strerror(error.errno).lower()}.")
