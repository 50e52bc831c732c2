"""The cache policy: what the caches hold as the library, the demand and the hours change.

Shares of the library are the fixed case, in which every stripe is coded. With caches sized in
bytes, pinned stripes and those with given weights are placed. Any other stripe moves only as a
reader brings it across the link, which fills the caches for nothing. `admission` decides each move.

Stripes of files that have gone keep their place for the grace period, since a disk may be mounted
again, and are the first to make way. Stripes that a new version of their file replaced go at once.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product, takewhile

from sppda.coding.layout import Layout, Stripe, whole_key
from sppda.coding.plain import KEEP, KEEP_ALL, Peer
from sppda.wire.globs import covers
from sppda_server.caching import pins
from sppda_server.caching.admission import ON_ONE_PATH, PLACEMENT, Admission, Circumstances
from sppda_server.caching.costs import Split
from sppda_server.caching.demand import Overlap, Popularity
from sppda_server.caching.favourites import Favourites
from sppda_server.caching.forecast import may_have_weight
from sppda_server.caching.sizing import Sizing, Tier
from sppda_server.caching.state import ORIGIN_BYTES, CacheSettings, Phase, State, Tiers, cache_names
from sppda_server.library.snapshot import Change, Snapshot

log = logging.getLogger("sppda")

_RESTORING_SECONDS = 60
"""How long after the first inventory the others are waited for, where the state was lost."""

TierSizes = dict[str, dict[str, int]]
"""The library's stripes and bytes in each tier, as status tells them."""


