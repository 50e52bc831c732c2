"""The order of all rounds, and whether a wanted stripe goes coded or plain.

First goes what a reader waits for, then read-ahead, then placement. `wants` says when users are
served, `seats` how much each brings to a coded round, `transfers` keeps the plain rounds, and
`placer` fills the time that is left. Among the stripes that readers wait for, those of small files
have `precedence`, and then the oldest want goes first.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Container
from typing import NamedTuple

from sppda.coding.layout import HELPER, MISSING, PRIVATE, Member, Span, Stripe, width_of
from sppda.coding.plain import WHOLE, Peer
from sppda.coding.turns import Turn, cheapest_turns, stripe_by_stripe
from sppda_server.caching.admission import Circumstances
from sppda_server.caching.holdings import Keeper
from sppda_server.caching.placement import Ledger
from sppda_server.caching.policy import Policy
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.placer import LOOK_AGAIN_SECONDS, Placer
from sppda_server.delivery.schedule.precedence import Precedence, is_small
from sppda_server.delivery.schedule.seats import Seat, Seating, end_together
from sppda_server.delivery.schedule.transfers import MOST_SPANS, PlainRound, Transfer, Transfers
from sppda_server.delivery.schedule.wants import Queue, Wants

_LEAST_PLAIN_BYTES = 256 << 10
"""A reader's plain rounds are no smaller, since it waits for the whole stripe anyway."""
_MOST_PLAIN_AHEAD_BYTES = 4 << 20
"""Of large files, in one user's transfers. More would use up what the user may have unsettled, and
a small file would have to wait until one of them has crossed."""
_MOST_REPAIR_GATHER_SECONDS = 0.25
"""Users whom one damaged entry fails find that out within moments of each other."""


class CodedRound(NamedTuple):
    members: dict[Node, list[Span]]
    cuts_stripes: bool

    def in_turn(self, payload_size: Callable[[Turn], float]) -> list[Turn]:
        members = sorted([Member(user.number, (*spans,)) for user, spans in self.members.items()])
        if self.cuts_stripes:
            return cheapest_turns(members, payload_size)
        return stripe_by_stripe(members)


