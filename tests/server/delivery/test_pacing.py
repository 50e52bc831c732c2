"""The pacer, on links that exist only as numbers."""

import random
from collections import deque
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import pytest

from sppda_server.delivery.arrivals import DATAGRAM_BYTES, Sighting
from sppda_server.delivery.congestion import MOST_FLYING_BYTES, Bucket, Estimate, Pacer

MIB = 1 << 20


class Outcome(NamedTuple):
    seconds: float
    """Over the link's limit: the bytes at its rate, and one round trip."""
    dropped: float
    wait: float
    """The median time in the link's queue."""


@dataclass
class Link:
    bits: float
    round_trip: float
    depth: float = 0.4
    """Seconds that its queue holds."""
    loss: float = 0
    jitter: float = 0
    now: float = 100
    outage: tuple = (0, 0)

    def __post_init__(self):
        self.path, self.dice = Estimate(), random.Random(1)
        self.pacer = Pacer(self.path, 0.003)
        self.passed = self.heard = self.free_at = self.arrived_at = self.late = self.late_until = 0

    def carry(self, size):
        """Send until so many bytes have passed the queue."""
        pacer, started, waits, words = self.pacer, self.now, [], deque()
        goal, before = self.passed + size, self.path.total
        pacer.begin(self.now, self.round_trip)
        while self.passed < goal or words:
            while words and words[0][0] <= self.now:
                sightings = words.popleft()[1]
                sightings = sightings[:: -1 - len(sightings) // 8][::-1]
                pacer.observe("user", sightings, self.now, lossy=True)
                pacer.confirm(sightings[-1].sent, self.now)
            if wait := pacer.wait(self.now, lossy=True) if self.passed < goal else 1:
                self.now += max(1e-5, min(wait, words[0][0] - self.now if words else wait))
                continue
            waits.append(max(0, self.free_at - self.now))
            count = max(1, min(44, pacer.batch // DATAGRAM_BYTES))
            for n in range(1, count + 1):
                if self.arrives():
                    if not words or words[-1][0] < self.arrived_at + self.round_trip / 2:
                        words.append((self.arrived_at + pacer.gap + self.round_trip / 2, []))
                    sent, their_clock = self.path.total + n * DATAGRAM_BYTES, self.arrived_at + 1e4
                    words[-1][1].append(Sighting(self.now, their_clock, sent, self.heard))
            pacer.sent(count * DATAGRAM_BYTES, self.now)
        pacer.rest(self.now)
        limit = 8 * size / self.bits + self.round_trip
        seconds = (self.arrived_at + self.round_trip / 2 - started) / limit
        return Outcome(seconds, (self.path.total - before) / size - 1, median(waits))

    def arrives(self):
        """Whether a datagram that leaves now does."""
        if self.free_at - self.now > self.depth or self.outage[0] < self.now < self.outage[1]:
            return False
        self.passed += DATAGRAM_BYTES
        self.free_at = max(self.free_at, self.now) + 8 * DATAGRAM_BYTES / self.bits
        if self.dice.random() < self.loss:
            return False
        self.heard += DATAGRAM_BYTES
        if self.now > self.late_until:
            self.late, self.late_until = self.dice.uniform(0, self.jitter), self.now + 0.01
        self.arrived_at = max(self.arrived_at, self.free_at + self.round_trip / 2 + self.late)
        return True


LINKS = [(1e6, 1.2), (8e6, 0.001), (8e6, 0.6), (50e6, 0.6), (100e6, 0.06), (500e6, 0.001)]


def ten_seconds(bits):
    return min(48 * MIB, max(MIB, bits * 10 / 8))


@pytest.mark.parametrize(("bits", "round_trip"), LINKS)
@pytest.mark.parametrize("depth", [0.05, 2])
@pytest.mark.parametrize("loss", [0, 0.05])
def test_an_unknown_link_is_filled_and_its_queue_kept_short(bits, round_trip, depth, loss):
    seconds, dropped, wait = Link(bits, round_trip, depth, loss).carry(ten_seconds(bits))
    assert seconds < 1.35 and dropped < (0.25 if bits < 2e6 else 0.08) and wait < 0.1


@pytest.mark.parametrize(("bits", "round_trip"), [(20e6, 0.6), (50e6, 0.04)])
def test_jitter_is_not_taken_for_a_queue(bits, round_trip):
    seconds, dropped, _ = Link(bits, round_trip, jitter=0.02).carry(ten_seconds(bits))
    assert seconds < 1.5 and dropped < 0.03


def test_streams_whose_chunks_end_in_lumps_are_paced_by_their_bytes():
    pacer, rate, lump = Pacer(Estimate(), 0.015), 6e6, MIB // 2
    pacer.begin(100, 0.6)
    pacer.sent(8 * MIB, 100)
    paces = []
    for n in range(50):
        at, heard = 100 + 0.015 * n, int(rate * 0.015 * n)
        ping = Sighting(at, at + 0.3 + 0.04 * bool(n), heard // lump * lump, heard)
        pacer.observe("node", [ping], at + 0.64, lossy=False)
        paces += [] if pacer.starting else [pacer.pace]
    assert paces and paces == pytest.approx([rate] * len(paces), rel=0.01)


@pytest.mark.parametrize(("before", "after"), [(200e6, 4e6), (4e6, 50e6)])
@pytest.mark.parametrize("pause", [0, 3])
def test_a_link_that_changes_is_found_anew(before, after, pause):
    link = Link(before, 0.1)
    link.carry(ten_seconds(before) / 4)
    link.bits, link.now = after, link.now + pause
    seconds, dropped, _ = link.carry(2 * ten_seconds(after))
    assert seconds < 1.3 and dropped < (0.05 if pause else 1)
    assert link.path.rate == pytest.approx(after / 8, rel=0.25)


@pytest.mark.parametrize("round_trip", [0.01, 0.6])
def test_random_loss_that_sets_in_is_not_taken_for_congestion(round_trip):
    link = Link(50e6, round_trip)
    link.carry(24 * MIB)
    link.loss = 0.06
    assert link.carry(24 * MIB).seconds < 1.35


@pytest.mark.parametrize("round_trip", [0.01, 0.6])
@pytest.mark.parametrize("after", [0.005, 4])
def test_an_outage_does_not_leave_the_pace_low(round_trip, after):
    """It takes 2 s of a delivery of 20."""
    link = Link(20e6, round_trip, outage=(100 + after, 102 + after))
    assert link.carry(48 * MIB).seconds < 1.5


def test_a_long_link_loses_less_than_two_round_trips_of_data_to_an_outage():
    dropped = Link(20e6, 0.6, outage=(105, 110)).carry(16 * MIB).dropped * 16 * MIB
    assert dropped < 2 * 0.6 * 20e6 / 8


@pytest.mark.parametrize("depth", [0.004, 0.02])
def test_a_queue_that_overflows_between_reports_is_not_taken_for_random_loss(depth):
    link = Link(200e6, 0.001)
    link.carry(8 * MIB)
    link.bits, link.depth, link.now = 40e6, depth, link.now + 3
    seconds, dropped, _ = link.carry(16 * MIB)
    assert seconds < 1.3 and dropped < 0.1


def test_without_word_only_a_trickle_follows_the_first_burst():
    pacer, now = Pacer(path := Estimate(), 0.003), 0.0
    pacer.begin(now, 0.6)
    while now < 10:
        now += pacer.wait(now)
        pacer.sent(DATAGRAM_BYTES, now)
    assert path.total < 300_000


def after_a_burst(rate, last_read_late=0, flying=0):
    """A pacer whose first burst, with pings among it, has come out of a queue at this rate."""
    pacer = Pacer(Estimate(), 0.01)
    pacer.begin(100, 0.6)
    pacer.sent(256 << 10, 100)
    for _ in range(flying):
        pacer.sent(64 << 10, 100.6)
    for n in range(1, 9):
        size = n * 32 << 10
        ping = Sighting(100, 100.3 + size / rate + last_read_late * (n == 8), size, size)
        pacer.observe("node", [ping], ping.arrived_at + 0.3, lossy=False)
    return pacer


@pytest.mark.parametrize("last_read_late", [0, 0.1])
def test_the_first_burst_gives_the_rate_even_if_its_end_is_noticed_late(last_read_late):
    pacer = after_a_burst(6e6, last_read_late)
    assert not pacer.starting and pacer.pace == pytest.approx(6e6)


@pytest.mark.parametrize("apart", [0.02, 0.25])
def test_a_queue_gives_the_rate_however_far_apart_the_pings_are(apart):
    pacer, rate = Pacer(Estimate(), 0.01), 125e3
    pacer.begin(100, 1.2)
    for n in range(6):
        size = int(2 * rate * apart * n)
        ping = Sighting(100 + apart * n, 100.6 + size / rate, size, size)
        pacer.observe("node", [ping], ping.arrived_at + 0.6, lossy=False)
    assert not pacer.starting and pacer.pace == pytest.approx(rate)


def test_a_burst_that_followed_an_idle_link_gets_its_time_to_drain():
    pacer = after_a_burst(6e6, flying=16)
    assert pacer.wait(100.65) == pytest.approx(15 * (64 << 10) / (0.97 * 6e6) - 0.05)


def test_what_tcp_sends_again_takes_its_time_of_the_pace():
    pacer = after_a_burst(6e6)
    pacer.resent(600_000, 101)
    assert pacer.wait(101) == pytest.approx(0.1)


def test_a_pace_that_the_sender_does_not_reach_hardly_rises():
    pacer, now = after_a_burst(6e6), 101.0
    for _ in range(10):
        for _ in range(2):
            pacer.sent(MIB // 2, now)
            assert pacer.wait(now)
        pacer.observe(
            "node", [Sighting(now, now + 0.3, *[pacer._path.total] * 2)], now, lossy=False
        )
        pacer.confirm(pacer._path.total, now := now + 0.6)
    assert 6e6 < pacer.pace <= 6e6 * 1.01**10


def test_what_is_in_flight_has_a_bound_on_any_link():
    link = Link(2e9, 1.2)
    link.carry(100 * MIB)
    assert link.pacer.window == MOST_FLYING_BYTES


def test_a_bucket_keeps_to_its_rate():
    """It starts 0.05 s behind, which it may catch up, and the last sending waits only for 999."""
    bucket, now = Bucket(8e6, burst=0.05), 100.0
    for _ in range(1000):
        now += bucket.delay(1000, now)
    assert now - 100 == pytest.approx(0.999 - 0.05, abs=1e-9)
