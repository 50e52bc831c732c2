"""The plain rounds under way on each path, and the answers that each node owes. No I/O.

A relay, the multicast group and each node's own connection are paths. Every path carries its own
copy, so each runs by itself and a slow one delays no other.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sppda.coding.layout import MISSING, Layout, Stripe
from sppda.coding.plain import KEEP, Part, Peer, Taker, entry_key
from sppda_server.delivery.flow import PIECE_SECONDS, Flow
from sppda_server.delivery.transfers import Transfer
from sppda_server.placement.ledger import Ledger

_MOST_UNANSWERED_BYTES = 16 << 20
_MOST_UNANSWERED_PIECES = 512
_LOST_SECONDS = 120
"""Every loss is reported, or tied to a broken connection. This is for the unforeseen."""


class Path(NamedTuple):
    kind: Literal["relay", "multicast", "own", "old"]
    """An old node knows no plain rounds: it is placed with whole entries, and repairs over HTTP."""
    name: bytes | Peer = b""

    @property
    def is_shared(self) -> bool:
        return self.kind in ("relay", "multicast")


class Piece(NamedTuple):
    """A plain round."""

    number: int
    path: Path
    parts: list[Part]
    takers: list[Taker]
    size: int
    cold: bool = False
    """No cache was meant to hold these rows yet, so sending them to a reader is no repair."""

    @property
    def is_placement(self) -> bool:
        return not any(taker.need & MISSING for taker in self.takers)


class Owed(NamedTuple):
    piece: Piece
    need: int
    sent_at: float


@dataclass
class Lane:
    path: Path
    flow: Flow = field(default_factory=Flow)
    transfers: dict[bytes, Transfer] = field(default_factory=dict)
    peers: set[Peer] = field(default_factory=set)


@dataclass
class Station:
    lane: Lane
    owed: dict[int, Owed] = field(default_factory=dict)
    owed_bytes: int = 0
    answered_at: float = -math.inf

    @property
    def is_behind(self) -> bool:
        """This bounds the node's queue at the relay, and the blocks that it has yet to store."""
        too_many = len(self.owed) >= _MOST_UNANSWERED_PIECES
        return too_many or self.owed_bytes >= _MOST_UNANSWERED_BYTES


class Lanes:
    def __init__(self, layout: Layout, ledger: Ledger) -> None:
        self.by_path: dict[Path, Lane] = {}
        self.stations: dict[Peer, Station] = {}
        self._layout, self._ledger = layout, ledger
        self._numbers = itertools.count(1)

    def attach(self, peer: Peer, path: Path) -> None:
        lane = self.by_path.setdefault(path, Lane(path))
        lane.peers.add(peer)
        self.stations[peer] = Station(lane)
        if path.kind == "multicast":  # every listener is polled about every piece
            lane.flow.piece_seconds = PIECE_SECONDS * min(3, max(1, len(lane.peers) / 8) ** 0.5)

    def detach(self, peer: Peer) -> list[Stripe]:
        """Write off what was under way to a node. Returns the stripes that it was reading."""
        station, reading = self.stations[peer], []
        lane = station.lane
        for number, owed in list(station.owed.items()):
            self.conclude(peer, number)
            if owed.need & MISSING and lane.path.is_shared:  # its own connection loses nothing
                reading += [part.stripe for part in owed.piece.parts]
        for transfer in list(lane.transfers.values()):
            for taker in [taker for taker in transfer.left if taker.peer == peer]:
                self.leave(lane, transfer, taker)
                reading += [transfer.stripe] if taker.need & MISSING else []
        lane.peers.remove(peer)
        if not lane.peers:
            del self.by_path[lane.path]
        del self.stations[peer]
        return reading

    def join(self, lane: Lane, stripe: Stripe, taker: Taker) -> Transfer:
        if stripe.digest not in lane.transfers:
            lane.transfers[stripe.digest] = Transfer(self._layout, stripe)
        lane.transfers[stripe.digest].join(taker)
        if taker.need & KEEP:
            self._ledger.accounts[taker.peer].expect(entry_key(stripe.digest, taker.need))
        return lane.transfers[stripe.digest]

    def leave(self, lane: Lane, transfer: Transfer, taker: Taker) -> None:
        transfer.left.pop(taker, None)
        if taker.need & KEEP:
            key = entry_key(transfer.stripe.digest, taker.need)
            self._ledger.accounts[taker.peer].conclude(key)
        if not transfer.left:
            lane.transfers.pop(transfer.stripe.digest, None)

    def stop_reading(self, peer: Peer, digest: bytes) -> None:
        lane = self.stations[peer].lane
        if transfer := lane.transfers.get(digest):
            for taker in transfer.readers:
                if taker.peer == peer:
                    self.leave(lane, transfer, taker)

    def cut(self, lane: Lane, transfers: list[Transfer], size: float, now: float) -> Piece:
        """The next piece, of about this size from each transfer. They all have the same takers."""
        takers, rows = transfers[0].takers(), int(transfers[0].rows.sum())
        cuts = [transfer.cut(size / rows) for transfer in transfers]
        parts = [part for part, _ in cuts]
        total = rows * sum(part.end - part.start for part in parts)
        piece = Piece(next(self._numbers), lane.path, parts, takers, total, transfers[0].cold)
        for peer, need in takers:
            self.stations[peer].owed[piece.number] = Owed(piece, need, now)
            self.stations[peer].owed_bytes += total
            for part in parts if need & KEEP else ():
                self._ledger.accounts[peer].expect(entry_key(part.stripe.digest, need))
        for transfer, (_, finished) in zip(transfers, cuts, strict=True):
            for taker in finished:
                self.leave(lane, transfer, taker)
        return piece

    def conclude(self, peer: Peer, number: int) -> Owed | None:
        """A node owes no more answer to this piece. What it still lacks will be sent again."""
        station = self.stations[peer]
        if owed := station.owed.pop(number, None):
            station.owed_bytes -= owed.piece.size
            for part in reversed(owed.piece.parts) if owed.need & KEEP else ():
                self._ledger.accounts[peer].conclude(entry_key(part.stripe.digest, owed.need))
        return owed

    def expire(self, now: float) -> None:
        for peer, station in self.stations.items():
            for number, owed in list(station.owed.items()) if station.lane.path.is_shared else ():
                if now - max(owed.sent_at, station.answered_at) > _LOST_SECONDS:
                    self.conclude(peer, number)
