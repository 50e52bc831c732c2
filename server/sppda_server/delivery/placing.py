"""When a piece of placement may go, and what it carries. No I/O: time is an argument.

1. Muster. While expected nodes are missing, those that have just come wait a little for them, and
   each arrival renews the wait. Meanwhile they take only what is sent for others.
2. Share. A stripe goes to every node on the path that lacks it. The node that lacks least chooses
   the stripe, which leaves the most for a late node to share with later ones.
3. Yield. While a reader waits, placement gets only a small share of the bytes.
4. Confine. The operator's hours and rate hold throughout.
"""

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from sppda.coding.layout import Layout, Stripe
from sppda.coding.plain import KEEP, Peer, Taker, entry_key
from sppda_server.delivery.flow import PIECE_SECONDS
from sppda_server.delivery.lanes import Lane, Lanes, Path, Piece
from sppda_server.delivery.pacing import Bucket
from sppda_server.delivery.readers import Link
from sppda_server.delivery.transfers import Transfer
from sppda_server.placement.ledger import Ledger

_MUSTER_SECONDS, _MOST_MUSTER_SECONDS = 5.0, 60.0
_PATIENCE_SECONDS = 1.0
"""A node that is behind is waited for as long as it keeps answering."""
_SHARE = 0.06
_TRICKLE = 4096
"""Bytes a second that placement earns even if readers wait and nothing is sent."""
_TURN_BYTES, _LEAST_TURN_BYTES, _TURN_SECONDS = 256 << 10, 16 << 10, 3.0
_BYTES_A_TAKER = 6 << 10
"""Each taker adds a check, an answer and perhaps a poll. A piece is large enough to dwarf those."""
_MOST_PARTS = 256
_LOOK_AGAIN_SECONDS = 0.05


class Conditions(NamedTuple):
    """What the sender knows at this moment."""

    congested: Collection[int] = ()
    """Users whose path for coded rounds can take nothing more."""
    is_full: Callable[[Path], bool] = lambda path: False
    silent: Collection[Peer] = ()
    frozen: Collection[Peer] = ()
    """Helpers that are silent for so long that it is worth link bytes to do without them."""
    off_hours: bool = False
    is_paced: Callable[[Path], bool] = lambda path: False
    """A pacer keeps the path's queues short, so it may be given whatever it is not too full for."""
    link: Link = Link()


