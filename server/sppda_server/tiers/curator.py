"""Which stripe is in which tier. Time is an argument.

Stripes with given weights are ranked by them, and placed. Any other moves only as a reader brings
it across the link, which fills the caches for nothing. It displaces others only if its count beats
theirs by more than chance would, and by what the move costs. Stripes of files that have gone keep
their tier for the grace period, and are the first to make way.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from sppda.arrays.network import Profile
from sppda.coding.layout import Stripe, block_size
from sppda_server.library.snapshot import Snapshot
from sppda_server.tiers.costs import Split
from sppda_server.tiers.crowd import Overlap
from sppda_server.tiers.popularity import Popularity
from sppda_server.tiers.shelf import Shelf
from sppda_server.tiers.sizing import HOT, STRIPE_BYTES, Sizing, Tier, bare_array

_GIVEN = 1e150
"""Lifts any weight above any count."""
_CLEARLY = 0.95
"""A weight displaces those below this share of itself."""
_MOVE_BYTES = 80
"""What a move costs in headers, for each node: to take one stripe, and to drop another."""
_TIERS = (*HOT, Tier.CODED)


class Circumstances(Protocol):
    def is_busy(self, digest: bytes) -> bool:
        """Whether a round that is under way relies on this stripe's entries."""

    def copies(self, tier: Tier) -> int:
        """How many more copies it takes to reach the tier's caches that are on other paths."""


class AtRest:
    def is_busy(self, digest: bytes) -> bool:
        return False

    def copies(self, tier: Tier) -> int:
        return 0


