"""How a node's connection is timed while it carries rounds, on a clock of the test's."""

from collections import deque
from types import SimpleNamespace

import pytest

from sppda.wire.messages import Plain
from sppda.wire.signals import Ping, Pong, Widen
from sppda_server.delivery.transport.link import Link, Traffic
from sppda_server.delivery.transport.tcp import TcpPath

PIECE = memoryview(bytes(33_000))


class Line:
    """A channel over a link with a queue, to a node that answers pings."""

    backlog, socket = 0, None

    def __init__(self, monkeypatch, rate, round_trip):
        clock = SimpleNamespace(monotonic=lambda: self.now)
        monkeypatch.setattr("sppda_server.delivery.transport.tcp.time", clock)
        self.now, self.rate, self.round_trip = 100.0, rate, round_trip
        self.free_at, self.pongs, self.streams_asked = 0, deque(), 0
        self.path = TcpPath(self, Link(Traffic(), None, None), to_relay=True)

    def send(self, message, body=b"", count=None):
        self.free_at = max(self.free_at, self.now) + len(body) / self.rate
        if isinstance(message, Ping):
            self.pongs.append((self.free_at + self.round_trip, Pong(message.clock, 0, 0, 0)))
        elif isinstance(message, Widen):
            self.streams_asked += 1

    def place(self, seconds):
        """From the greeting on, a piece goes whenever there is room. So the link is never quiet."""
        path, end = self.path, self.now + seconds
        path.ping(quiet=True)
        while self.now < end:
            while self.pongs and self.pongs[0][0] <= self.now:
                path.pong(self.pongs.popleft()[1])
                path.adapt(64, quiet=False)
            if path.room_at() <= self.now:
                path.send_plain(Plain(0, [], [], []), PIECE, placement=True)
            self.now += 0.001


@pytest.mark.parametrize("round_trip", [0.06, 0.2, 0.6])
def test_a_link_that_is_busy_from_the_start_is_still_found_to_be_long(monkeypatch, round_trip):
    line = Line(monkeypatch, 6e6, round_trip)
    line.place(6 * round_trip)
    assert line.path.estimate.round_trip == pytest.approx(round_trip, abs=0.002)
    assert line.streams_asked


@pytest.mark.parametrize("rate", [125e3, 6e6])
def test_a_node_that_answers_late_once_does_not_make_a_busy_link_long(monkeypatch, rate):
    line = Line(monkeypatch, rate, 0.002)
    line.free_at = line.now + 0.3
    line.place(5)
    assert line.path.estimate.round_trip < 0.01 and not line.path.estimate.is_in_doubt
    assert not line.streams_asked
    assert line.path.estimate.confirmed > 0.85 * 5 * rate
