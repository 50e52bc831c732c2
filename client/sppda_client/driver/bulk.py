"""HTTP POSTs whose answers land straight in the caller's buffers.

Most of a user's bytes come from its helper. A general client copies each of them three times on
the way, which on a fast link is the largest cost of delivery. Here h11 reads the head, and a body
with a Content-Length goes from the socket into the buffers. Only a body that a proxy has framed
otherwise passes through h11 too.
"""

import asyncio
import contextlib
import ssl
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Self, cast
from urllib.parse import quote, urlsplit

import h11

from sppda.wire.auth import Access

_MOST_HEAD_BYTES = 64 << 10
_HEAD_READ_BYTES = 2048
"""Any bytes of the body that are read with the head must be copied."""
_ANY_REQUEST = h11.Request(method="POST", target="/", headers=[("Host", "helper")])
"""All that a parser needs to know of a request is its method."""


class Rejected(Exception):
    """The answer is not 200, or does not have the size of the buffers."""

    def __init__(self, status: int) -> None:
        super().__init__(f"it answered with HTTP status {status}")
        self.status = status


class _Head(NamedTuple):
    status: int
    length: int | None
    keeps_alive: bool

    @classmethod
    def of(cls, response: h11.Response, parser: h11.Connection) -> Self:
        headers, length = dict(response.headers), None
        if response.status_code == 204:
            length = 0
        elif b"content-length" in headers and b"transfer-encoding" not in headers:
            length = int(headers[b"content-length"])
        return cls(response.status_code, length, parser.our_state is h11.DONE)


def _new_parser() -> h11.Connection:
    parser = h11.Connection(h11.CLIENT, _MOST_HEAD_BYTES)
    parser.send(_ANY_REQUEST)
    parser.send(h11.EndOfMessage())
    return parser


@lru_cache(maxsize=32)
def _head_with_length(data: bytes) -> _Head | None:
    """If these bytes are exactly such a head. Full stripes repeat a few, so each is parsed once."""
    parser = _new_parser()
    parser.receive_data(data)
    if isinstance(event := parser.next_event(), h11.Response) and not parser.trailing_data[0]:
        head = _Head.of(event, parser)
        return head if head.length is not None else None
    return None