class Curator:
    def __init__(
        self, sizing: Sizing, profile: Profile, grace: float, stripe_size: int = STRIPE_BYTES
    ) -> None:
        self.sizing, self.profile = sizing, profile
        self.split = Split(bare_array(profile))
        self.tiers: dict[bytes, Tier] = {}
        """Of the stripes that are not cold."""
        self.on_move: Callable[[Stripe, Tier, Tier], None] = lambda stripe, old, new: None
        self.snapshot = Snapshot({}, stripe_size)
        self.weights: Mapping[bytes, float] = {}
        self.coded_cost = 1.0
        self.requests = self.moves = 0
        self.gone: dict[bytes, float] = {}
        """Until when."""
        scale = max(sizing.smallest(profile) + sizing.private, stripe_size // 16)
        self.popularity, self.overlap = Popularity(scale), Overlap(sum(profile), scale)
        self.shelves = {tier: Shelf(self._score) for tier in _TIERS}
        helpers = sum(map(bool, profile))
        self._nodes = dict(
            zip(_TIERS, (sum(profile), helpers, sum(profile) + helpers), strict=True)
        )
        self._grace, self._era = grace, 0
        self._arranged_for: Split | None = None
        self.divide(self.split)

    def count(self, digest: bytes) -> None:
        """A user has asked for a stripe, or read it from its caches."""
        if location := self.snapshot.placed.get(digest):
            self.requests += 1
            self.overlap.asked += (size := location.stripe.size)
            self.popularity.count(digest, size, not location.start)

    def offer(self, stripe: Stripe, now: Circumstances) -> None:
        """A reader is about to get this stripe. Move it up, if that will pay back."""
        digest, size = stripe
        tier = self.tiers.get(digest, Tier.COLD)
        if tier > Tier.CODED or digest in self.weights or digest not in self.snapshot.placed:
            return
        if self.sizing.weights and self._arranged_for is None:
            return
        if self._era != self.popularity.era:
            self._reorder()
        unit, worth = self.popularity.unit, self.coded_cost if self.split.width else 1
        count = self.popularity.score(digest) / unit
        # A coded stripe has to cross whole to rise, and so has a hot one that falls.
        refill, chance = (1 - worth) / worth, 0.5 * math.sqrt(count) + 0.25
        for target in HOT if tier else _TIERS:
            lead = count - _MOVE_BYTES * self._nodes[target] / size - refill * tier
            below = lead - chance - refill * (target in HOT)
            if lead <= 0 or not self.shelves[target].may_take(size, below * unit):
                continue
            if tier and now.is_busy(digest):
                return
            price = now.copies(target)
            if lead > price and self._rise(stripe, target, max(0, below - price) * unit, now):
                return

    def follow(self, snapshot: Snapshot, now: float, *, readable: bool = True) -> None:
        """A scan has ended. Nothing expires while the library cannot be read."""
        if snapshot is not self.snapshot:
            old, self.snapshot = self.snapshot, snapshot
            self.popularity.files = max(1, len(snapshot.files))
            for name, entry in snapshot.files.items():
                if (before := old.files.get(name)) and before.stripes != entry.stripes:
                    self._renew(old.stripes_of(before), snapshot.stripes_of(entry))
            absent = (digest for digest in self.tiers if digest not in snapshot.placed)
            self.gone = {digest: self.gone.get(digest, now + self._grace) for digest in absent}
            self._reorder()
        self._drop([digest for digest, until in self.gone.items() if until <= now and readable])

    def divide(self, split: Split) -> None:
        """Another array empties the coded tier. A tier that shrinks loses its lowest stripes."""
        coded = self.shelves[Tier.CODED]
        if split.array != self.split.array:
            self._drop(list(coded.sizes))
            coded.subfiles = split.array.subfiles
        self.split, array = split, split.array
        self._missing_rows = array.subfiles - sum(array.stars_by_user) / array.users
        self._reorder()
        for shelf, room in zip(
            self.shelves.values(), (*split.hot_room(self.sizing), split.width), strict=True
        ):
            shelf.room = room
            self._drop(shelf.victims(0, math.inf, AtRest().is_busy) or [])

    def arrange(self, weights: Mapping[bytes, float]) -> None:
        """Rank the stripes that have weights. Only new ones may oust those of missing files."""
        known = self.weights if self.gone and self._arranged_for == self.split else {}
        self.weights, self._arranged_for = weights, self.split
        self._reorder()
        for digest in sorted(weights, key=lambda one: (-weights[one], -self.tiers.get(one, 0))):
            tier, location = self.tiers.get(digest), self.snapshot.placed.get(digest)
            if location and tier not in HOT and digest not in known:
                below = _CLEARLY * _GIVEN * weights[digest]
                for target in HOT if tier else _TIERS:
                    if self._rise(location.stripe, target, below, AtRest()):
                        break

    def restore(self, stripes: Iterable[tuple[Stripe, Tier]]) -> None:
        """Follow up with `divide`, since the caches may have shrunk."""
        for stripe, tier in stripes:
            self._move(stripe, tier)

    def _score(self, digest: bytes) -> float:
        if digest in self.gone:
            return -1
        return _GIVEN * self.weights.get(digest, 0) or self.popularity.score(digest)

    def _reorder(self) -> None:
        self._era = self.popularity.era
        for shelf in self.shelves.values():
            shelf.reorder()

    def _rise(self, stripe: Stripe, tier: Tier, below: float, now: Circumstances) -> bool:
        shelf, size = self.shelves[tier], stripe.size
        if tier == Tier.CODED and self._missing_rows * block_size(size, shelf.subfiles) > size:
            return False  # it is mostly padding, and would cost more coded than cold
        if (victims := shelf.victims(size, below, now.is_busy)) is not None:
            self._drop(victims)
            self._move(stripe, tier)
        return victims is not None

    def _renew(self, old: list[Stripe], new: list[Stripe]) -> None:
        for n, stripe in enumerate(new if old else []):
            self.popularity.inherit(stripe.digest, old[min(n, len(old) - 1)].digest)
        self._drop([one for one, _ in old if one in self.tiers and one not in self.snapshot.placed])

    def _drop(self, digests: list[bytes]) -> None:
        for digest in dict.fromkeys(digests):
            self._move(Stripe(digest, self.shelves[self.tiers[digest]].sizes[digest]), Tier.COLD)
            self.gone.pop(digest, None)

    def _move(self, stripe: Stripe, tier: Tier) -> None:
        if old := self.tiers.pop(stripe.digest, Tier.COLD):
            self.shelves[old].remove(stripe.digest)
        if tier:
            self.tiers[stripe.digest] = tier
            self.shelves[tier].add(*stripe)
        self.moves += 1
        self.on_move(stripe, old, tier)
