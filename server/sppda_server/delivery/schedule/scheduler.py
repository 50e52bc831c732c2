"""The order of all rounds, and whether a wanted stripe goes coded or plain.

First goes what a reader waits for, then read-ahead, then placement. `wants` says when users get
their next stripes, `transfers` keeps the plain rounds, and `placer` fills the time that is left.
"""

import math
from typing import NamedTuple

from sppda.coding.layout import HELPER, MISSING, PRIVATE, Member, Stripe
from sppda.coding.plain import WHOLE, Span
from sppda_server.caching.placement import Ledger
from sppda_server.caching.policy import Circumstances, Keepers, Policy
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.placer import LOOK_AGAIN_SECONDS, Placer
from sppda_server.delivery.schedule.transfers import PlainRound, Transfer, Transfers
from sppda_server.delivery.schedule.wants import Queue, Wants

_LEAST_ROUND_BYTES = 256 << 10
"""Small stripes that are ready together make up one coded round of this size. A reader's plain
rounds are no smaller either, since it waits for the whole stripe anyway."""
_MOST_REPAIR_GATHER_SECONDS = 0.25
"""Users whom one damaged entry fails find that out within moments of each other."""


class CodedRound(NamedTuple):
    members: dict[Node, list[Span]]

    def in_turn(self) -> list[list[Member]]:
        """Each span is a whole stripe, and a member's n-th is XORed with the others' n-th."""
        turns: list[list[Member]] = [[] for _ in max(self.members.values(), key=len)]
        for user, spans in self.members.items():
            for turn, span in zip(turns, spans, strict=False):
                turn.append(Member(user.number, span.stripe))
        return [sorted(turn) for turn in turns]


