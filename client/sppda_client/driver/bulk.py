"""HTTP POSTs whose answers land straight in the caller's buffers.

Most of a user's bytes come from its helper. A general client copies each of them three times on
the way, which on a fast link is the largest cost of delivery. This one knows only what a helper
sends: a status line, and a body with a Content-Length.
"""

import asyncio
import contextlib
import re
import ssl
from collections import deque
from collections.abc import Sequence
from typing import cast
from urllib.parse import urlsplit

from sppda.wire.auth import Access

_HEAD = re.compile(rb"HTTP/1\.1 (\d{3}) .*?\r\n\r\n", re.DOTALL)
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d{1,12})\r\n", re.IGNORECASE)
_MOST_HEAD_BYTES = 2048


class Rejected(Exception):
    """The answer is not 200, or does not have the size of the buffers."""

    def __init__(self, status: int) -> None:
        super().__init__(f"it answered with HTTP status {status}")
        self.status = status


class NoContent(Exception):
    """The answer is 204, after which the connection serves on."""


class _Connection(asyncio.BufferedProtocol):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self.received = 0
        self._head, self._head_size = bytearray(_MOST_HEAD_BYTES), 0
        self._in_body = False
        self._buffers: deque[memoryview] = deque()
        self._done: asyncio.Future[Exception | None] | None = None

    def exchange(
        self, request: bytes, buffers: Sequence[memoryview]
    ) -> asyncio.Future[Exception | None]:
        self._buffers, self._head_size = deque(filter(len, buffers)), 0
        self._done = asyncio.get_running_loop().create_future()
        self.transport.write(request)
        return self._done

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._finish(error or ConnectionError("it closed the connection"))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffers[0] if self._in_body else memoryview(self._head)[self._head_size :]

    def buffer_updated(self, nbytes: int) -> None:
        self.received += nbytes
        if self._in_body:
            return self._advance(nbytes)
        self._head_size += nbytes
        head = _HEAD.match(self._head, 0, self._head_size)
        if self._done is None or (not head and self._head_size == _MOST_HEAD_BYTES):
            self._finish(ConnectionError("it does not answer as a helper"))
        elif head:
            self._begin_body(head)
        return None

    def _begin_body(self, head: re.Match[bytes]) -> None:
        length, size = _LENGTH.search(head[0]), sum(map(len, self._buffers))
        early = memoryview(self._head)[head.end() : self._head_size]
        if head[1] == b"204" and not early:
            return self._finish(NoContent())
        if head[1] != b"200" or not length or int(length[1]) != size or len(early) > size:
            return self._finish(Rejected(int(head[1])))
        self._in_body = True
        while early:
            count = min(len(early), len(self._buffers[0]))
            self._buffers[0][:count], early = early[:count], early[count:]
            self._advance(count)
        return None if size else self._finish(None)

    def _advance(self, count: int) -> None:
        if rest := self._buffers.popleft()[count:]:
            self._buffers.appendleft(rest)
        elif not self._buffers:
            self._finish(None)

    def _finish(self, error: Exception | None) -> None:
        done, self._done, self._in_body, self._head_size = self._done, None, False, 0
        if error and not isinstance(error, NoContent):
            self.transport.abort()
        if done is not None:
            done.set_result(error)


class BulkClient:
    def __init__(self, url: str, access: Access, silence: float) -> None:
        parts = urlsplit(url)
        secure, self._silence = parts.scheme == "https", silence
        self._address = parts.hostname or "", parts.port or (443 if secure else 80)
        self._tls: ssl.SSLContext | bool | None = access.client_tls() if secure else None
        self._path = parts.path
        headers = {"Host": parts.netloc} | access.headers()
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        self._idle: list[_Connection] = []

    async def post(self, route: str, body: bytes, buffers: Sequence[memoryview] = ()) -> bool:
        """Fill the buffers with the answer, if there is one. Raises Rejected or OSError."""
        head = f"POST {self._path}{route} HTTP/1.1\r\n{self._headers}Content-Length: {len(body)}"
        request = head.encode() + b"\r\n\r\n" + body
        if self._idle and not (used := self._idle.pop()).transport.is_closing():
            with contextlib.suppress(ConnectionError):  # a proxy closes it after so many requests
                return await self._exchange(used, request, buffers)
        return await self._exchange(await self._connect(), request, buffers)

    async def _exchange(
        self, connection: _Connection, request: bytes, buffers: Sequence[memoryview]
    ) -> bool:
        try:
            done = connection.exchange(request, buffers)
            while not done.done():
                received = connection.received
                await asyncio.wait([done], timeout=self._silence)
                if not done.done() and connection.received == received:
                    raise TimeoutError
            if (error := done.result()) and not isinstance(error, NoContent):
                raise error
        except BaseException:
            connection.transport.abort()
            raise
        self._idle.append(connection)
        return not error

    def close(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()

    async def _connect(self) -> _Connection:
        async with asyncio.timeout(self._silence):
            loop = asyncio.get_running_loop()
            return (await loop.create_connection(_Connection, *self._address, ssl=self._tls))[1]
