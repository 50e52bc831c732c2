"""Messages over one WebSocket, with one bounded queue and one writer task.

A message is one frame, and its body follows in frames of raw bytes. `send` never waits. Senders of
bulk data look at `backlog` first, so the hard limit is met only by a peer that has stopped reading.
A send is never cancelled and retried: a connection that misbehaves is cut.
"""

import asyncio
import contextlib
import socket
import time
from collections import deque
from collections.abc import Callable
from types import TracebackType
from typing import Protocol, Self

import aiohttp
from aiohttp import web

from sppda.wire.messages import Message, ProtocolError
from sppda.wire.packing import pack_envelope, unpack_envelope
from sppda.wire.tcp import discard_if_stalled, limit_backoff, set_option

FRAME_BYTES = 1 << 20
MOST_BODY_BYTES = 512 << 20
_MOST_BACKLOG_BYTES = 64 << 20
_MOST_BACKLOG_MESSAGES = 4096
_SMALL_BYTES = 16 << 10
_RETIME_SECONDS = 1

WebSocket = web.WebSocketResponse | aiohttp.ClientWebSocketResponse


class ChannelClosed(ConnectionError):
    """The peer has gone, or was cut off."""


class Throttle(Protocol):
    """A limit on the rate, which many connections may share."""

    frame_bytes: int

    async def admit(self, size: int, connection: socket.socket | None) -> None:
        """Wait until so many bytes may be written to a TCP connection."""


Tally = Callable[[int], None]


async def accept(request: web.Request) -> "Channel":
    """Turn a request into a channel to a node. Nodes send messages, never bodies."""
    websocket = web.WebSocketResponse(compress=False, max_msg_size=FRAME_BYTES + 1, timeout=0.5)
    await websocket.prepare(request)
    return Channel(websocket, most_body=0)


def _frame_size(payload: int) -> int:
    return payload + (2 if payload < 126 else 4 if payload < 1 << 16 else 10)


class Channel:
    def __init__(self, websocket: WebSocket, most_body: int = MOST_BODY_BYTES) -> None:
        self._websocket = websocket
        self.backlog = 0
        """Bytes queued and not yet handed to the socket."""
        self.on_write: Tally = lambda size: None
        self.throttle: Throttle | None = None
        self.on_idle: Callable[[], None] = lambda: None
        self.linger = 0.0
        """Seconds after a write for which further messages are held, to leave together.

        TCP counts segments, however small. On a long link the eleventh waits a round trip.
        """
        self.most_body = most_body
        self.socket = websocket.get_extra_info("socket")
        self._queue: deque[tuple[Message, bytes | memoryview, Tally]] = deque()
        self._queued, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()
        self._cut = False
        self._retime_at = 0.0
        self._writer = asyncio.create_task(self._write())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self.cut()
        await asyncio.wait([self._writer])

    @property
    def response(self) -> web.StreamResponse:
        """What the handler that accepted this channel returns."""
        assert isinstance(self._websocket, web.WebSocketResponse)
        return self._websocket

    @property
    def local_host(self) -> str:
        return str(self.socket.getsockname()[0])

    @property
    def is_idle(self) -> bool:
        return self._idle.is_set() and not self._cut

    def send(
        self, message: Message, body: bytes | memoryview = b"", count: Tally | None = None
    ) -> None:
        """Queue a message. The body is not copied, so never change it afterwards.

        `count` is told the bytes as they are written, in place of `on_write`.
        """
        if self.backlog > _MOST_BACKLOG_BYTES or len(self._queue) > _MOST_BACKLOG_MESSAGES:
            self.cut()
        if not self._cut:
            self._queue.append((message, body, count or self.on_write))
            self.backlog += len(body)
            self._idle.clear()
            self._queued.set()

    async def flushed(self) -> None:
        await self._idle.wait()

    async def receive(self, timeout: float | None = None) -> tuple[Message, bytes]:
        """The next message and its body. Raises ChannelClosed or ProtocolError."""
        size, message = unpack_envelope(await self._frame(timeout))
        if size > self.most_body:
            raise ProtocolError(f"a body of {size} bytes is over the limit")
        frames = []
        while size > 0:
            frames.append(await self._frame(timeout))
            size -= len(frames[-1])
            if size < 0 or not frames[-1]:
                raise ProtocolError("a body does not have the announced size")
        return message, b"".join(frames)

    def cut(self) -> None:
        """End the connection now. A waiting `receive` raises ChannelClosed."""
        self._cut = True
        self._writer.cancel()
        self._queue.clear()
        self._idle.set()
        if self.socket is not None:
            with contextlib.suppress(OSError):
                discard_if_stalled(self.socket)
                self.socket.shutdown(socket.SHUT_RDWR)

    async def _frame(self, timeout: float | None) -> bytes:
        try:
            frame = await self._websocket.receive(timeout)
        except TimeoutError:
            raise ChannelClosed(f"silent for {timeout:g} s") from None
        if self._cut:
            raise ChannelClosed("the connection was cut")
        if frame.type == aiohttp.WSMsgType.BINARY:
            return bytes(frame.data)
        if frame.type == aiohttp.WSMsgType.TEXT:
            raise ProtocolError("a text frame")
        failed = frame.type == aiohttp.WSMsgType.ERROR
        raise ChannelClosed(str(frame.data) if failed else "the connection closed")

    async def _write(self) -> None:
        try:
            while True:
                await self._queued.wait()
                if corked := len(self._queue) > 1 or 0 < self.backlog < _SMALL_BYTES:
                    set_option(self.socket, "TCP_CORK", 1)
                while self._queue:
                    message, body, count = self._queue.popleft()
                    await self._write_frame(pack_envelope(message, len(body)), count)
                    step = self.throttle.frame_bytes if self.throttle else FRAME_BYTES
                    for start in range(0, len(body), step):
                        frame = memoryview(body)[start : start + step]
                        await self._write_frame(frame, count)
                        self.backlog -= len(frame)
                    body = frame = memoryview(b"")  # do not hold a payload while idle
                if corked:
                    set_option(self.socket, "TCP_CORK", 0)
                self._queued.clear()
                self._idle.set()
                self.on_idle()
                if self.linger:
                    await asyncio.sleep(self.linger)
        except ConnectionError:
            pass
        finally:
            self.cut()

    async def _write_frame(self, frame: bytes | memoryview, count: Tally) -> None:
        size = _frame_size(len(frame))
        if self.throttle:
            await self.throttle.admit(size, self.socket)
        count(size)
        if (now := time.monotonic()) >= self._retime_at:
            self._retime_at = now + _RETIME_SECONDS
            limit_backoff(self.socket)
        await self._websocket.send_frame(frame, aiohttp.WSMsgType.BINARY)  # type: ignore[arg-type]
