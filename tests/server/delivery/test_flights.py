"""Holding multicast rounds back for a member that is behind."""

import pytest

from sppda.coding.plain import Peer
from sppda.wire.datagrams import Outgoing
from sppda.wire.messages import Round
from sppda_server.delivery.congestion import Estimate
from sppda_server.delivery.transport.multicast import Flight, wait_for_slowest
from tests.support import MIB

USER = Peer("user", 1)


def unanswered(path, times):
    """A round of 2 MiB ends at each of these times."""
    outgoing = Outgoing(bytes(16), bytes(32), 0, Round([], True), memoryview(b"x"), 1472)
    flights = [Flight(n, outgoing, 0, False, {USER: []}) for n in range(len(times))]
    for flight, now in zip(flights, times, strict=True):
        path.sent(2 * MIB, now)
        flight.polled_at, flight.ended = now, (now, path.total)
    return flights


def test_a_member_may_fall_only_a_sockets_worth_behind():
    path = Estimate()
    assert not wait_for_slowest(unanswered(path, [1.0, 1.01, 1.02]), path, 1.02)
    flights = unanswered(path, [2.0, 2.01, 2.02, 2.03])
    assert wait_for_slowest(flights, path, 2.03) == pytest.approx(0.47)
    flights[0].unheard.clear()
    assert not wait_for_slowest(flights, path, 2.03)


def test_a_frozen_member_is_waited_for_only_once():
    path = Estimate()
    assert not wait_for_slowest(unanswered(path, [1.0, *[1.6] * 8]), path, 1.6)


def test_what_a_long_link_holds_does_not_count():
    path = Estimate()
    path.rate, path.round_trip = 20e6, 0.6
    assert not wait_for_slowest(unanswered(path, [n / 10 for n in range(8)]), path, 0.7)