class Placer:
    def __init__(self, layout: Layout, ledger: Ledger, lanes: Lanes, bits: float | None) -> None:
        self.bucket = Bucket(bits) if bits else None
        self.searching: dict[Peer, float] = {}
        """Until when a node that should share a path is not placed over its own connection."""
        self.mustering: set[Peer] = set()
        self._layout, self._ledger, self._lanes = layout, ledger, lanes
        self._expected = {peer for keepers in ledger.keepers.values() for peer in keepers}
        self._muster_start = self._muster_end = 0.0
        self._credit = self._turn_at = self._earned_at = 0.0

    @property
    def has_work(self) -> bool:
        return self._ledger.is_lacking

    def arrive(self, peer: Peer, now: float) -> None:
        self._end_muster(now)
        if not self.mustering:
            self._muster_start = now
        if peer not in self.mustering:
            self.mustering.add(peer)
            self._muster_end = min(now + _MUSTER_SECONDS, self._muster_start + _MOST_MUSTER_SECONDS)

    def earn(self, delivered: int) -> None:
        self._credit += _SHARE * delivered

    def spend(self, size: float, now: float) -> None:
        """So many bytes went on the wire for placement."""
        if self.bucket:
            self.bucket.delay(size, now)

    def wake_at(self, now: float) -> float:
        wait = self.bucket.wait(now) if self.bucket else 0
        return now + (wait or _LOOK_AGAIN_SECONDS)

    def board(self, lane: Lane, transfer: Transfer, now: float, state: Conditions) -> None:
        """Let caches take what readers bring across anyway, whatever the hour."""
        stripe = transfer.stripe
        if not self.has_work:
            return
        for taker in transfer.covered(self._takers(lane, stripe, now, state)):
            self._lanes.join(lane, stripe, taker)
        accounts = self._ledger.accounts
        if any(need & KEEP and not accounts[peer].problem for peer, need in transfer.left):
            self._ledger.hold(stripe.digest, now)

    def owed_piece(self, now: float, state: Conditions) -> Piece | None:
        """Placement's turn amid delivery, if it has earned one."""
        earned, self._earned_at = _TRICKLE * min(now - self._earned_at, 1), now
        self._credit = min(self._credit + earned, 4 * _TURN_BYTES)
        overdue = now - self._turn_at > _TURN_SECONDS
        if self._credit >= (_LEAST_TURN_BYTES if overdue else _TURN_BYTES):
            for lane in self._open_lanes(now, state):
                if piece := self._cut(lane, self._credit, now, state):
                    self._credit, self._turn_at = self._credit - piece.size, now
                    return piece
        return None

    def next_piece(self, now: float, state: Conditions) -> Piece | None:
        """A piece for a link that has nothing else to do."""
        self.rest(now)
        for lane in self._open_lanes(now, state):
            size = max(lane.flow.piece_bytes(now), _BYTES_A_TAKER * len(lane.peers))
            has_room = state.is_paced(lane.path) or lane.flow.has_room(now)
            if has_room and (piece := self._cut(lane, size, now, state)):
                lane.flow.sent(piece.number, piece.size, now)
                return piece
        return None

    def rest(self, now: float) -> None:
        """Placement is not being kept waiting."""
        self._credit, self._turn_at, self._earned_at = 0.0, now, now

    def _open_lanes(self, now: float, state: Conditions) -> Iterator[Lane]:
        if state.off_hours or (self.bucket and self.bucket.wait(now)):
            return
        self._end_muster(now)
        lanes = self._lanes.by_path
        for path, lane in list(lanes.items()):
            lanes[path] = lanes.pop(path)  # each has its turn
            if not (state.is_full(path) or self._awaits_a_node(lane, now)):
                yield lane

    def _awaits_a_node(self, lane: Lane, now: float) -> bool:
        stations = (self._lanes.stations[peer] for peer in lane.peers)
        return any(one.is_behind and now - one.answered_at < _PATIENCE_SECONDS for one in stations)

    def _end_muster(self, now: float) -> None:
        def is_here(peer: Peer) -> bool:
            account = self._ledger.accounts.get(peer)
            return account is not None and account.reported and not self._is_searching(peer, now)

        if self.mustering and (now >= self._muster_end or all(map(is_here, self._expected))):
            self.mustering.clear()

    def _is_searching(self, peer: Peer, now: float) -> bool:
        return now < self.searching.get(peer, -math.inf)

    def _is_fit(self, peer: Peer, state: Conditions) -> bool:
        return peer not in state.silent and not self._lanes.stations[peer].is_behind

    def _takers(self, lane: Lane, stripe: Stripe, now: float, state: Conditions) -> list[Taker]:
        accounts, keepers = (
            self._ledger.accounts,
            self._ledger.keepers[self._ledger.tier(stripe.digest)],
        )
        return [
            Taker(peer, need)
            for peer, need in keepers.items()
            if peer in lane.peers and accounts[peer].can_take(entry_key(stripe.digest, need), now)
            if self._is_fit(peer, state)
        ]

    def _cut(self, lane: Lane, size: float, now: float, state: Conditions) -> Piece | None:
        if self.bucket:
            size = min(size, self.bucket.bits / 8 * PIECE_SECONDS * 2)
        transfers = self._unfinished(lane, now, state) or self._begin(lane, size, now, state)
        if not transfers:
            return None
        whole = lane.path.kind == "old" or len(transfers) > 1
        return self._lanes.cut(lane, transfers, math.inf if whole else size, now)

    def _unfinished(self, lane: Lane, now: float, state: Conditions) -> list[Transfer]:
        for transfer in lane.transfers.values():
            if not transfer.readers and any(self._is_fit(one.peer, state) for one in transfer.left):
                return [transfer]
        return []

    def _begin(self, lane: Lane, size: float, now: float, state: Conditions) -> list[Transfer]:
        """One stripe, or as many small ones for the same nodes as make up a piece."""
        accounts = self._ledger.accounts
        leaders = [
            peer
            for peer in lane.peers - self.mustering
            if accounts[peer].lacking and self._is_fit(peer, state)
            if not self._is_searching(peer, now)
        ]
        leaders.sort(key=lambda p: (bool(accounts[p].problem), accounts[p].lacking_size, p))
        leader = next((peer for peer in leaders if self._ledger.next_stripe(peer, now)), None)
        transfers: list[Transfer] = []
        first: list[Taker] = []
        rows = 0
        while leader and len(transfers) < _MOST_PARTS:
            if (stripe := self._ledger.next_stripe(leader, now)) is None:
                break
            takers = self._takers(lane, stripe, now, state)
            under_way = stripe.digest in lane.transfers
            if transfers and (
                under_way or takers != first or rows * self._layout.width(stripe) > size
            ):
                break
            for taker in takers:
                self._lanes.join(lane, stripe, taker)
            transfers.append(lane.transfers[stripe.digest])
            if under_way:
                break
            first, rows = takers, rows or int(transfers[0].rows.sum())
            size -= rows * self._layout.width(stripe)
        return transfers
