"""The cache policy: which caches keep each stripe, and how much of it.

Shares of the library are the fixed case, in which every stripe is coded. With caches sized in
bytes, stripes with given weights are ranked by them, and placed. Any other stripe moves only as a
reader brings it across the link, which fills the caches for nothing. It displaces others only if
its count beats theirs by more than chance would, and by what the move costs.

Stripes of files that have gone keep their tier for the grace period, since a disk may be mounted
again, and are the first to make way. Stripes that a new version of their file replaced go at once.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from sppda.arrays.pda import private_rows
from sppda.coding.layout import Layout, Stripe, block_size, whole_key
from sppda.coding.plain import KEEP, KEEP_ALL, Peer, peers_of
from sppda_server.caching.costs import Split
from sppda_server.caching.demand import Overlap, Popularity
from sppda_server.caching.sizing import HOT, Tier
from sppda_server.caching.state import ORIGIN_BYTES, CacheSettings, Phase, State, Tiers
from sppda_server.library.snapshot import Snapshot

_GIVEN = 1e150
"""Lifts any weight above any count."""
_CLEARLY = 0.95
"""A weight displaces those below this share of itself."""
_MOVE_BYTES = 80
"""What a move costs in headers, for each node: to take one stripe, and to drop another."""
_RESTORING_SECONDS = 60
"""How long after the first inventory the others are waited for, where the state was lost."""
_TIERS = (*HOT, Tier.CODED)
_HOT_TIER = {"user": Tier.IN_USERS, "helper": Tier.IN_HELPERS}

Keepers = Mapping[Peer, int]
"""The caches that keep a stripe: KEEP for their rows of it, or KEEP_ALL."""
TierSizes = dict[str, dict[str, int]]
"""The library's stripes and bytes in each tier, as status tells them."""


class Move(NamedTuple):
    digest: bytes
    before: Keepers
    after: Keepers


class Circumstances:
    """What delivery knows of the cost of a move. These answers hold while nothing is sent."""

    def is_busy(self, digest: bytes) -> bool:
        """Whether a round that is under way relies on this stripe's entries."""
        return False

    def copies(self, keepers: Keepers) -> int:
        """How many more copies it takes to reach those of these caches that are on other paths."""
        return 0


_AT_REST = Circumstances()


