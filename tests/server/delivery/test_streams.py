import asyncio
import socket
import sys
from types import SimpleNamespace

import pytest

from sppda.daemon.tasks import alongside
from sppda.wire.chunks import Joiner
from sppda.wire.messages import Share
from sppda.wire.signals import Chunk, Ping, Pong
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
    monkeypatch.setattr("sppda_server.delivery.transport.streams.restart_bbr", lambda window: None)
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


class Path:
    """Streams on a clock of the test's, with one stream and a connection that keeps its pings."""

    def __init__(self, monkeypatch):
        module, self.now, self.pings, self.seen = (
            "sppda_server.delivery.transport.streams",
            100.0,
            [],
            [],
        )
        monkeypatch.setattr(f"{module}.window_of", lambda window: window)
        monkeypatch.setattr(f"{module}.segment_bytes", lambda window: 1000)
        monkeypatch.setattr(f"{module}.time", SimpleNamespace(monotonic=lambda: self.now))
        self.main, self.stream = Line(Window(1000, 0, 0), None), Line(Window(1000, 0, 0), None)
        self.main.send = self.pings.append
        self.estimate = Estimate()
        self.streams = Streams(self.main, self.estimate, asyncio.Event())
        self.pacer = self.streams.pacer
        self.pacer.observe = lambda who, sightings, now, lossy: self.seen.extend(sightings)

    def send(self, times):
        """100 kB and a ping, every 20 ms."""
        for _ in range(times):
            self.now += 0.02
            self.pacer.sent(100_000, self.now)
            self.streams._chunk_at, self.streams._sent = self.now, self.estimate.total
            self.streams._ping(self.now)
        assert all(isinstance(ping, Ping) for ping in self.pings)

    def answer(self, n, got, heard):
        self.streams.pong(Pong(self.pings[n].clock, self.pings[n].clock + 300_000, got, heard))


def test_a_ping_that_chunks_overtook_stands_for_a_later_one(monkeypatch):
    path = Path(monkeypatch)
    path.send(5)
    path.answer(0, 100_000, 100_100)
    path.answer(1, 200_000, 450_000)
    assert [one.sent for one in path.seen] == [100_000, 400_000]
    assert path.seen[1].sent_at == path.pings[3].clock / 1e6


def test_pings_that_waited_for_a_lost_one_show_no_queue(monkeypatch):
    path = Path(monkeypatch)
    path.send(2)
    path.main.socket = Window(1000, 0, 0, resent=1)
    path.send(1)
    for n in range(3):
        path.answer(n, *[100_000 * (n + 1)] * 2)
    assert [one.sent for one in path.seen] == [300_000] and path.estimate.confirmed == 300_000


@pytest.mark.parametrize(("pings_since", "counts"), [(5, True), (30, False)])
def test_a_segment_sent_again_within_the_last_round_trip_held_up_no_ping(
    monkeypatch, pings_since, counts
):
    """A burst that overflows a thin link loses its last pings. The first ones give the rate."""
    path = Path(monkeypatch)
    path.estimate.round_trip = 0.6
    path.send(40)
    path.main.socket = Window(1000, 0, 0, resent=1)
    path.send(pings_since)
    path.answer(0, 100_000, 100_000)
    assert bool(path.seen) == counts


@pytest.mark.parametrize(
    ("missing", "resent", "slows"), [(0.2, 0.2, True), (0.2, 0, False), (0, 0.2, False)]
)
def test_the_pace_falls_only_if_bytes_are_both_missing_and_sent_again(
    monkeypatch, missing, resent, slows
):
    path = Path(monkeypatch)
    path.pacer.starting, path.pacer.pace = False, 5e6
    path.send(40)
    with path.streams.using(path.stream):
        for n in range(20):
            share = max(0, n - 10)
            path.stream.socket = Window(1000, 0, 0, int(100 * share * resent))
            path.answer(n, *[int(100_000 * (n + 1 - share * missing))] * 2)
    assert (path.pacer.pace < 5e6) == slows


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
