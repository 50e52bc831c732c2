"""Calling another daemon, over HTTP or a WebSocket."""

import asyncio
import contextlib
import errno
import math
import os
import random
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from typing import Any

import aiohttp

from sppda.errors import SppdaError
from sppda.wire.absence import Absence
from sppda.wire.auth import OUT_OF_SCOPE, Access
from sppda.wire.channel import FRAME_BYTES, Channel, ChannelClosed
from sppda.wire.messages import PROTOCOL_VERSION, STREAM_ROUTE, ProtocolError

_READ_BYTES = 2 << 20
NETWORK_ERRORS = (aiohttp.ClientError, OSError)
"""What a call raises when the peer or the path fails. TimeoutError is an OSError."""
PROXY_FAILURES = (502, 503, 504)
"""What a proxy answers in place of a daemon that is away."""
_MOST_ATTEMPTS = 5
_closing: set[asyncio.Task[bool]] = set()
"""Attempts that succeeded along with another. The event loop does not keep its tasks alive."""
_NO_ROUTE = (errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH)


class _BulkConnector(aiohttp.TCPConnector):
    """asyncio reads 256 KiB at a time, and a turn of its loop costs more than copying that.

    Streams are many, and each would keep that much memory.
    """

    async def connect(
        self, req: aiohttp.ClientRequest, *args: Any, **kwargs: Any
    ) -> aiohttp.connector.Connection:
        connection = await super().connect(req, *args, **kwargs)
        if hasattr(connection.transport, "max_size") and not req.url.path.endswith(STREAM_ROUTE):
            setattr(connection.transport, "max_size", _READ_BYTES)  # noqa: B010
        return connection


def new_session(
    access: Access, sockets: aiohttp.SocketFactoryType | None = None
) -> aiohttp.ClientSession:
    """No total time-out, as downloads may be long; each call bounds its own silences.

    HTTP_PROXY is not honoured: it is mostly meant for the internet, and these are local peers.
    """
    return aiohttp.ClientSession(
        connector=_BulkConnector(
            ssl=access.client_tls(), limit=0, ttl_dns_cache=1, socket_factory=sockets
        ),
        headers=access.headers(),
        timeout=aiohttp.ClientTimeout(total=None, sock_read=60),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        skip_auto_headers=("Accept-Encoding", "User-Agent"),
        read_bufsize=_READ_BYTES,
    )


def silence(seconds: float, round_trip: float = 0) -> aiohttp.ClientTimeout:
    """Connecting takes up to three round trips, with TLS."""
    connect = min(5, seconds) + 4 * round_trip
    return aiohttp.ClientTimeout(total=None, connect=connect, sock_read=seconds + 4 * round_trip)


@contextlib.asynccontextmanager
async def dial(
    http: aiohttp.ClientSession,
    url: str,
    heartbeat: float,
    patience: float = 10,
    again: float = math.inf,
    headers: Mapping[str, str] | None = None,
) -> AsyncIterator[Channel]:
    """A channel that closes once the peer has sent no byte for 1.5 heartbeats.

    While the peer is silent, another attempt starts every `again` seconds. The kernel repeats its
    own ever more rarely, and would miss the return of a link by many seconds.
    """

    async def connect() -> aiohttp.ClientWebSocketResponse:
        return await http.ws_connect(
            url,
            headers=headers,
            heartbeat=heartbeat,
            compress=0,
            max_msg_size=FRAME_BYTES + 1,
            timeout=aiohttp.ClientWSTimeout(ws_close=0.5),
        )

    async with asyncio.timeout(patience):
        websocket = await _first_to_end(connect, again)
    async with websocket, Channel(websocket) as channel:
        yield channel