class Policy:
    def __init__(self, settings: CacheSettings, state: State) -> None:
        array, sizing = state.seating.array, settings.sizing
        self.sizing, self.start = sizing, replace(state, tiers=Tiers())
        """`start` has the array, the members and the terms, which stay under one policy."""
        self.layout, self.split = Layout(array, state.stripe_size), Split(array, state.tiers.width)
        self.snapshot = Snapshot({}, state.stripe_size)
        room = sizing.smallest(array.profile) + sizing.private if sizing else 0
        scale = max(room, state.stripe_size // 16)
        self.popularity, self.overlap = Popularity(scale), Overlap(array.users, scale)
        self.favourites = Favourites(array.profile)
        sizes = (sizing or Sizing(0, 0)).sizes(array.profile)
        self.admission = Admission(self.layout, sizes, self.popularity, self.favourites)
        self.holdings = holdings = self.admission.holdings
        self.rows, self.pinned = holdings.rows, self.admission.pinned
        self.coded_cost, self.phase = state.tiers.coded_cost, state.phase
        self.requests = 0
        self.frozen = False
        """Another state is being made from this one, and would not know of further moves."""
        self.caches = {
            peer
            for site in holdings.sites
            for peer in (holdings.peers[n] for n in (site.helper, *site.users))
            if self.rows[peer] or self.capacity(peer)
        }
        """Those that hold anything."""
        self._unheard, self._restored_at = set(self.caches), math.inf
        self._grace, self._largest = settings.grace, 0
        self._replaced: list[bytes] = []
        """Stripes of files that have a new version."""
        self._pins = {pattern for own in (sizing.pins if sizing else ()) for pattern in own}
        self._may_have_weight = may_have_weight(sizing.weights if sizing else {})
        self.weighted_library = self.snapshot, 0
        """The library and its revision, as of the last change that a given weight may concern."""
        self._arranged_for: Split | None = None
        self._is_put_off = False
        """Whether some pin or weight may be waiting for the placement hours to make room."""
        self._restore(state.tiers)

    @property
    def changes(self) -> tuple[object, ...]:
        """This changes whenever the state does, but for its counts of requests."""
        return self.phase, self.split.width, self.holdings.changes if self.sizing else 0

    def needs(self, peer: Peer) -> bool:
        """Whether a node has to run. A helper that has no users, or holds nothing, need not."""
        return peer.role == "user" or peer in self.caches

    def capacity(self, peer: Peer) -> int | None:
        """The most that a cache may ever hold. Shares set no such limit."""
        if self.sizing and peer.role == "helper":
            return self.sizing.capacity(peer.number, self.layout.array.profile)
        return self.sizing.private if self.sizing else None

    def is_coded(self, digest: bytes) -> bool:
        return digest in self.holdings.coded.sizes

    @property
    def may_move(self) -> bool:
        return self.sizing is not None and not self.frozen and self.phase != Phase.RESTORING

    @property
    def is_weighted(self) -> bool:
        return bool(self.sizing and self.sizing.weights)

    @property
    def unpinned(self) -> Sizing:
        """The sizes, less what is pinned."""
        assert self.sizing
        if not any(one.stripes for one in self.pinned):
            return self.sizing
        sizes = zip(self.sizing.helpers(self.layout.array.profile), self.pinned, strict=True)
        left = tuple(max(0, size - one.used) for size, one in sizes)
        return replace(self.sizing, helper=left)

    def entries(self, peer: Peer) -> Iterator[tuple[bytes, int]]:
        """Each stripe that a cache is to hold, with KEEP or KEEP_ALL. The pinned ones are first."""
        holdings, cache = self.holdings, self.holdings.numbers[peer]
        pinned = self.pinned[cache].stripes if peer.role == "helper" else {}
        whole = sorted(holdings.whole[cache].sizes, key=lambda digest: digest not in pinned)
        yield from ((digest, KEEP_ALL) for digest in whole)
        if peer in self.caches and self.rows[peer]:
            yield from ((digest, KEEP) for digest in holdings.coded.sizes)

    def hot_bytes(self, peer: Peer) -> int:
        """Of the library as it is."""
        cache = self.holdings.numbers[peer]
        return self.holdings.whole[cache].bytes - self.holdings.gone_totals[cache, "whole"]

    def full_bytes(self, peer: Peer) -> int:
        """Of a cache that holds all that it should of the library as it is."""
        row = self.holdings.coded.row - self.holdings.gone_totals[Tier.CODED, "row"]
        return self.hot_bytes(peer) + self.rows[peer] * row

    def tier_sizes(self) -> TierSizes:
        totals = {"stripes": len(self.snapshot.placed), "bytes": self.snapshot.placed_bytes}
        users, helpers, coded = (
            {
                unit: self.holdings.totals[tier, unit] - self.holdings.gone_totals[tier, unit]
                for unit in totals
            }
            for tier in (Tier.IN_USERS, Tier.IN_HELPERS, Tier.CODED)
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
        holdings, popularity = self.holdings, self.popularity
        coded = [(*one, Tier.CODED) for one in holdings.coded.sizes.copy().items()]
        masks, width = holdings.hot.copy(), -(-len(holdings.peers) // 8)
        sizes = {digest: n for one in holdings.whole for digest, n in one.sizes.copy().items()}
        hot = [(one, sizes[one], masks[one].to_bytes(width)) for one in masks if one in sizes]
        learned = (popularity.dump(), popularity.totals(), self.overlap.dump())
        sites = self.start.seating.sites
        pinned = {site.name: [*one.stripes] for site, one in zip(sites, self.pinned, strict=True)}
        tiers = Tiers(
            self.split.width,
            self.coded_cost,
            coded,
            *learned,
            caches=cache_names(sites),
            hot=hot,
            favourites=self.favourites.dump(),
            pinned=pinned,
        )
        return replace(self.start, tiers=tiers, phase=self.phase)

    def follow(
        self, snapshot: Snapshot, now: float, change: Change | None = None, *, readable: bool = True
    ) -> Change:
        """The library has been looked at. Nothing expires while it cannot be read.

        Returns what is new to this policy, which is all of a snapshot that it has not seen.
        """
        holdings, is_new, change = self.holdings, snapshot is not self.snapshot, change or Change()
        if is_new:
            held = (*holdings.coded.sizes, *holdings.hot)
            went = list(dict.fromkeys(digest for digest in held if digest not in snapshot.placed))
            change, self.snapshot = snapshot.since(self.snapshot)._replace(went=went), snapshot
        self.popularity.files = max(1, len(snapshot.files))
        for name, before in change.before.items():
            if before and (entry := snapshot.files.get(name)) and before.stripes != entry.stripes:
                self._renew(snapshot.stripes_of(before), snapshot.stripes_of(entry))
        if not change.is_partial:  # or else they may yet turn up under another name
            replaced, self._replaced = self._replaced, []
            holdings.drop([one for one in replaced if one not in snapshot.placed])
        holdings.note_gone(change.went, change.came, now + self._grace)
        if is_new or any(map(self._may_have_weight, change.before)):
            self.weighted_library = snapshot, snapshot.revision
        if not self.sizing:
            self._code(change.came)
        elif is_new or any(covers(*one) for one in product(self._pins, change.before)):
            self._pin()
        expired = takewhile(lambda digest: holdings.gone[digest] <= now, holdings.gone)
        holdings.drop(list(expired) if readable else [])
        if now >= self._restored_at:
            self._end_restoring()
        return change

    def keep_hours(self, may_place: bool) -> None:
        """When the placement hours begin, room is made for what has waited for them."""
        self.admission.may_place = may_place
        if may_place and self._is_put_off and self.may_move:
            self._is_put_off, self._arranged_for = False, None
            self._pin()
            self.arrange(self.admission.weights)

    def limit(self, peer: Peer, unstored: Iterable[bytes], *, replaces: bool) -> None:
        """A cache's disk takes no more. It may be that one hot stripe still `replaces` another."""
        if self.sizing:
            holdings, cache = self.holdings, self.holdings.numbers[peer]
            holdings.oust(cache, unstored)
            holdings.limit(cache, holdings.whole[cache].used if replaces else 0)

    def lift_limit(self, peer: Peer) -> None:
        """Pins and weights get their room back at the next `keep_hours` that allows placement."""
        if (cache := self.holdings.numbers[peer]) in self.holdings.limits:
            self.holdings.limit(cache, None)
            self._is_put_off = True

    def adopt(self, peer: Peer, keys: Iterable[bytes], now: float) -> None:
        """Learn from a cache's inventory what this state does not know of.

        With shares, those are files that went while the server was away. With sizes, the entries
        are dropped unless they are all that is left of a lost state.
        """
        holdings, placed = self.holdings, self.snapshot.placed
        if not self.sizing and peer in self.caches:
            for key in [key for key in keys if key not in holdings]:
                holdings.gone[key] = now + self._grace
                holdings.set_coded(Stripe(key, 0), True)
        elif self.phase == Phase.RESTORING:
            cache = 1 << holdings.numbers[peer]
            for key in keys:  # each gets a count, or else one request would oust it
                if key in placed and not self.is_coded(key):
                    self.popularity.presume(key, 1)
                    holdings.set_coded(placed[key].stripe, True)
                elif (digest := whole_key(key)) in placed:
                    self.popularity.presume(digest, 3)
                    holdings.set_hot(placed[digest].stripe, holdings.hot.get(digest, 0) | cache)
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
            self.phase = Phase.IN_USE

    def count(self, user: Peer, digest: bytes) -> None:
        """A user has asked for a stripe, or read it from its caches."""
        if self.sizing and (location := self.snapshot.placed.get(digest)):
            self.requests += 1
            self.overlap.asked += (size := location.stripe.size)
            ageing = self.popularity.count(digest, size, not location.start)
            self.favourites.count(self.holdings.numbers[user], digest, ageing, not location.start)

    def offer(self, stripe: Stripe, now: Circumstances = ON_ONE_PATH) -> bool:
        """A reader is about to get this stripe. Says whether that changes what caches hold."""
        digest, admission, changes = stripe.digest, self.admission, self.holdings.changes
        if not self.may_move or digest not in self.snapshot.placed:
            return False
        if (self._is_put_off or self.holdings.limits) and not now.is_busy(digest):
            admission.by_pin(stripe, now)
            if digest in admission.weights:
                admission.by_weight(stripe, now)
        is_ranked = digest in admission.weights or (self.is_weighted and not self._arranged_for)
        if not is_ranked and self.holdings.changes == changes:
            admission.by_count(stripe, self.coded_cost, now)
        return self.holdings.changes != changes

    def divide(self, width: int) -> None:
        """Move the cut between coded and hot stripes."""
        assert self.sizing
        self.split = Split(self.split.array, width)
        self.holdings.resize(width, self.split.hot_rooms(self.sizing))
        if self._arranged_for or not self.is_weighted:  # else the lowest are not known yet
            self.holdings.shrink()

    def arrange(self, weights: Mapping[bytes, float]) -> None:
        """Rank the stripes that have weights. Only new ones may oust those of missing files."""
        admission, holdings = self.admission, self.holdings
        known = admission.weights if holdings.gone and self._arranged_for == self.split else {}
        admission.weights, self._arranged_for = weights, self.split
        holdings.shrink()
        self._is_put_off |= bool(weights) and not admission.may_place
        refused = math.inf  # a lighter stripe fares no better, unless it is smaller
        for digest in sorted(weights, key=lambda one: (-weights[one], -holdings.tier(one))):
            location = self.snapshot.placed.get(digest)
            if location and location.stripe.size < refused and digest not in known:
                admission.by_weight(location.stripe, PLACEMENT)
                if digest not in holdings and not admission.is_padding(location.stripe):
                    refused = location.stripe.size

    def _restore(self, tiers: Tiers) -> None:
        sites = self.start.seating.sites
        self.popularity.restore(tiers.counts, tiers.totals)
        self.overlap.restore(tiers.overlap)
        self.favourites.restore(*tiers.favourites, tiers.numbers(sites))
        for digest, size, tier in tiers.stripes:
            if tier == Tier.CODED:
                self.holdings.set_coded(Stripe(digest, size), True)
        for stripe, caches in tiers.hot_stripes(sites):
            self.holdings.set_hot(stripe, caches)
        sizes = self.sizing.helpers(self.layout.array.profile) if self.sizing else ()
        for n, patterns in enumerate(self.sizing.pins if self.sizing else ()):
            held = self.holdings.whole[n].sizes
            kept = tiers.pinned.get(sites[n].name, []) if patterns else []
            self.pinned[n] = pins.Pinned({one: held[one] for one in kept if one in held}, sizes[n])
        if self.sizing and self.phase != Phase.RESTORING:
            self.divide(tiers.width)  # the caches may have shrunk

    def _end_restoring(self) -> None:
        """The coded tier gets all the room that the hot stripes leave."""
        assert self.sizing
        self.phase, self._restored_at = Phase.IN_USE, math.inf
        self.divide(self.sizing.most_width(self.split.array, [n.used for n in self.holdings.whole]))
        self._pin()

    def _code(self, came: Sequence[bytes]) -> None:
        """What is kept of files that have gone may not outgrow the largest library so far."""
        coded = self.holdings.coded
        for stripe in (self.snapshot.placed[digest].stripe for digest in came):
            if coded.sizes.get(stripe.digest) != stripe.size:
                self.holdings.set_coded(stripe, True)
        present = coded.row - self.holdings.gone_totals[Tier.CODED, "row"]
        self._largest = max(self._largest, present)
        while self.holdings.gone and coded.row - present > self._largest:
            self.holdings.drop([next(iter(self.holdings.gone))])

    def _pin(self) -> None:
        assert self.sizing
        if not self._pins:
            return
        snapshot, array = self.snapshot, self.split.array
        for n, size in enumerate(self.sizing.helpers(array.profile)):
            names = pins.matching(self.sizing.pins[n], snapshot.names)
            held = self.pinned[n].stripes or self.holdings.whole[n].sizes
            found = pins.pinned(self.start.seating.sites[n].name, size, names, snapshot, held)
            if found.problem and not self.pinned[n].problem:
                log.warning("%s It keeps the pinned files that fit.", found.problem)
            self.pinned[n] = found
        self.holdings.reorder()
        if self.phase == Phase.RESTORING:
            return
        self._is_put_off |= not self.admission.may_place
        most = self.unpinned.most_width(array)
        if self.admission.may_place and self.split.width > most:
            self.divide(most)
        for digest in dict.fromkeys(digest for one in self.pinned for digest in one.stripes):
            self.admission.by_pin(snapshot.placed[digest].stripe, PLACEMENT)

    def _renew(self, old: list[Stripe], new: list[Stripe]) -> None:
        for n, stripe in enumerate(new if old else []):
            for counts in (self.popularity, self.favourites):
                counts.inherit(stripe.digest, old[min(n, len(old) - 1)].digest)
        self._replaced += [digest for digest, _ in old if digest in self.holdings]
