"""When a plain round of placement may go, and what it carries.

1. Muster. While expected nodes are missing, those that have just come wait a little for them, and
   each arrival renews the wait. Meanwhile they take only what is sent for others.
2. Share. A stripe goes to every node on the path that lacks it. The node that lacks least chooses
   the stripe, which leaves the most for a late node to share with later ones.
3. Yield. While readers fill the link, placement gets a small share of the bytes. It also keeps the
   link clear for a reader who has just been served, but only for a third of the link's spare time.
   So no pattern of requests can starve it.
4. Confine. The operator's hours and rate hold throughout.
"""

import math
from collections import deque

from sppda.coding.layout import Stripe
from sppda.coding.plain import KEEP, KEEP_ALL, Peer, entry_key
from sppda_server.caching.placement import Ledger
from sppda_server.caching.policy import Policy
from sppda_server.delivery.congestion import Bucket
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.transfers import (
    MOST_SPANS,
    PIECE_SECONDS,
    Need,
    PlainRound,
    Transfer,
    Transfers,
)

_MUSTER_SECONDS, _MOST_MUSTER_SECONDS = 5.0, 60.0
_PATIENCE_SECONDS = 1.0
"""A node that is behind is waited for as long as it keeps answering."""
_SHARE, _TURN_BYTES = 0.06, 256 << 10
"""Placement earns each turn beforehand, so a short delivery ends before the first."""
_LINGER_SECONDS = 0.1
"""A reader that has just been served will soon wait again."""
_MOST_IDLE_SECONDS, _IDLE_RECOVERY = 0.5, 0.5
"""How long the link may stand idle for readers' sake, and how much of that a second gives back."""
LOOK_AGAIN_SECONDS = 0.05
_RECENT_SECONDS = 8


