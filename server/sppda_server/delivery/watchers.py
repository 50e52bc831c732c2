"""Which listeners tell of their multicast arrivals, and what those were sent as. No I/O.

Every word from a node costs an acknowledgement on the link, so only two are asked. They are the
members that have lost most lately: the pace must suit the worst path.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sppda.coding.plain import Peer
from sppda.wire.signals import WATCH_SECONDS, Arrival
from sppda_server.delivery.trail import Sighting

_WATCHERS = 2
_KEPT_ROUNDS = 512
_CLEARLY_MORE_LOSS = 0.03


class Departure(NamedTuple):
    """A batch of datagrams, with the bytes that had been sent before it."""

    symbol: int
    datagrams: int
    size: int
    at: float
    before: int
    coded_before: int


class Watchers:
    def __init__(self) -> None:
        self._asked: dict[Peer, tuple[float, float]] = {}
        """When each was last asked, and for what gap."""
        self._loss: dict[Peer, float] = {}
        self._mute: Counter[Peer] = Counter()
        self._departures: OrderedDict[int, list[Departure]] = OrderedDict()
        self._coded = 0

    def choose(self, able: Collection[Peer], now: float) -> list[Peer]:
        def merit(peer: Peer) -> tuple[float, bool, int]:
            watching = now - self._asked.get(peer, (-math.inf, 0))[0] < WATCH_SECONDS
            loss = self._loss.get(peer, 0) + _CLEARLY_MORE_LOSS * watching
            return loss, peer.role == "user", -peer.number

        return sorted((one for one in able if not self._mute[one]), key=merit)[-_WATCHERS:]

    def due(self, chosen: Iterable[Peer], gap: float, now: float) -> list[Peer]:
        """Those to ask now, since their time is running out or the gap has changed."""
        due = []
        for peer in chosen:
            at, told = self._asked.get(peer, (-math.inf, gap))
            if now - at > WATCH_SECONDS / 2 or not gap / 2 < told < 2 * gap:
                self._asked[peer] = now, gap
                due.append(peer)
        return due

    def mute(self, peers: Iterable[Peer]) -> None:
        """These have told nothing. They are not asked again until they hear a round."""
        self._mute.update(peers)

    def lost(self, peer: Peer, share: float) -> None:
        """A member's loss in a round of which it heard some."""
        self._mute.pop(peer, None)
        self._loss[peer] = 0.75 * self._loss.get(peer, share) + 0.25 * share

    def forget(self, peer: Peer) -> None:
        for known in (self._asked, self._loss, self._mute):
            known.pop(peer, None)

    def left(
        self, number: int, batch: tuple[int, int, int], total: int, at: float, coded: bool
    ) -> None:
        """`batch` is the first symbol, the count and the size of some datagrams of a round."""
        self._departures.setdefault(number, []).append(Departure(*batch, at, total, self._coded))
        self._coded += coded * batch[1] * batch[2]
        if len(self._departures) > _KEPT_ROUNDS:
            self._departures.popitem(last=False)

    def sightings(self, peer: Peer, arrivals: Iterable[Arrival]) -> list[Sighting]:
        """A helper's kernel drops coded rounds, which is no loss."""
        self._mute.pop(peer, None)
        found = []
        for number, symbol, clock, heard in arrivals:
            for one in reversed(self._departures.get(number, ())):
                if 0 <= symbol - one.symbol < one.datagrams:
                    sent = one.before + (symbol - one.symbol + 1) * one.size
                    heard += one.coded_before if peer.role == "helper" else 0
                    found.append(Sighting(one.at, clock / 1e6, sent, heard))
                    break
        return found