class Policy:
    def __init__(self, settings: CacheSettings, state: State) -> None:
        array, self.sizing = state.seating.array, settings.sizing
        self.layout, self.split = Layout(array, state.stripe_size), Split(array)
        self.snapshot = Snapshot({}, state.stripe_size)
        self.tiers: dict[bytes, Tier] = {}
        """Of the stripes that are not cold."""
        self.contents = {
            tier: _Contents(self._score, array.subfiles if tier == Tier.CODED else 1)
            for tier in _TIERS
        }
        self.gone: dict[bytes, float] = {}
        """Until when each stripe that has left the library keeps its tier, oldest first."""
        self.moves: list[Move] = []
        """For the ledger to take."""
        self.weights: Mapping[bytes, float] = {}
        self.coded_cost, self.phase = state.tiers.coded_cost, state.phase
        self.requests = self.changes = 0
        self.frozen = False
        """Another state is being made from this one, and would not know of further moves."""
        rows = {"user": private_rows(array), "helper": array.rows_by_helper}
        self.rows = {peer: rows[peer.role][peer.number - 1] for peer in peers_of(self.layout)}
        """That each cache keeps of a coded stripe."""
        peers = [one for one in self.rows if one.role == "user" or array.profile[one.number - 1]]
        self._keepers: dict[Tier, Keepers] = {
            Tier.COLD: {},
            Tier.CODED: {peer: KEEP for peer in peers if self.rows[peer]},
            **{
                tier: {peer: KEEP_ALL for peer in peers if peer.role == role and self.sizing}
                for role, tier in _HOT_TIER.items()
            },
        }
        self.caches = {peer for keepers in self._keepers.values() for peer in keepers}
        self._unheard, self._restored_at = set(self.caches), math.inf
        self._missing_rows = array.subfiles - sum(array.stars_by_user) / array.users
        self._gone_bytes: Counter[tuple[Tier, str]] | None = None
        self._grace, self._era, self._largest = settings.grace, 0, 0
        self._arranged_for: Split | None = None
        self._restore(state)

    def keepers(self, digest: bytes) -> Keepers:
        return self._keepers[self.tiers.get(digest, Tier.COLD)]

    def is_coded(self, digest: bytes) -> bool:
        return self.tiers.get(digest) == Tier.CODED

    def is_hot(self, digest: bytes) -> bool:
        return self.tiers.get(digest) in HOT

    @property
    def may_move(self) -> bool:
        return self.sizing is not None and not self.frozen and self.phase != Phase.RESTORING

    def full_bytes(self, peer: Peer) -> int:
        """Of a cache that holds all that it should of the library as it is."""
        hot = _HOT_TIER[peer.role]
        whole = self._present(hot, "bytes") if peer in self._keepers[hot] else 0
        return whole + self.rows[peer] * self._present(Tier.CODED, "used")

    def tier_sizes(self) -> TierSizes:
        totals = {"stripes": len(self.snapshot.placed), "bytes": self.snapshot.placed_bytes}
        users, helpers, coded = (
            {unit: self._present(tier, unit) for unit in totals} for tier in _TIERS
        )
        hot = {unit: users[unit] + helpers[unit] for unit in totals}
        return {
            "hot": hot | {"in_users": users["bytes"], "in_helpers": helpers["bytes"]},
            "coded": coded,
            "cold": {unit: totals[unit] - hot[unit] - coded[unit] for unit in totals},
        }

    def state(self) -> State:
        """This may be called in any thread."""
        if not self.sizing:
            return replace(self.start, phase=self.phase)
        overlap, popularity = self.overlap, self.popularity
        sizes = {tier: one.sizes.copy() for tier, one in self.contents.items()}
        stripes = [(*one, tier) for tier in sizes for one in sizes[tier].items()]
        learned = (popularity.dump(), popularity.totals(), overlap.dump())
        tiers = Tiers(self.split.width, self.coded_cost, stripes, *learned)
        return replace(self.start, tiers=tiers, phase=self.phase)

    def follow(self, snapshot: Snapshot, now: float, *, readable: bool = True) -> None:
        """A scan has ended. Nothing expires while the library cannot be read."""
        if snapshot is not self.snapshot:
            old, self.snapshot = self.snapshot, snapshot
            self.popularity.files = max(1, len(snapshot.files))
            for name, entry in snapshot.files.items():
                if (before := old.files.get(name)) and before.stripes != entry.stripes:
                    self._renew(old.stripes_of(before), snapshot.stripes_of(entry))
            absent = {one: now + self._grace for one in self.tiers if one not in snapshot.placed}
            kept = {digest: until for digest, until in self.gone.items() if digest in absent}
            self.gone, self._gone_bytes = kept | absent | kept, None
            self._reorder()
            if not self.sizing:
                self._code_all()
        self._drop([digest for digest, until in self.gone.items() if until <= now and readable])
        if now >= self._restored_at:
            self._end_restoring()

    def adopt(self, peer: Peer, keys: Iterable[bytes], now: float) -> None:
        """Learn from a cache's inventory what this state does not know of.

        With shares, those are files that went while the server was away. With sizes, the entries
        are dropped unless they are all that is left of a lost state.
        """
        if not self.sizing and peer in self._keepers[Tier.CODED]:
            for key in [key for key in keys if key not in self.tiers]:
                self._move(Stripe(key, 0), Tier.CODED)
                self.gone[key], self._gone_bytes = now + self._grace, None
        elif self.phase == Phase.RESTORING:
            for key in keys:
                for digest, tier in ((key, Tier.CODED), (whole_key(key), _HOT_TIER[peer.role])):
                    if digest in self.snapshot.placed and digest not in self.tiers:
                        self.popularity.presume(digest, tier)  # one request would oust it else
                        self._move(self.snapshot.placed[digest].stripe, tier)
            self._unheard.discard(peer)
            self._restored_at = min(self._restored_at, now + _RESTORING_SECONDS)
            if not self._unheard:
                self._end_restoring()

    def has_lost(self, memo: bytes) -> bool:
        """Whether a node's memo is of a lost state with the same terms and members."""
        own = self.start.memo if self.phase == Phase.NEW else memo
        return memo != own and memo[ORIGIN_BYTES:] == own[ORIGIN_BYTES:]

    def note_held(self) -> None:
        """A cache holds something by this state, so no earlier one may take its place."""
        if self.phase == Phase.NEW:
            self.phase, self.changes = Phase.IN_USE, self.changes + 1

    def count(self, digest: bytes) -> None:
        """A user has asked for a stripe, or read it from its caches."""
        if self.sizing and (location := self.snapshot.placed.get(digest)):
            self.requests += 1
            self.overlap.asked += (size := location.stripe.size)
            self.popularity.count(digest, size, not location.start)

    def offer(self, stripe: Stripe, now: Circumstances = _AT_REST) -> None:
        """A reader is about to get this stripe. Move it up, if that will pay back."""
        digest, size = stripe
        tier = self.tiers.get(digest, Tier.COLD)
        if not self.may_move or tier > Tier.CODED or digest in self.weights:
            return
        if digest not in self.snapshot.placed or (self.is_weighted and not self._arranged_for):
            return
        if self._era != self.popularity.era:
            self._reorder()
        unit, worth = self.popularity.unit, self.coded_cost if self.split.width else 1
        count = self.popularity.score(digest) / unit
        # A coded stripe has to cross whole to rise, and so has a hot one that falls.
        refill, chance = (1 - worth) / worth, 0.5 * math.sqrt(count) + 0.25
        for target in HOT if tier else _TIERS:
            keepers = self._keepers[target]
            lead = count - _MOVE_BYTES * len(keepers) / size - refill * tier
            below = lead - chance - refill * (target in HOT)
            if lead <= 0 or not self.contents[target].may_take(size, below * unit):
                continue
            if tier and now.is_busy(digest):
                return
            price = now.copies(keepers)
            if lead > price and self._rise(stripe, target, max(0, below - price) * unit, now):
                return

    @property
    def is_weighted(self) -> bool:
        return bool(self.sizing and self.sizing.weights)

    def divide(self, width: int) -> None:
        """Move the cut between coded and hot stripes. A tier that shrinks loses its lowest."""
        assert self.sizing
        self.split = Split(self.split.array, width)
        self.changes += 1
        self._reorder()
        rooms = (*self.split.hot_room(self.sizing), width)
        for contents, room in zip(self.contents.values(), rooms, strict=True):
            contents.room = room
            self._drop(contents.victims(0, math.inf, _AT_REST.is_busy) or [])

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
                    if self._rise(location.stripe, target, below, _AT_REST):
                        break

    def _restore(self, state: State) -> None:
        tiers, sizing, profile = state.tiers, self.sizing, self.layout.array.profile
        self.start = replace(state, tiers=Tiers())
        """The state's array, members and terms, which stay the same under one policy."""
        room = sizing.smallest(profile) + sizing.private if sizing else 0
        scale = max(room, state.stripe_size // 16)
        self.popularity, self.overlap = Popularity(scale), Overlap(sum(profile), scale)
        self.popularity.restore(tiers.counts, tiers.totals)
        self.overlap.restore(tiers.overlap)
        for digest, size, tier in tiers.stripes:
            self._move(Stripe(digest, size), tier)
        if sizing and self.phase != Phase.RESTORING:
            self.divide(tiers.width)  # the caches may have shrunk
        self.split = Split(self.split.array, tiers.width)

    def _end_restoring(self) -> None:
        """The coded tier gets all the room that the hot stripes leave."""
        assert self.sizing
        self.phase, self._restored_at = Phase.IN_USE, math.inf
        hot = [self.contents[tier].used for tier in HOT]
        self.divide(self.sizing.most_width(self.split.array, hot))

    def _code_all(self) -> None:
        """What is kept of files that have gone may not outgrow the largest library so far."""
        coded = self.contents[Tier.CODED]
        for digest, (stripe, _, _) in self.snapshot.placed.items():
            if coded.sizes.get(digest) != stripe.size:
                self._move(stripe, Tier.CODED)
        present = self._present(Tier.CODED, "used")
        self._largest = max(self._largest, present)
        for digest in list(self.gone):
            if coded.used - present > self._largest:
                self._drop([digest])

    def _present(self, tier: Tier, unit: str) -> int:
        """A tier's `stripes`, `bytes` or `used` room, less those of files that have gone."""
        if (gone := self._gone_bytes) is None:
            gone = self._gone_bytes = Counter()
            for digest in self.gone:
                contents = self.contents[own := self.tiers[digest]]
                gone[own, "stripes"] += 1
                gone[own, "bytes"] += contents.sizes[digest]
                gone[own, "used"] += block_size(contents.sizes[digest], contents.subfiles)
        contents = self.contents[tier]
        totals = {"stripes": len(contents.sizes), "bytes": contents.bytes, "used": contents.used}
        return totals[unit] - gone[tier, unit]

    def _score(self, digest: bytes) -> float:
        if digest in self.gone:
            return -1
        return _GIVEN * self.weights.get(digest, 0) or self.popularity.score(digest)

    def _reorder(self) -> None:
        self._era = self.popularity.era
        for contents in self.contents.values():
            contents.reorder()

    def _rise(self, stripe: Stripe, tier: Tier, below: float, now: Circumstances) -> bool:
        if tier == Tier.CODED and self._missing_rows * self.layout.width(stripe) > stripe.size:
            return False  # it is mostly padding, and would cost more coded than cold
        if (victims := self.contents[tier].victims(stripe.size, below, now.is_busy)) is not None:
            self._drop(victims)
            self._move(stripe, tier)
        return victims is not None

    def _renew(self, old: list[Stripe], new: list[Stripe]) -> None:
        for n, stripe in enumerate(new if old else []):
            self.popularity.inherit(stripe.digest, old[min(n, len(old) - 1)].digest)
        self._drop([one for one, _ in old if one in self.tiers and one not in self.snapshot.placed])

    def _drop(self, digests: list[bytes]) -> None:
        for digest in digests:
            self._move(Stripe(digest, 0), Tier.COLD)
            if self.gone.pop(digest, None) is not None:
                self._gone_bytes = None

    def _move(self, stripe: Stripe, tier: Tier) -> None:
        if old := self.tiers.pop(stripe.digest, Tier.COLD):
            self.contents[old].remove(stripe.digest)
        if tier:
            self.tiers[stripe.digest] = tier
            self.contents[tier].add(*stripe)
        if tier != old:
            self.changes += self.sizing is not None
            self.moves.append(Move(stripe.digest, self._keepers[old], self._keepers[tier]))


class _Contents:
    """The stripes of one tier, within its room, with the least valued at hand."""

    def __init__(self, score: Callable[[bytes], float], subfiles: int) -> None:
        """A stripe takes up its size divided by `subfiles`."""
        self.sizes: dict[bytes, int] = {}
        self.room = self.used = self.bytes = 0
        self.subfiles, self._score = subfiles, score
        self._heap: list[tuple[float, bytes]] = []
        """It is made when it is first needed. It may hold scores that have risen since, and
        stripes that have left."""

    def add(self, digest: bytes, size: int) -> None:
        self.sizes[digest] = size
        self.used += block_size(size, self.subfiles)
        self.bytes += size
        if len(self._heap) > 2 * len(self.sizes) + 64:
            self.reorder()
        elif self._heap:
            heapq.heappush(self._heap, (self._score(digest), digest))

    def remove(self, digest: bytes) -> None:
        size = self.sizes.pop(digest)
        self.used -= block_size(size, self.subfiles)
        self.bytes -= size

    def reorder(self) -> None:
        """Call this after any score has fallen."""
        self._heap = []

    def may_take(self, size: int, below: float) -> bool:
        """A quick test, which `victims` may yet refute."""
        short = self.used + block_size(size, self.subfiles) - self.room
        if not 0 < short <= self.used:
            return short <= 0
        self._heap = self._heap or sorted((self._score(one), one) for one in self.sizes)
        return self._heap[0][0] < max(0, below)

    def victims(
        self, size: int, below: float, is_busy: Callable[[bytes], bool]
    ) -> list[bytes] | None:
        """The lowest stripes that make room for this size, if they all score below a bound."""
        if not self.may_take(size, below):
            return None
        short, heap = self.used + block_size(size, self.subfiles) - self.room, self._heap
        seen: dict[bytes, float] = {}
        found = []
        while short > 0 and heap and heap[0][0] < below:
            score, digest = heapq.heappop(heap)
            if digest not in self.sizes or digest in seen:
                continue
            if (present := self._score(digest)) != score:
                heapq.heappush(heap, (present, digest))
                continue
            seen[digest] = score
            if not is_busy(digest):
                found.append(digest)
                short -= block_size(self.sizes[digest], self.subfiles)
        for digest, score in seen.items():
            heapq.heappush(heap, (score, digest))
        return found if short <= 0 else None