class Placer:
    def __init__(
        self, policy: Policy, ledger: Ledger, transfers: Transfers, bits: float | None
    ) -> None:
        self.mustering: set[Peer] = set()
        self.wake_at = math.inf
        self._policy, self._ledger, self._transfers = policy, ledger, transfers
        self._bucket = Bucket(bits) if bits else None
        self._muster_start = self._muster_end = self._looked_at = 0.0
        self._credit: float = 0
        self._clear_until = -math.inf
        self._idle_seconds = self._idle_growth = 0.0
        self._recent: deque[tuple[float, int]] = deque()
        """The times of the latest rounds, each with the bytes that were placed up to it."""
        self.rate = bits / 8 if bits else None
        """Bytes a second before compression, like `bytes_left`: as last seen or else as allowed."""

    @property
    def is_owed_a_turn(self) -> bool:
        return self._credit >= _TURN_BYTES

    def arrive(self, peer: Peer, now: float) -> None:
        self._end_muster(now)
        if not self.mustering:
            self._muster_start = now
        if peer not in self.mustering:
            self.mustering.add(peer)
            self._muster_end = min(now + _MUSTER_SECONDS, self._muster_start + _MOST_MUSTER_SECONDS)

    def delivered(self, size: int) -> None:
        """So many bytes went on the wire for readers."""
        if self._ledger.lacking:
            self._credit = min(self._credit + _SHARE * size, 4 * _TURN_BYTES)

    def placed(self, size: int, now: float, spared: int = 0) -> None:
        """So many went for placement, and compression `spared` the link some more."""
        if self._bucket:
            self._bucket.delay(size, now)
        self._credit -= size if self.is_owed_a_turn else 0
        recent = self._recent
        recent.append((now, size + spared + (recent[-1][1] if recent else 0)))
        while now - recent[0][0] > _RECENT_SECONDS:
            recent.popleft()
        if now - recent[0][0] >= 0.5:
            self.rate = (recent[-1][1] - recent[0][1]) / (now - recent[0][0])

    def board(self, transfer: Transfer, now: float) -> None:
        """Let caches take what readers bring across anyway, whatever the hour."""
        stripe, accounts = transfer.stripe, self._ledger.accounts
        if takers := self._transfers.covers(transfer, self._takers(transfer.path, stripe, now)):
            self._transfers.join(stripe, takers)
        if any(need & KEEP and not accounts[node.peer].problem for node, need in transfer.left):
            self._ledger.hold(stripe.digest, now)

    def yields(self, waiting: list[Node], now: float) -> bool:
        """Whether to leave the link to these users' readers, who have no round to start now."""
        passed, self._looked_at = now - self._looked_at, now
        self._idle_seconds = max(0.0, self._idle_seconds + self._idle_growth * min(passed, 1))
        if waiting := [node for node in waiting if not node.is_silent(now)]:
            self._clear_until = now + _LINGER_SECONDS
        if any(max(node.path.room_at(), node.plain_path.room_at()) > now for node in waiting):
            self._idle_growth = 0
        elif now < self._clear_until and self._idle_seconds < _MOST_IDLE_SECONDS:
            self._idle_growth = 1
        else:
            self._idle_growth, self._credit = -_IDLE_RECOVERY, 0
        return self._idle_growth >= 0

    def next_round(self, now: float) -> PlainRound | None:
        if self._bucket and (wait := self._bucket.wait(now)):
            self.wake_at = now + wait
            return None
        self._end_muster(now)
        by_path = self._transfers.nodes
        for path, nodes in list(by_path.items()):
            by_path[path] = by_path.pop(path)  # each has its turn
            if (room_at := path.room_at(early=self.is_owed_a_turn)) > now:
                self.wake_at = min(self.wake_at, room_at)
            elif not any(self._is_awaited(node, now) for node in nodes.values()):
                size = self._transfers.piece_bytes(path)
                if self.is_owed_a_turn:
                    size = min(size, _TURN_BYTES)
                if self._bucket:
                    size = min(size, self._bucket.bits / 8 * PIECE_SECONDS * 2)
                if chosen := self._unfinished(path, now) or self._begin(path, size, now):
                    return self._transfers.cut(chosen, math.inf if chosen[1:] else size, now)
        return None

    def bytes_left(self) -> int:
        """Exact if each node lacks all that the better placed nodes on its path do."""
        total = 0
        for peers in self._transfers.nodes.values():
            rows, accounts = 0, {peer: self._ledger.accounts[peer] for peer in peers}
            for peer, account in sorted(accounts.items(), key=lambda one: -one[1].lacking_width):
                own = self._transfers.rows_of(peer, KEEP)
                total += account.lacking_width * (own & ~rows).bit_count()
                rows |= own
            for role in ("helper", "user"):
                hot = (one.lacking_whole for peer, one in accounts.items() if peer.role == role)
                total += max(hot, default=0)
        return total

    def _end_muster(self, now: float) -> None:
        if self.mustering:
            accounts, nodes = self._ledger.accounts, self._transfers.receivers
            here = {n.peer for n in nodes if accounts[n.peer].reported and now >= n.searching_until}
            if now >= self._muster_end or here >= self._policy.caches:
                self.mustering.clear()

    def _is_awaited(self, node: Node, now: float) -> bool:
        receiver = self._transfers.receivers[node]
        return receiver.is_behind and now - receiver.answered_at < _PATIENCE_SECONDS

    def _is_fit(self, node: Node, now: float) -> bool:
        return not (node.is_silent(now) or self._transfers.receivers[node].is_behind)

    def _takers(self, path: Path, stripe: Stripe, now: float) -> list[Need]:
        """A cache that lacks both a whole stripe and its rows of it takes one after the other."""
        accounts, nodes, digest = self._ledger.accounts, self._transfers.nodes[path], stripe.digest
        under_way, takers = self._transfers.under_way.get((path, digest)), dict[Node, int]()
        for peer, need in self._policy.holdings.keepers(digest):
            if (node := nodes.get(peer)) and accounts[peer].can_take(entry_key(digest, need)):
                is_taking = (
                    under_way and (node, KEEP_ALL if need == KEEP else KEEP) in under_way.left
                )
                if not is_taking and self._is_fit(node, now):
                    takers.setdefault(node, need)
        return list(takers.items())

    def _unfinished(self, path: Path, now: float) -> list[Transfer]:
        for one in self._transfers.under_way.values():
            is_placement = one.path is path and not one.readers
            if is_placement and any(self._is_fit(node, now) for node, _ in one.left):
                return [one]
        return []

    def _begin(self, path: Path, size: float, now: float) -> list[Transfer]:
        """One stripe, or as many small ones for the same nodes as make up a piece."""
        ledger, transfers = self._ledger, self._transfers
        leaders = sorted(
            (bool(ledger.accounts[peer].problem), ledger.lacking_bytes(peer), peer)
            for peer, node in transfers.nodes[path].items()
            if ledger.accounts[peer].lacking and peer not in self.mustering
            if self._is_fit(node, now) and now >= node.searching_until
        )
        leader = next((peer for _, _, peer in leaders if ledger.next_stripe(peer, now)), None)
        chosen: list[Transfer] = []
        while leader and len(chosen) < MOST_SPANS and (stripe := ledger.next_stripe(leader, now)):
            takers = self._takers(path, stripe, now)
            under_way = (path, stripe.digest) in transfers.under_way
            if not takers:
                break
            size -= transfers.rows(takers).bit_count() * self._policy.layout.width(stripe)
            if chosen and (under_way or size < 0 or takers != list(chosen[0].left)):
                break
            chosen.append(transfers.join(stripe, takers))
            if under_way:
                break
        return chosen
