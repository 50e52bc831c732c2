import asyncio
import socket
import sys

import pytest

from sppda.daemon.tasks import alongside
from sppda.wire.chunks import Joiner
from sppda.wire.messages import Share
from sppda.wire.signals import Chunk
from sppda.wire.tcp import Window, window_of
from sppda_server.delivery.congestion import Estimate
from sppda_server.delivery.transport.streams import Streams
from tests.support import random_bytes


class Line:
    """A channel whose socket is its window."""

    is_idle, backlog = True, 0

    def __init__(self, window, chunks):
        self.socket, self._chunks = window, chunks

    def send(self, message, body=b"", count=None):
        if isinstance(message, Chunk):
            self._chunks.put_nowait((self, message))

    def cut(self):
        pass


@pytest.mark.parametrize("busy", [Window(10, 10, 0), Window(1000, 50, 70_000)])
async def test_no_chunk_goes_to_a_stream_whose_kernel_would_hold_it(monkeypatch, busy):
    monkeypatch.setattr("sppda_server.delivery.transport.streams.window_of", lambda window: window)
    monkeypatch.setattr(
        "sppda_server.delivery.transport.streams.segment_bytes", lambda window: 1448
    )
    path, chunks, joiner = Estimate(), asyncio.Queue(), Joiner()
    path.round_trip = 0.6
    streams, free = (
        Streams(Line(None, chunks), path, asyncio.Event()),
        Line(Window(10, 0, 0), chunks),
    )
    message, body, whole = Share([], True), random_bytes(50_000), []
    with streams.using(free), streams.using(Line(busy, chunks)):
        streams.send(message, memoryview(body), lambda size: None)
        async with alongside(streams.run()):
            while not whole:
                line, chunk = await asyncio.wait_for(chunks.get(), 10)
                assert line is free
                whole = joiner.add(chunk)
    assert whole == [(message, body)]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a connection's window")
def test_the_kernel_tells_what_it_holds_back():
    with (
        socket.create_server(("127.0.0.1", 0)) as deaf,
        socket.create_connection(deaf.getsockname()) as sender,
    ):
        assert window_of(sender).unsent == 0
        sender.setblocking(False)
        taken = sender.send(bytes(64 << 20))
        assert 0 < window_of(sender).unsent < taken
