"""Holding multicast rounds back for a member that is behind."""

import pytest

from sppda.coding.plain import Peer
from sppda.wire.datagrams import Outgoing
from sppda.wire.messages import Round
from sppda_server.delivery.flights import Flight, wait_for_slowest
from sppda_server.delivery.pacing import Pacer
from tests.support import MIB

USER = Peer("user", 1)


def unanswered(pacer, times):
    """A round of 2 MiB ends at each of these times."""
    outgoing = Outgoing(bytes(16), bytes(32), 0, Round([], True), memoryview(b"x"), 1472)
    flights = [Flight(n, outgoing, 0, False, {USER: []}) for n in range(len(times))]
    for flight, now in zip(flights, times, strict=True):
        pacer.sent(2 * MIB, now)
        flight.polled_at, flight.ended = now, (now, pacer.total)
    return flights


def test_a_member_may_fall_only_a_sockets_worth_behind():
    pacer = Pacer(0.003)
    assert not wait_for_slowest(unanswered(pacer, [1.0, 1.01, 1.02]), pacer, 1.02)
    flights = unanswered(pacer, [2.0, 2.01, 2.02, 2.03])
    assert wait_for_slowest(flights, pacer, 2.03) == pytest.approx(0.47)
    flights[0].unheard.clear()
    assert not wait_for_slowest(flights, pacer, 2.03)


def test_a_frozen_member_is_waited_for_only_once():
    pacer = Pacer(0.003)
    assert not wait_for_slowest(unanswered(pacer, [1.0, *[1.6] * 8]), pacer, 1.6)


def test_what_a_long_link_holds_does_not_count():
    pacer = Pacer(0.003)
    pacer.starting, pacer.pace, pacer.round_trip = False, 20e6, 0.6
    assert not wait_for_slowest(unanswered(pacer, [n / 10 for n in range(8)]), pacer, 0.7)
