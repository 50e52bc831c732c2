"""All that the server sends to a node: over its connection, and over more on a long link."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from sppda.wire.channel import Channel
from sppda.wire.chunks import Joiner
from sppda.wire.dial import NETWORK_ERRORS, explain
from sppda.wire.messages import Grants, Hello, Message, ProtocolError
from sppda.wire.signals import Chunk, Got, Ping, Pong, Widen, clock
from sppda.wire.tcp import Arrivals

log = logging.getLogger("sppda")

_GOT_SECONDS = 0.01

Take = Callable[[Message, bytes | memoryview], None]


class Downlink:
    def __init__(
        self,
        channel: Channel,
        hello: Hello,
        dial_stream: Callable[[], AbstractAsyncContextManager[Channel]],
        on_grants: Callable[[Grants], None],
    ) -> None:
        self._on_grants = on_grants
        self._channel, self._hello, self._dial_stream = channel, hello, dial_stream
        self.heard_at = time.monotonic()
        self._joiner = Joiner()
        self._heard: dict[Channel, Arrivals] = {}
        self._heard_in_all = 0
        self._wanted, self._widened = 0, asyncio.Event()
        self._told_at, self._telling = -math.inf, False

    async def receive(self) -> tuple[Message, bytes]:
        """The connection's next message that is not about the link or the right to use it."""
        while True:
            message, body = await self._channel.receive()
            self.heard_at = time.monotonic()
            if isinstance(message, Ping):
                now, got = clock(time.monotonic()), self._joiner.got
                self._channel.send(Pong(message.clock, now, got, self._count_heard() or got))
            elif isinstance(message, Widen):
                self._wanted = message.streams
                self._widened.set()
            elif isinstance(message, Grants):
                self._on_grants(message)
            else:
                return message, body

    async def run_streams(self, take: Take) -> None:
        """Open the streams that the server asks for, and hand on the rounds that come by them."""
        streams: list[asyncio.Task[None]] = []
        try:
            while True:
                await self._widened.wait()
                self._widened.clear()
                streams = [stream for stream in streams if not stream.done()]
                for _ in range(len(streams), self._wanted):
                    streams.append(asyncio.create_task(self._follow(take)))
        finally:
            for stream in streams:
                stream.cancel()

    async def _follow(self, take: Take) -> None:
        """A stream that breaks is done without. If chunks went with it, the server hangs up."""
        try:
            async with self._dial_stream() as stream:
                stream.send(self._hello)
                self._heard[stream] = Arrivals(stream.socket)
                try:
                    await self._take_chunks(stream, take)
                finally:
                    del self._heard[stream]
        except ProtocolError as error:
            log.warning("the server broke the protocol: %s", error)
            self._channel.cut()
        except NETWORK_ERRORS as error:
            log.debug("lost a stream from the server: %s", explain(error))

    async def _take_chunks(self, stream: Channel, take: Take) -> None:
        while True:
            chunk, _ = await stream.receive()
            if not isinstance(chunk, Chunk):
                raise ProtocolError("a stream carries only chunks")
            for message, body in self._joiner.add(chunk):
                take(message, body)
            self._tell_soon(stream)

    def _count_heard(self) -> int:
        self._heard_in_all += sum(arrivals.take() for arrivals in self._heard.values())
        return self._heard_in_all

    def _tell_soon(self, stream: Channel) -> None:
        """Spread over the streams, these never wait for one connection's congestion window."""

        def tell() -> None:
            self._told_at, self._telling = time.monotonic(), False
            stream.send(Got(self._joiner.got))

        if not self._telling:
            self._telling = True
            wait = max(0.0, self._told_at + _GOT_SECONDS - time.monotonic())
            asyncio.get_running_loop().call_later(wait, tell)
