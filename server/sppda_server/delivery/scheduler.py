"""The order of all rounds, coded and plain. No socket, clock or disk: time is an argument.

First goes what a reader waits for, then read-ahead, then placement. `readers` says when users get
their next stripes, and `routing` whether those come coded or plain.
"""

import math
from collections.abc import Collection

from sppda.coding.layout import MISSING, Layout, Member, Stripe
from sppda.coding.plain import KEEP, Peer
from sppda_server.delivery.lanes import Lane, Lanes, Path, Piece
from sppda_server.delivery.placing import Conditions, Placer
from sppda_server.delivery.readers import Readers
from sppda_server.delivery.routing import Router
from sppda_server.delivery.transfers import Transfer
from sppda_server.placement.ledger import Ledger
from sppda_server.tiers.curator import Curator

_LINGER_SECONDS = 0.1
"""A reader that has just been served will soon wait again."""
_HERALD_SECONDS = 0.25
_LEAST_STREAM_PIECE_BYTES = 256 << 10


class Scheduler:
    def __init__(
        self,
        layout: Layout,
        ledger: Ledger,
        window: float,
        placement_bits: float | None = None,
        curator: Curator | None = None,
    ) -> None:
        self.wake_at: float | None = None
        """When `next_round` should be called again if nothing happens before."""
        self.readers, self.lanes = Readers(window, tiered=ledger.is_tiered), Lanes(layout, ledger)
        self.placer = Placer(layout, ledger, self.lanes, placement_bits)
        self.router = Router(layout, ledger, self.readers, self.lanes, window, curator)
        self._layout, self._ledger, self._curator = layout, ledger, curator
        self._excused: dict[Peer, set[int]] = {}
        """The pieces that were under way when a node was told to make room."""
        self._hushed_until = -math.inf

    def join(self, peer: Peer, path: Path, now: float) -> None:
        """The node has its account in the ledger by now, and keeps it until it has left."""
        self.lanes.attach(peer, path)
        self.placer.arrive(peer, now)
        self.router.departed.discard(peer)
        if peer.role == "user":
            self.readers.join(peer.number)
            self.router.whole[peer.number] = set()

    def leave(self, peer: Peer) -> None:
        self.lanes.detach(peer)
        self.router.departed.add(peer)
        if peer.role == "user":
            self.readers.leave(peer.number)
            self.router.helperless.discard(peer.number)

    def route(self, peer: Peer, path: Path, searching_until: float, now: float) -> None:
        """Say how a node is reached, and until when it may yet find a shared path."""
        self.placer.searching[peer] = searching_until
        if path != self.lanes.stations[peer].lane.path:
            for stripe in self.lanes.detach(peer):
                self.readers.requeue(Member(peer.number, stripe))
            self.lanes.attach(peer, path)
            if path.is_shared:
                self.placer.arrive(peer, now)

    def want(self, user: int, stripe: Stripe, now: float, *, whole: bool = False) -> None:
        """Wanting a stripe that was sent means that it was lost."""
        if not (whole or self.readers.is_owed(user, stripe.digest)):
            self.count(stripe.digest)
        self.lanes.stop_reading(Peer("user", user), stripe.digest)
        self.readers.want(user, stripe, now)
        if whole:
            self.router.whole[user].add(stripe.digest)

    def count(self, digest: bytes) -> None:
        if self._curator:
            self._curator.count(digest)

    def push(self, user: int, stripes: list[Stripe], more: bool, now: float) -> None:
        """Want the first stripes of a file on behalf of a user that has just opened it."""
        for stripe in stripes:
            if not self.readers.is_owed(user, stripe.digest):
                self.want(user, stripe, now)
        self.readers.presume(user, stripes[0].digest, more)

    def settle(self, user: int, digest: bytes, now: float) -> None:
        """The user has the stripe, or no longer wants it."""
        self.lanes.stop_reading(Peer("user", user), digest)
        self.readers.settle(user, digest, now)
        self.router.whole[user].discard(digest)

    def report(self, user: int, blocked: list[bytes], more: bool, helperless: bool) -> None:
        self.readers.report(user, blocked, more)
        (self.router.helperless.add if helperless else self.router.helperless.discard)(user)

    def is_quiet(self, silent: Collection[Peer]) -> bool:
        """Whether no round is on its way to a node that answers."""
        owed = (one.owed for peer, one in self.lanes.stations.items() if peer not in silent)
        users = {peer.number for peer in silent if peer.role == "user"}
        return not (any(owed) or self.readers.are_unsettled(users))

    def herald(self, now: float) -> None:
        """A user has asked about a file. Let the link's queue drain before its wants come."""
        self._hushed_until = max(self._hushed_until, now + _HERALD_SECONDS)

    def took(self, peer: Peer, number: int, stored: list[bytes], problem: str, now: float) -> None:
        """A node's answer to a piece."""
        station = self.lanes.stations[peer]
        if number in station.owed:
            station.answered_at = now
            station.lane.flow.answered(number, now)
        else:  # it was written off, so only what the node is known to lack is of interest
            stored = [digest for digest in stored if self._ledger.lacks(peer, digest)]
        self._ledger.stored(peer, stored, now)
        if problem and self._ledger.make_room(peer):
            self._excused[peer] = set(station.owed)
        elif problem and number not in self._excused.get(peer, ()):
            self._ledger.accounts[peer].cannot_store(problem, now)
        self.lanes.conclude(peer, number)

    def failed(self, peer: Peer, number: int, now: float) -> list[Member]:
        """A piece did not reach a node. Returns the wants that no round will meet now."""
        owed = self.lanes.conclude(peer, number)
        parts = owed.piece.parts if owed and owed.need & MISSING else []
        for part in parts:
            self.settle(peer.number, part.stripe.digest, now)
        return [Member(peer.number, part.stripe) for part in parts]

    def withdraw(self, piece: Piece, gone: list[bytes], now: float) -> list[Member]:
        """A piece was not sent, as these stripes cannot be read. Returns what `failed` does."""
        for digest in gone:
            self._ledger.unreadable(digest, now)
        if lane := self.lanes.by_path.get(piece.path):
            lane.flow.withdraw(piece.number)
        peers = [peer for peer, _ in piece.takers if peer in self.lanes.stations]
        unmet = [member for peer in peers for member in self.failed(peer, piece.number, now)]
        for digest in gone:
            if lane and (transfer := lane.transfers.get(digest)):
                for taker in [taker for taker in transfer.left if taker.need & KEEP]:
                    self.lanes.leave(lane, transfer, taker)
        return unmet

    def next_round(self, now: float, state: Conditions) -> list[Member] | Piece | None:
        """The members of the coded round to start now, or a plain round, or nothing."""
        self.readers.adapt(state.link)
        placing = not state.off_hours and self.placer.has_work
        silent = {peer.number for peer in state.silent if peer.role == "user"}
        if not placing:
            self.placer.rest(now)
        elif self.readers.are_waiting(silent):
            self._hushed_until = max(self._hushed_until, now + _LINGER_SECONDS)
        if placing and (piece := self.placer.owed_piece(now, state)):
            return piece
        while True:
            if piece := self._readers_piece(now, state):
                self.placer.earn(piece.size)
                return piece
            if not (members := self.readers.next_round(now, state.congested)):
                break
            if coded := self.router.keep_coded(members, now, state):
                self.placer.earn(self._about_the_size(coded))
                return coded
        if placing and now >= self._hushed_until and (piece := self.placer.next_piece(now, state)):
            return piece
        times = [self.readers.wake_at, self.placer.wake_at(now) if placing else None]
        times += [one.not_before for _, one in self._transfers() if one.not_before > now]
        self.wake_at = min(filter(None, times), default=None)
        return None

    def another_round(self, now: float, state: Conditions) -> list[Member]:
        """A coded round that may travel together with the one just chosen, if there is one."""
        coded = self.router.keep_coded(self.readers.next_round(now, state.congested), now, state)
        self.placer.earn(self._about_the_size(coded) if coded else 0)
        return coded

    def _transfers(self) -> list[tuple[Lane, Transfer]]:
        lanes = self.lanes.by_path.values()
        return [(lane, one) for lane in lanes for one in lane.transfers.values() if one.readers]

    def _about_the_size(self, members: list[Member]) -> int:
        lacking = sum(self._layout.lacking[member.user - 1] for member in members)
        packets = min(self._layout.array.packets, lacking)
        return packets * max(self._layout.width(member.stripe) for member in members)

    def _readers_piece(self, now: float, state: Conditions) -> Piece | None:
        """Like a coded round, this waits for room on the path, but for no node's answer."""

        def is_awaited(transfer: Transfer) -> bool:
            users = (taker.peer.number for taker in transfer.readers)
            return any(self.readers.is_blocked(user, transfer.stripe.digest) for user in users)

        for lane, transfer in sorted(self._transfers(), key=lambda one: not is_awaited(one[1])):
            if now >= transfer.not_before and not state.is_full(lane.path):
                self.router.merge(transfer, lane, state)
                self.placer.board(lane, transfer, now, state)
                least = 0 if state.is_paced(lane.path) else _LEAST_STREAM_PIECE_BYTES
                size = max(least, lane.flow.piece_bytes(now))
                piece = self.lanes.cut(lane, [transfer], size, now)
                lane.flow.sent(piece.number, piece.size, now)
                return piece
        return None