class _Seats(NamedTuple):
    seating: Seating
    seats: list[Seat]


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
        self._passed: Container[Peer] = ()
        """The caches on the path of the stripe that is being offered."""
        self._on_link, self._in_queue = Precedence(), defaultdict[int, Precedence](Precedence)

    def next_round(self, now: float) -> CodedRound | PlainRound | None:
        placer, chosen = self.placer, None
        placing = self._ledger.lacking and self._policy.admission.may_place
        self.wake_at = placer.wake_at = now + LOOK_AGAIN_SECONDS if placing else math.inf
        if placing and placer.is_owed_a_turn and (chosen := placer.next_round(now)):
            return chosen
        if (seats := self._seats(self._overtaking(now), now)) and (
            coded := self._coded_round(seats, now)
        ):
            return coded
        while not (chosen := self._plain_round(now)) and (
            seats := self._seats(self.wants.take(now), now)
        ):
            if coded := self._coded_round(seats, now):
                return coded
        if placing and not (chosen or placer.yields(self.wants.waiting(), now)):
            chosen = placer.next_round(now)
        self.wake_at = min(self.wake_at, self.wants.wake_at, placer.wake_at)
        return chosen

    def is_busy(self, digest: bytes) -> bool:
        transfers = self.transfers
        is_under_way = any((path, digest) in transfers.under_way for path in transfers.nodes)
        return is_under_way or self.wants.is_relied_on(digest)

    def reaches(self, cache: Peer) -> bool:
        return cache in self._passed

    def copies(self, keepers: Collection[Keeper]) -> int:
        others = [peer for peer, _ in keepers if peer not in self._passed]
        return sum(not peers.keys().isdisjoint(others) for peers in self.transfers.nodes.values())

    def _is_small(self, stripe: Stripe) -> bool:
        """Whether the stripe belongs to a small file."""
        location = (
            self._policy.snapshot.stripes.get(stripe.digest) if is_small(stripe.size) else None
        )
        return location is not None and is_small(location.file.signature.size)

    def _overtaking(self, now: float) -> list[Queue]:
        """The users to serve before a large file's transfer goes on, if a small file waits."""
        if not (self.transfers.under_way and self._on_link.small_first):
            return []
        if (transfer := self._next_transfer(now)) is None or self._is_small(transfer.stripe):
            return []
        waiting = [
            user
            for user in map(self.wants.queues.__getitem__, self.wants.waiting())
            if any(map(self._is_small, filter(None, map(user.queued.get, user.waits_for))))
        ]
        users = self.wants.take(now) if waiting else []
        return users if any(user in waiting for user in users) else []

    def _seats(self, users: list[Queue], now: float) -> _Seats | None:
        """For those of these users who can bring anything."""
        if not users:
            return None
        seating = Seating(self._layout, users, self.wants.predicting())
        seats = [seat for user in users if (seat := self._seat(seating, user, now)).spans]
        return _Seats(seating, seats) if seats else None

    def _seat(self, seating: Seating, user: Queue, now: float) -> Seat:
        stripes, awaited = list(user.queued.values()), set(user.waits_for)
        if self._plain_ahead(user, now) >= _MOST_PLAIN_AHEAD_BYTES:
            stripes = [
                stripe
                for stripe in stripes
                if self._is_small(stripe) or not self._unusable(user, stripe.digest, now)
            ]
        blocked = [stripe for stripe in stripes if stripe.digest in awaited]
        small_first = self._in_queue[user.node.number].small_first
        blocked.sort(key=lambda stripe: self._is_small(stripe) != small_first)
        return seating.seat(user, blocked, (one for one in stripes if one.digest not in awaited))

    def _plain_ahead(self, user: Queue, now: float) -> int:
        """The bytes of large files in the user's transfers that wait for nothing but their path."""
        return sum(
            one.stripe.size
            for one in self.transfers.under_way.values()
            if one.not_before <= now and user.node in one.readers and not self._is_small(one.stripe)
        )

    def _coded_round(self, seated: _Seats, now: float) -> CodedRound | None:
        """Serve these users. Whatever of their next wants cannot be coded starts a transfer."""
        layout, predicting, (seating, seats) = self._layout, self.wants.predicting(), seated
        if seating.cuts_stripes:
            width = seating.width(seats)
            for seat in seats:
                seat.cut(width)
        uncoded = self._offer(seats) if self._policy.sizing else set()
        plain = {seat: self._choose(seat, uncoded, now) for seat in seats}
        standing_by = [user for user in predicting if not user.node.is_silent(now)]
        if seating.cuts_stripes and any(seat.spans for seat in seats):
            seats += self._ride_along(seating, seats, standing_by, now)
            end_together(layout, seats)
        if self._policy.sizing:
            self._note_overlap(seats, plain, standing_by)
        if self._ledger.lacking:
            self._keep_cancellable(seats)
        digests = {span.stripe.digest for seat in seats for span in seat.spans}
        for seat in seats:
            in_queue = self._in_queue[seat.user.node.number]
            for stripe, start, end in plain.get(seat, ()):
                in_queue.served((end - start) * layout.subfiles, small=self._is_small(stripe))
            for stripe, start, end in seat.spans:
                size, small = (end - start) * layout.subfiles, self._is_small(stripe)
                in_queue.served(size, small=small)
                self._on_link.served(size // len(seats), small=small)
                seat.user.claim(stripe, end if end < layout.width(stripe) else None)
                earlier = seat.user.coded_with.get(stripe.digest)
                seat.user.coded_with[stripe.digest] = {*earlier, *digests} if earlier else digests
        members = {seat.user.node: seat.spans for seat in seats if seat.spans}
        return CodedRound(members, seating.cuts_stripes) if members else None

    def _offer(self, seats: list[Seat]) -> set[bytes]:
        """Offer the stripes that have not begun to the caches. Returns those that must go whole."""
        policy, whole = self._policy, set[bytes]()
        for seat in seats:
            self._passed = self.transfers.nodes[seat.user.node.plain_path]
            for stripe, start, _ in seat.spans:
                if not start and (policy.offer(stripe, self) or not policy.is_coded(stripe.digest)):
                    whole.add(stripe.digest)
        self._ledger.take_moves()
        return whole

    def _choose(self, seat: Seat, uncoded: set[bytes], now: float) -> list[Span]:
        """Coded or plain. Takes out the spans that go plain, and starts a transfer for each.

        A user whose caches can do their part gets its stripe coded. Any other gets the rows that
        its caches cannot give, together with all on its path who want or lack that stripe. A stripe
        outside the coded tier goes whole.
        """
        policy, user, plain = self._policy, seat.user, []
        for stripe, _, _ in seat.spans:
            digest = stripe.digest
            groups = WHOLE if digest in uncoded else self._unusable(user, digest, now)
            if (transfer := self._join(user, stripe, groups)) is None:
                continue
            plain.append(self._layout.whole(stripe))
            if digest in user.whole:
                transfer.not_before = transfer.not_before or now + self._repair_gather
            elif policy.sizing and groups == WHOLE:
                transfer.cold = True
                user.midway &= policy.is_coded(digest)  # or no round need wait for it
        if plain:
            seat.spans = [span for span in seat.spans if span.stripe.digest in user.queued]
        return plain

    def _ride_along(
        self, seating: Seating, seats: list[Seat], predicting: list[Queue], now: float
    ) -> list[Seat]:
        """Fill what is empty with predictions. Returns the seats of those who have nothing else.

        They ride only down a path that carries the round's whole width anyway.
        """
        width, taken = max([seat.width for seat in seats]), {seat.user: seat for seat in seats}
        offers: dict[Path, dict[Seat, list[Span]]] = {}
        for user in predicting:
            seat = taken.get(user) or Seat(user)
            stripes = (
                stripe
                for stripe, _ in user.predicted.values()
                if not self._unusable(user, stripe.digest, now)
            )
            if user.node.knows_spans and (spans := seating.offer(seat, stripes, width)):
                offers.setdefault(user.node.path, {})[seat] = spans
        riders = []
        for path, offered in offers.items():
            full = [seat for seat in seats if seat.user.node.path is path and seat.width == width]
            for seat in seating.riders(full, offered) if full else ():
                seat.spans += offered[seat]
                riders += [seat] * (seat.user not in taken)
        return riders

    def _keep_cancellable(self, seats: list[Seat]) -> None:
        """A member cannot cancel spans that its caches lack. Either those leave the round or its
        own do, whichever sends less plainly."""

        def cost(spans: list[tuple[Seat, Span]]) -> int:
            return width_of([span for one, span in spans if span.stripe.digest in one.user.queued])

        for seat in seats:
            spans = [(one, span) for one in seats for span in one.spans]
            own = [(seat, span) for span in seat.spans]
            foreign = [one for one in spans if self._lacking(seat.user, one[1].stripe.digest)]
            for one, span in min(foreign, own, key=cost):
                is_predicted = span.stripe.digest not in one.user.queued
                if is_predicted or self._join(one.user, span.stripe, MISSING):
                    one.spans.remove(span)

    def _note_overlap(
        self, seats: list[Seat], plain: dict[Seat, list[Span]], predicting: list[Queue]
    ) -> None:
        """Tell the policy who was served together, and who would have been if all were coded."""
        served: dict[Path, dict[Queue, int]] = {}
        seen: set[Span] = set()
        for seat in seats:
            if spans := [one for one in seat.spans + plain.get(seat, []) if one not in seen]:
                size = width_of(spans) * self._layout.subfiles
                served.setdefault(seat.user.node.plain_path, {})[seat.user] = size
                seen.update(spans)
        for path, sizes in served.items():
            others = [one for one in predicting if one.node.plain_path is path and one not in sizes]
            self._policy.overlap.met(sizes.values(), len(others))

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
        if not transfers.rows_of(node.peer, need):
            return None
        user.claim(stripe)
        return transfers.join(stripe, [(node, need)])

    def _next_transfer(self, now: float) -> Transfer | None:
        """For readers. Like a coded round, it waits for room on the path, but for no answer."""
        ready, queues = [], self.wants.queues
        for transfer in self.transfers.under_way.values():
            if not transfer.readers:
                continue
            if (due := max(transfer.not_before, transfer.path.room_at())) > now:
                self.wake_at = min(self.wake_at, due)
            else:
                ready.append(transfer)

        def rank(one: Transfer) -> int:
            if not any(one.stripe.digest in queues[node].waits_for for node in one.readers):
                return 2
            return self._is_small(one.stripe) != self._on_link.small_first

        return min(ready, key=rank, default=None)

    def _plain_round(self, now: float) -> PlainRound | None:
        if (chosen := self._next_transfer(now)) is None:
            return None
        self._board(chosen, now)
        size = self.transfers.piece_bytes(chosen.path)
        if small := self._small_with(chosen, size, now):
            plain = self.transfers.cut([chosen, *small], math.inf, now)
        else:
            plain = self.transfers.cut([chosen], max(_LEAST_PLAIN_BYTES, size), now)
        self._on_link.served(plain.size, small=self._is_small(chosen.stripe))
        return plain

    def _small_with(self, first: Transfer, size: float, now: float) -> list[Transfer]:
        """Other stripes for the same takers that fit one piece with the first.

        They share a header and an answer, and compress far better together than apart.
        """
        small: list[Transfer] = []
        size, taker = size - first.stripe.size, next(iter(first.left))
        for one in self.transfers.under_way.values() if first.is_uncut else ():
            fits = one.stripe.size <= size and len(small) + 1 < MOST_SPANS
            is_alike = taker in one.left and one.cold == first.cold and one is not first
            if fits and is_alike and one.not_before <= now and one.readers:
                self._board(one, now)
                if one.is_uncut and one.left.keys() == first.left.keys():
                    small.append(one)
                    size -= one.stripe.size
        return small

    def _board(self, chosen: Transfer, now: float) -> None:
        """All on the path who want, predict or lack a reader's stripe join its transfer."""
        stripe, path = chosen.stripe, chosen.path
        for user in self.wants.wanting(stripe.digest):
            if user.node.plain_path is path:
                self._join(user, stripe, self._unusable(user, stripe.digest, now))
        for user in self.wants.predicting() if chosen.is_beginning else ():
            if user.node.plain_path is path and stripe.digest in user.predicted:
                groups = self._unusable(user, stripe.digest, now)
                if self.transfers.covers(chosen, [(user.node, groups | MISSING)]):
                    self._join(user, stripe, groups)
        if self._ledger.lacking:
            self.placer.board(chosen, now)