async def _first_to_end(
    connect: Callable[[], Coroutine[Any, Any, aiohttp.ClientWebSocketResponse]], again: float
) -> aiohttp.ClientWebSocketResponse:
    """The first attempt is never given up for a later one, since the link may only be slow."""
    attempts: list[asyncio.Task[aiohttp.ClientWebSocketResponse]] = []
    try:
        while not (ended := [attempt for attempt in attempts if attempt.done()]):
            if len(attempts) == _MOST_ATTEMPTS:
                attempts.pop(1).cancel()
            attempts.append(asyncio.create_task(connect()))
            seconds = again if again < math.inf else None
            await asyncio.wait(attempts, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        attempts.remove(best := min(ended, key=lambda attempt: attempt.exception() is not None))
        return best.result()
    finally:
        for attempt in attempts:
            if not attempt.cancel() and not attempt.cancelled() and not attempt.exception():
                _closing.add(closing := asyncio.create_task(attempt.result().close()))
                closing.add_done_callback(_closing.discard)


def explain(error: BaseException) -> str:
    """Why a call failed, as the end of a sentence."""
    if isinstance(error, ssl.CertificateError):
        reason = getattr(getattr(error, "certificate_error", error), "verify_message", "refused")
        return f"its certificate is not trusted ({reason}); check the URL's host and --tls-ca"
    if isinstance(error, aiohttp.ClientSSLError | ssl.SSLError):
        return "TLS failed; check that it was started with --tls-cert"
    if isinstance(error, aiohttp.ClientConnectorDNSError | socket.gaierror):
        return "its name does not resolve"
    if isinstance(error, aiohttp.ClientResponseError):
        if isinstance(error, aiohttp.WSServerHandshakeError) and error.status in (200, 400, 426):
            return "it refused a WebSocket; a proxy in front must pass on the Upgrade header"
        if error.headers and error.headers.get("WWW-Authenticate") == OUT_OF_SCOPE:
            return "this token is not good for that; set SPPDA_TOKEN to the server's own"
        return explain_status(error.status)
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it closed the connection (if it uses TLS, write https://)"
    if isinstance(error, aiohttp.ClientPayloadError):
        return "the connection broke in mid-body"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    if isinstance(getattr(error, "os_error", None), ConnectionResetError):
        return "it closed the connection during the TLS handshake"
    return str(error).rstrip(".") or type(error).__name__


def explain_status(status: int) -> str:
    if status in PROXY_FAILURES:
        return f"the proxy in front of it answered {status}"
    return {
        401: "the token is missing or wrong, or was revoked; check SPPDA_TOKEN",
        403: "it does not answer under that name; see --allow-host",
        404: f"something else listens there, or its protocol version is not {PROTOCOL_VERSION}",
    }.get(status, f"it answered with HTTP status {status}")


def explain_neighbour(error: BaseException) -> str:
    """As `explain`, for a helper or a relay, which a node may have shown a ticket."""
    if getattr(error, "status", 0) == 401:
        return (
            "it does not accept this node; it has yet to reach the server, has a wrong "
            "SPPDA_TOKEN, or is too old for nodes with tokens of their own"
        )
    return explain(error)


def has_answered(error: BaseException | None) -> bool:
    """Whether the peer is there, so that waiting for it will not help."""
    if isinstance(error, aiohttp.ClientResponseError):
        return error.status not in PROXY_FAILURES
    return isinstance(error, ProtocolError)


def absence_of(error: BaseException) -> Absence:
    """What a failed attempt to connect says about the peer."""
    if has_answered(error) or isinstance(error, aiohttp.ClientSSLError | ssl.SSLError):
        return Absence.REFUSING
    if isinstance(error, aiohttp.ClientResponseError):
        return Absence.UNREACHABLE if error.status == 504 else Absence.STOPPED
    if isinstance(error, TimeoutError | aiohttp.ClientConnectorDNSError | socket.gaierror):
        return Absence.UNREACHABLE
    if isinstance(error, OSError) and error.errno in _NO_ROUTE:
        return Absence.UNREACHABLE
    return Absence.REFUSING if isinstance(error, ChannelClosed) else Absence.STOPPED


def unreachable(what: str, url: str, error: BaseException, reason: str = "") -> SppdaError:
    verb = "use" if has_answered(error) else "reach"
    return SppdaError(f"Cannot {verb} the {what} at {url}: {reason or explain(error)}.")


class Backoff:
    """Waits that double up to a ceiling, with jitter so that a fleet does not return in step."""

    def __init__(self, first: float = 0.05, most: float = 1.5) -> None:
        self._first = self._next = first
        self._most = most

    def reset(self) -> None:
        self._next = self._first

    async def wait(self) -> None:
        delay, self._next = self._next, min(2 * self._next, self._most)
        await asyncio.sleep(delay * random.uniform(0.6, 1.0))