class _Exchange:
    """Takes in one answer. No I/O. Raises Rejected or h11.ProtocolError."""

    def __init__(self, buffers: Sequence[memoryview]) -> None:
        self.head = _Head(0, None, keeps_alive=False)
        self.is_done = False
        self.buffers = deque(filter(len, buffers))
        """What is still to be filled."""
        self._parser: h11.Connection | None = None

    @property
    def is_direct(self) -> bool:
        """Whether the socket's next bytes belong in the buffers as they are."""
        return self.head.length is not None

    def parse(self, data: bytes) -> None:
        """No bytes stand for the end of the connection."""
        if self._parser is None:
            lines, end, body = data.partition(b"\r\n\r\n")
            if end and (head := _head_with_length(lines + end)):
                return self._begin_body(head, body)
            self._parser = _new_parser()
        self._parser.receive_data(data)
        while not (self.is_done or self.is_direct):
            event = self._parser.next_event()
            if isinstance(event, h11.Response):
                self._begin_body(_Head.of(event, self._parser), self._parser.trailing_data[0])
            elif isinstance(event, h11.Data):
                self._copy(event.data)
            elif isinstance(event, h11.EndOfMessage):
                if self.buffers or self._parser.trailing_data[0]:
                    raise Rejected(self.head.status)
                self.is_done = True
            elif not isinstance(event, h11.InformationalResponse):
                break
        return None

    def filled(self, count: int) -> None:
        if rest := self.buffers.popleft()[count:]:
            self.buffers.appendleft(rest)
        self.is_done = self.is_direct and not self.buffers

    def _begin_body(self, head: _Head, early: bytes) -> None:
        self.head = head
        if head.status == 204:
            self.buffers.clear()
        if head.status not in (200, 204) or head.length not in (None, sum(map(len, self.buffers))):
            raise Rejected(head.status)
        if self.is_direct:
            self._copy(early)
            self.is_done = not self.buffers

    def _copy(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            if not self.buffers:
                raise Rejected(self.head.status)
            count = min(len(rest), len(self.buffers[0]))
            self.buffers[0][:count], rest = rest[:count], rest[count:]
            self.filled(count)


class _Connection(asyncio.BufferedProtocol):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self.received = 0
        self._scratch = memoryview(bytearray(_HEAD_READ_BYTES))
        self._exchange: _Exchange | None = None
        self._done: asyncio.Future[Exception | None]

    def start(self, request: bytes, exchange: _Exchange) -> asyncio.Future[Exception | None]:
        self._exchange, self._done = exchange, asyncio.get_running_loop().create_future()
        self.transport.write(request)
        return self._done

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        exchange = self._exchange
        if exchange and exchange.head.status and not (error or exchange.is_direct):
            self._parse(exchange, b"")  # a body without framing ends so
        self._finish(error or ConnectionError("it closed the connection"))

    def get_buffer(self, sizehint: int) -> memoryview:
        exchange = self._exchange
        if exchange and exchange.is_direct:
            return exchange.buffers[0]
        if exchange and exchange.head.status and len(self._scratch) < _MOST_HEAD_BYTES:
            self._scratch = memoryview(bytearray(_MOST_HEAD_BYTES))  # the body passes through it
        return self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.received += nbytes
        if (exchange := self._exchange) is None:
            self.transport.abort()
        elif not exchange.is_direct:
            self._parse(exchange, bytes(self._scratch[:nbytes]))
        else:
            exchange.filled(nbytes)
            if exchange.is_done:
                self._finish(None)

    def _parse(self, exchange: _Exchange, data: bytes) -> None:
        try:
            exchange.parse(data)
        except Rejected as error:
            self._finish(error)
        except h11.ProtocolError:
            cause = "it does not answer as a helper" if data else "it closed the connection"
            self._finish(ConnectionError(cause))
        else:
            if exchange.is_done:
                self._finish(None)

    def _finish(self, error: Exception | None) -> None:
        exchange, self._exchange = self._exchange, None
        if exchange:
            self._done.set_result(error)
            if error or not exchange.head.keeps_alive:
                self.transport.abort()


class BulkClient:
    def __init__(
        self, url: str, access: Access, silence: float, proof: Callable[[], Mapping[str, str]]
    ) -> None:
        """`proof` gives the headers by which the helper knows the caller now."""
        parts = urlsplit(url)
        secure, self._silence = parts.scheme == "https", silence
        self._address = parts.hostname or "", parts.port or (443 if secure else 80)
        self._tls: ssl.SSLContext | bool | None = access.client_tls() if secure else None
        self._host, self._path, self._proof = parts.netloc, parts.path, proof
        self._head = lru_cache(maxsize=64)(self._new_head)
        self._idle: list[_Connection] = []

    async def post(self, route: str, body: bytes, buffers: Sequence[memoryview] = ()) -> bool:
        """Fill the buffers with the answer, unless it is 204. Raises Rejected or OSError."""
        request = self._head(route, len(body), *self._proof().items()) + body
        if self._idle and not (used := self._idle.pop()).transport.is_closing():
            with contextlib.suppress(ConnectionError):  # a proxy may have closed it just now
                return await self._run(used, request, _Exchange(buffers))
        return await self._run(await self._connect(), request, _Exchange(buffers))

    def close(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()

    def _new_head(self, route: str, length: int, *proof: tuple[str, str]) -> bytes:
        headers = {"Host": self._host, **dict(proof), "Content-Length": str(length)}
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        target = quote(self._path + route, safe="%/:@+,;=!$&'()*")
        try:
            request = h11.Request(method="POST", target=target, headers=encoded)
            return h11.Connection(h11.CLIENT).send(request)
        except h11.LocalProtocolError:  # whose message may quote the token
            raise OSError("its address or the token cannot be sent in an HTTP request") from None

    async def _run(self, connection: _Connection, request: bytes, exchange: _Exchange) -> bool:
        try:
            done = connection.start(request, exchange)
            while not done.done():
                received = connection.received
                await asyncio.wait([done], timeout=self._silence)
                if not done.done() and connection.received == received:
                    raise TimeoutError
            if error := done.result():
                raise error
        except BaseException:
            connection.transport.abort()
            raise
        if exchange.head.keeps_alive:
            self._idle.append(connection)
        return exchange.head.status == 200

    async def _connect(self) -> _Connection:
        async with asyncio.timeout(self._silence):
            loop = asyncio.get_running_loop()
            return (await loop.create_connection(_Connection, *self._address, ssl=self._tls))[1]
