"""The server's scheduler and tiers, with a fake clock and a link that is never full.

Nodes answer at once, and placement ends before the next request, so it is booked by its size.
The scheduler would take minutes over a very long trace, though with nodes that answer at once it
always does the same: each user's n-th stripe goes in the n-th round. So it runs up to a limit, and
later rounds are booked by that rule. A test holds the two together.
"""

import itertools
from collections import Counter, deque
from collections.abc import Sequence

from sppda.arrays.formats.writing import parameters
from sppda.coding.layout import Layout, Member, Stripe
from sppda.coding.plain import Taker, peers_of, rows_of_any
from sppda.wire.packing import SMALL_ARRAY_BYTES, pack_array
from sppda_lab.config.deployment import Deployment
from sppda_lab.replay.outcome import Bill
from sppda_lab.replay.payloads import Payloads
from sppda_lab.replay.preview import stand_in
from sppda_lab.replay.trace import Request, file_name
from sppda_server.delivery.lanes import Path, Piece
from sppda_server.delivery.placing import Conditions
from sppda_server.delivery.readers import Link
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.placement.ledger import DEFAULT_GRACE, Ledger
from sppda_server.tiers.curator import AtRest, Curator
from sppda_server.tiers.review import Reviews
from sppda_server.tiers.sizing import STRIPE_BYTES, Tier
from sppda_server.tiers.tally import tally, tally_shares

SCHEDULED_STRIPES, SCHEDULED_TOGETHER = 20_000, 250_000
"""So many wants go through the scheduler, and so many if several users want coded stripes."""
_MOST_ASKED_STRIPES, _MOST_STRIPES, _LEAST_CACHED_STRIPES = 1_000_000, 200_000, 256
"""A trace with more is cut into larger stripes, or into up to four times as many if the
caches would hold too few of those."""
_AHEAD = 4
# The bytes of messages, without their payloads.
_MANIFEST, _DIGEST, _UNCHANGED, _WELCOME, _ADVICE = 105, 32, 16, 50, 60
_ROUND, _MEMBER, _PLAIN, _TAKER, _DROP = 22, 42, 70, 25, 46