class Scheduler(Circumstances):
    def __init__(
        self,
        policy: Policy,
        ledger: Ledger,
        nodes: Nodes,
        window: float,
        placement_bits: float | None = None,
        *,
        forgiving: bool = False,
    ) -> None:
        self.wake_at = math.inf
        """When `next_round` should be called again if nothing happens before."""
        self.wants = Wants(window, tiered=policy.sizing is not None, forgiving=forgiving)
        self.transfers = Transfers(policy.layout, ledger)
        self.placer = Placer(policy, ledger, self.transfers, placement_bits)
        self._layout, self._policy, self._ledger, self._nodes = policy.layout, policy, ledger, nodes
        self._repair_gather = min(window, _MOST_REPAIR_GATHER_SECONDS)

    def next_round(self, now: float) -> CodedRound | PlainRound | None:
        placer, chosen = self.placer, None
        placing = self._ledger.lacking and not placer.off_hours
        self.wake_at = placer.wake_at = now + LOOK_AGAIN_SECONDS if placing else math.inf
        if placing and placer.is_owed_a_turn and (chosen := placer.next_round(now)):
            return chosen
        while not (chosen := self._plain_round(now)) and (wanted := self.wants.take(now)):
            if coded := self._coded_round(wanted, now):
                return coded
        if placing and not (chosen or placer.yields(self.wants.waiting(), now)):
            chosen = placer.next_round(now)
        self.wake_at = min(self.wake_at, self.wants.wake_at, placer.wake_at)
        return chosen

    def is_busy(self, digest: bytes) -> bool:
        transfers = self.transfers
        is_under_way = any((path, digest) in transfers.under_way for path in transfers.nodes)
        return is_under_way or self.wants.is_relied_on(digest)

    def copies(self, keepers: Keepers) -> int:
        """A path that has users carries the stripe anyway."""
        keeping = [one for one in self.transfers.nodes.values() if one.keys() & keepers.keys()]
        return len(keeping) - any(peer.role == "user" for peers in keeping for peer in peers)

    def _coded_round(self, wanted: list[tuple[Queue, Stripe]], now: float) -> CodedRound | None:
        """Of these stripes and, while they are small, of those that can follow them at once."""
        members: dict[Queue, list[Stripe]] = {}
        digests: set[bytes] = set()
        size, left = 0, min([user.node.most_spans for user, _ in wanted])
        while wanted and (coded := self._choose(wanted, now)):
            for user, stripe in coded:
                members.setdefault(user, []).append(stripe)
                digests.add(stripe.digest)
                user.coded_with[stripe.digest] = digests
            size, left = size + max([stripe.size for _, stripe in coded]), left - 1
            wanted = self.wants.take(now) if size < _LEAST_ROUND_BYTES and left else []
        for user in list(members) if self._ledger.lacking else ():
            if any(self._lacking(user, digest) for digest in digests):  # it could not cancel that
                members[user] = [one for one in members[user] if not self._join(user, one, MISSING)]
        width = self._layout.width
        spans = {
            user.node: [Span(stripe, 0, width(stripe)) for stripe in stripes]
            for user, stripes in members.items()
            if stripes
        }
        return CodedRound(spans) if spans else None

    def _choose(self, wanted: list[tuple[Queue, Stripe]], now: float) -> list[tuple[Queue, Stripe]]:
        """Coded or plain. Returns the wants that go coded, and starts a transfer for each other.

        A user whose caches can do their part gets its stripe coded. Any other gets the rows that
        its caches cannot give, together with all on its path who want or lack that stripe. A stripe
        outside the coded tier goes whole. This is also the moment at which it may change its tier.
        """
        policy, coded = self._policy, []
        were_coded = [policy.is_coded(stripe.digest) for _, stripe in wanted]
        if policy.sizing:
            by_path: dict[Path, dict[bytes, int]] = {}
            for user, stripe in wanted:
                by_path.setdefault(user.node.plain_path, {})[stripe.digest] = stripe.size
                policy.offer(stripe, self)
            for sizes in by_path.values():
                policy.overlap.met(sizes.values())
            self._ledger.take_moves()
        for (user, stripe), was_coded in zip(wanted, were_coded, strict=True):
            groups = self._unusable(user, stripe.digest, now) if was_coded else WHOLE
            if (transfer := self._join(user, stripe, groups)) is None:
                coded.append((user, stripe))
            elif stripe.digest in user.whole:
                transfer.not_before = transfer.not_before or now + self._repair_gather
            elif policy.sizing and groups == WHOLE:
                transfer.cold = True
                user.midway &= policy.is_coded(stripe.digest)  # or no round need wait for it
        return coded

    def _unusable(self, user: Queue, digest: bytes, now: float) -> int:
        """The groups of a stripe's rows that a user's caches cannot give."""
        if digest in user.whole or not self._policy.is_coded(digest):
            return WHOLE
        helper = self._nodes.helper_of[user.node.number]
        is_down = user.helperless or self._nodes.is_down(helper, now)
        groups = HELPER if is_down and self._policy.rows[helper] else 0
        return groups | self._lacking(user, digest) if self._ledger.lacking else groups

    def _lacking(self, user: Queue, digest: bytes) -> int:
        lacks, helper = self._ledger.lacks, self._nodes.helper_of[user.node.number]
        return PRIVATE * lacks(user.node.peer, digest) | HELPER * lacks(helper, digest)

    def _join(self, user: Queue, stripe: Stripe, groups: int) -> Transfer | None:
        """Serve a user plainly if it needs these groups of rows so, or if that costs nothing."""
        node, transfers, need = user.node, self.transfers, groups | MISSING
        if not groups:
            transfer = transfers.under_way.get((node.plain_path, stripe.digest))
            if not (transfer and transfer.readers and transfers.covers(transfer, [(node, need)])):
                return None
        return (
            transfers.join(stripe, [(node, need)]) if transfers.rows_of(node.peer, need) else None
        )

    def _plain_round(self, now: float) -> PlainRound | None:
        """For readers. Like a coded round, it waits for room on the path, but for no answer."""
        chosen, queues = None, self.wants.queues
        for transfer in self.transfers.under_way.values():
            if not (readers := transfer.readers):
                continue
            if (due := max(transfer.not_before, transfer.path.room_at())) > now:
                self.wake_at = min(self.wake_at, due)
            elif any(transfer.stripe.digest in queues[node].waits_for for node in readers):
                chosen = transfer
                break
            else:
                chosen = chosen or transfer
        if chosen is None:
            return None
        stripe, path = chosen.stripe, chosen.path
        for user in self.wants.wanting(stripe.digest):
            groups = self._unusable(user, stripe.digest, now)
            if user.node.plain_path is path and self._join(user, stripe, groups):
                user.claim(stripe)
        if self._ledger.lacking:
            self.placer.board(chosen, now)
        size = max(_LEAST_ROUND_BYTES, self.transfers.piece_bytes(path))
        return self.transfers.cut([chosen], size, now)