class Simulation:
    def __init__(
        self, deployment: Deployment, sizes: Sequence[int], asked: int, window: float
    ) -> None:
        self._window, self._now, self._sizes = window, 0.0, sizes
        self._nodes = len(deployment.nodes) - 1
        self._link = self._placement = 0.0
        self._scheduled, self._placing, self._at_rest = 0, True, AtRest()
        array, sizing = deployment.array, deployment.sizing
        self._real_stripe = STRIPE_BYTES if sizing else Layout(array).stripe_size
        coarse = max(asked // _MOST_ASKED_STRIPES, sum(sizes) // _MOST_STRIPES)
        helpers, private = deployment.cache_sizes(sum(sizes))
        fitting = (max(helpers) + private) // _LEAST_CACHED_STRIPES
        coarse = max(min(coarse, fitting), coarse // 4)
        self._stripe = self._real_stripe * max(1, coarse // self._real_stripe)
        self._snapshot = snapshot = stand_in(
            {file_name(n): size for n, size in enumerate(sizes)}, self._stripe
        )
        self._files = [snapshot.stripes_of(entry) for entry in snapshot.files.values()]
        self._opened = [0] * len(sizes)
        """For each file, a bit for each user that knows its manifest."""
        self._curator = (
            Curator(sizing, array.profile, DEFAULT_GRACE, self._stripe) if sizing else None
        )
        self._reviews = Reviews(self._curator) if self._curator else None
        self._assemble(Layout(array, self._stripe))
        if self._curator:
            self._curator.on_move = self._moved
            self._curator.follow(snapshot, 0)
            self._review()
        else:
            for location in snapshot.placed.values():
                self._moved(location.stripe, Tier.COLD, Tier.CODED)
        self._placing = False

    def play(self, wave: Sequence[Request], now: float) -> float:
        before, tier, curator = self._link, self._ledger.tier, self._curator
        queues: dict[int, list[Stripe]] = {}
        coders = 0
        for user, file, size in wave:
            stripes = self._files[file]
            known, self._opened[file] = (
                self._opened[file] >> user & 1,
                self._opened[file] | 1 << user,
            )
            self._link += _UNCHANGED if known else _MANIFEST + _DIGEST * len(stripes)
            wanted, codes = [], False
            for stripe in stripes if size == self._sizes[file] else self._first(stripes, size):
                if (own := tier(stripe.digest)) <= Tier.CODED:
                    wanted.append(stripe)
                    codes |= own == Tier.CODED
                elif curator:
                    curator.count(stripe.digest)
            if wanted:
                queues[user], coders = wanted, coders + codes
        if queues and self._scheduled < (SCHEDULED_TOGETHER if coders > 1 else SCHEDULED_STRIPES):
            self._now = max(self._now + self._window, now)
            self._schedule(queues)
        elif queues:
            self._book(queues)
        if self._reviews and self._reviews.is_due:
            self._review()
        return self._link - before

    def bill(self) -> Bill:
        tiers = tally(self._curator) if self._curator else tally_shares(self._snapshot)
        return Bill(
            round(self._link), round(self._placement), dict(parameters(self._layout.array)), tiers
        )

    def _first(self, stripes: list[Stripe], size: int) -> list[Stripe]:
        """Those with a file's first bytes. Of a larger stripe, only the real ones among them."""
        stripes = stripes[: -(-size // self._stripe)]
        if stripes and self._stripe > self._real_stripe:
            needed = size - (len(stripes) - 1) * self._stripe
            needed += -needed % self._real_stripe
            self._link -= max(0, stripes[-1].size - needed) * self._share(stripes[-1])
        return stripes

    def _share(self, stripe: Stripe) -> float:
        array = self._layout.array
        return (1, sum(self._layout.lacking) / array.cells.size, 0, 0)[
            self._ledger.tier(stripe.digest)
        ]

    def _assemble(self, layout: Layout) -> None:
        """Nodes report no inventory, so the ledger knows of nothing that they lack."""
        self._layout, self._payloads = layout, Payloads(layout)
        self._ledger = ledger = Ledger(layout, tiers=self._curator.tiers if self._curator else None)
        ledger.snapshot = self._snapshot
        self._scheduler = Scheduler(layout, ledger, self._window, curator=self._curator)
        peers = peers_of(layout)
        for peer in peers:
            ledger.open(peer, lambda keys: None)
            self._scheduler.join(peer, Path("relay"), self._now)
        self._state = Conditions(link=Link(paced=range(layout.array.users + 1)))
        takers = map(Taker._make, ledger.keepers[Tier.CODED].items())
        self._placed_rows = int(rows_of_any(layout, takers).sum())
        size = len(pack_array(layout.array)[1])
        self._placement += self._nodes * _WELCOME + size * (
            1 if size > SMALL_ARRAY_BYTES else self._nodes
        )
        self._link += self._nodes * _ADVICE

    def _review(self) -> None:
        assert self._reviews and self._curator
        verdict, self._placing = self._reviews.review(), True
        if verdict.rated and verdict.rated.split.array != self._layout.array:
            self._assemble(Layout(verdict.rated.split.array, self._stripe))
        self._reviews.adopt(verdict)
        self._placing = False

    def _moved(self, stripe: Stripe, old: Tier, new: Tier) -> None:
        self._placement += _DROP * len(self._ledger.keepers[old])
        takers = _TAKER * len(self._ledger.keepers[new])
        if not self._placing:
            self._link += takers
        elif takers:
            rows = self._placed_rows if new == Tier.CODED else self._layout.subfiles
            shared = min(1, stripe.size / (32 << 10))  # small stripes share a piece
            self._placement += _PLAIN + shared * takers + rows * self._layout.width(stripe)

    def _schedule(self, queues: dict[int, list[Stripe]]) -> None:
        scheduler, todo = self._scheduler, {user: deque(own) for user, own in queues.items()}
        asked: dict[int, list[bytes]] = {user: [] for user in queues}
        got: Counter[tuple[int, bytes]] = Counter()

        def ask(user: int) -> None:
            own, coming = todo[user], asked[user]
            while own and len(coming) < _AHEAD:
                if self._ledger.tier((stripe := own.popleft()).digest) > Tier.CODED:
                    scheduler.count(stripe.digest)
                else:
                    self._scheduled += -(-stripe.size // self._real_stripe)
                    coming.append(stripe.digest)
                    scheduler.want(user, stripe, self._now)
            scheduler.report(user, coming[:1], bool(own), False)
            if not coming:
                del asked[user]

        def arrive(user: int, stripe: Stripe) -> None:
            scheduler.settle(user, stripe.digest, self._now)
            asked[user].remove(stripe.digest)
            ask(user)

        for user in queues:
            ask(user)
        while asked:
            chosen = scheduler.next_round(self._now, self._state)
            if isinstance(chosen, Piece):
                (part,), self._link = chosen.parts, self._link + chosen.size
                for peer, _ in chosen.takers:
                    scheduler.took(peer, chosen.number, [], "", self._now)
                    got[key := (peer.number, part.stripe.digest)] += part.end - part.start
                    if got[key] == self._layout.width(part.stripe):
                        del got[key]
                        arrive(peer.number, part.stripe)
                self._link += _PLAIN + _TAKER * len(chosen.takers)
            elif chosen:
                self._link += _ROUND + _MEMBER * len(chosen) + self._payloads.size(chosen)
                for member in chosen:
                    arrive(*member)
            else:
                assert scheduler.wake_at is not None
                self._now = max(self._now + 1e-3, scheduler.wake_at)

    def _book(self, queues: dict[int, list[Stripe]]) -> None:
        layout, tier, curator = self._layout, self._ledger.tier, self._curator
        sent: set[bytes] = set()
        for stripes in itertools.zip_longest(*queues.values()):
            sizes, members = {}, []
            for user, stripe in zip(queues, stripes, strict=True):
                if stripe is None:
                    continue
                coded = tier(digest := stripe.digest) == Tier.CODED
                if curator:
                    curator.count(digest)
                    curator.offer(stripe, self._at_rest)
                if digest in sent:
                    self._link += _TAKER
                    continue
                sizes[digest] = stripe.size
                if coded and tier(digest) == Tier.CODED:
                    members.append(Member(user, stripe))
                else:
                    sent.add(digest)
                    self._link += _PLAIN + _TAKER + layout.subfiles * layout.width(stripe)
            if members:
                self._link += _ROUND + _MEMBER * len(members) + self._payloads.size(members)
            if curator:
                curator.overlap.met(sizes.values())
