"""Whether a stripe comes into a cache, and which stripes make way for it.

A pin outranks any given weight, and a weight any count of requests. A stripe that goes by its
count is judged at each site by the requests that the site's own users are expected to make. It
displaces others only if those beat theirs by more than chance would, and by what the move costs.
Outside the placement hours, and in a cache whose disk is full, a stripe displaces others only where
a reader is bringing it.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from sppda.coding.layout import Layout, Stripe
from sppda.coding.plain import Peer
from sppda_server.caching import pins
from sppda_server.caching.demand import Popularity
from sppda_server.caching.favourites import Favourites
from sppda_server.caching.holdings import Holdings, Keeper

_GIVEN, _PINNED = 1e150, 1e300
_CLEARLY = 0.95
"""A weight displaces those below this share of itself."""
_MOVE_BYTES = 80
"""What a move costs in headers, for each node: to take one stripe, and to drop another."""
_MANIFEST_BYTES = 120
"""What a hot stripe may add to that, if it makes its file whole."""
_LEAST_ERA, _ERAS = 32, 4
"""The favourites are estimated anew after so many offers, or this often while as many come as
there are hot entries. Each time, all of those have to be sorted again."""

_Victims = dict[int, list[bytes]]
"""What each of some caches would drop, to take a stripe whole."""


class Circumstances:
    """What delivery knows of the cost of a move. These answers hold while nothing is sent."""

    def is_busy(self, digest: bytes) -> bool:
        """Whether a round that is under way relies on this stripe's entries."""
        return False

    def reaches(self, cache: Peer) -> bool:
        """Whether the stripe passes this cache anyway, on the way to its reader."""
        return True

    def copies(self, keepers: Collection[Keeper]) -> int:
        """How many more copies it takes to reach those of these caches that are on other paths."""
        return 0


class _Placement(Circumstances):
    """No reader is bringing the stripe."""

    def reaches(self, cache: Peer) -> bool:
        return False

    def copies(self, keepers: Collection[Keeper]) -> int:
        return 1


ON_ONE_PATH, PLACEMENT = Circumstances(), _Placement()


class Admission:
    def __init__(
        self, layout: Layout, sizes: Sequence[int], popularity: Popularity, favourites: Favourites
    ) -> None:
        array = layout.array
        self.holdings = Holdings(layout, sizes, self._score_hot, self._score_coded)
        self.weights: Mapping[bytes, float] = {}
        self.pinned = [pins.NOTHING] * len(array.profile)
        self.may_place = True
        """Whether these are the placement hours."""
        self._layout, self._popularity, self._favourites = layout, popularity, favourites
        self._missing_rows = array.subfiles - sum(array.stars_by_user) / array.users
        self._era = self._offers_left = 0

    def by_pin(self, stripe: Stripe, now: Circumstances) -> None:
        held, victims = self.holdings.hot.get(stripe.digest, 0), _Victims()
        for helper, pinned in enumerate(self.pinned):
            if stripe.digest in pinned.stripes and not held >> helper & 1:
                victims |= self._room_in([helper], stripe, _PINNED, now)
        self._take(stripe, victims, now)

    def by_weight(self, stripe: Stripe, now: Circumstances) -> None:
        """With a site's users, else at its helper, else in the coded tier."""
        holdings, victims = self.holdings, _Victims()
        below = _CLEARLY * _GIVEN * self.weights[stripe.digest]
        held = holdings.hot.get(stripe.digest, 0)
        for helper, users in holdings.sites:
            if lacking := [user for user in users if not held & holdings.near[user]]:
                able = [user for user in lacking if user not in holdings.limits]
                found = self._room_in(able or lacking, stripe, below, now)
                victims |= found or self._room_in([helper], stripe, below, now)
        self._take(stripe, victims, now)
        if now is PLACEMENT or not victims:  # a cache takes only one entry from a reader's rounds
            self._code(stripe, below, now)

    def by_count(self, stripe: Stripe, coded_cost: float, now: Circumstances) -> None:
        """A coded byte costs the link `coded_cost`."""
        holdings, (digest, size) = self.holdings, stripe
        self._keep_order()
        unit, is_coded = self._popularity.unit, digest in holdings.coded.sizes
        count = self._popularity.score(digest) / unit
        victims = self._bids(stripe, count, 1 / coded_cost - 1 if holdings.coded.room else 0, now)
        if victims and not (is_coded and now.is_busy(digest)):
            self._take(stripe, victims, now)
        elif not is_coded and holdings.coded.room:
            count *= self._share_without(digest)
            lead = count - _MOVE_BYTES * len(holdings.row_keepers) / size
            if lead > 0 and (lead := lead - now.copies(holdings.row_keepers)) > 0:
                self._code(stripe, max(0, lead - _chance(count)) * unit, now)

    def is_padding(self, stripe: Stripe) -> bool:
        """Whether a stripe is so short that it would cost more coded than cold."""
        return self._missing_rows * self._layout.width(stripe) > stripe.size

    def _keep_order(self) -> None:
        """Scores fall when an era of the counts ends, and when the favourites are estimated."""
        self._offers_left -= 1
        if self._offers_left < 0 or self._era != self._popularity.era:
            entries = sum([len(one.sizes) for one in self.holdings.whole])
            self._era, self._offers_left = self._popularity.era, max(_LEAST_ERA, entries // _ERAS)
            self._favourites.estimate()
            self.holdings.reorder()

    def _bids(self, stripe: Stripe, count: float, refill: float, now: Circumstances) -> _Victims:
        """At each site the helper takes the stripe, or some users do: whichever gains more.

        A coded stripe has to cross whole to rise, and so has a hot one that falls. Each of those
        costs as much as `refill` hits save.
        """
        holdings, unit, (digest, size) = self.holdings, self._popularity.unit, stripe
        whole, held = holdings.whole, holdings.hot.get(digest, 0)
        parts, steps = self._favourites.split(digest)
        headers = (_MOVE_BYTES + _MANIFEST_BYTES) / size
        rise = refill * (digest in holdings.coded.sizes)

        def bid(cache: int, rate: float) -> tuple[float, _Victims]:
            step = steps[cache]
            if (lead := rate - headers - step * rise) <= 0:
                return 0, {}
            margin = step * (_chance(rate / step) + refill)
            if (price := whole[cache].price(size)) >= 0 and price >= (lead - margin) * unit:
                return 0, {}  # as for most stripes, so the rest need not be worked out
            lead -= not now.reaches(holdings.peers[cache])
            below = max(0, lead - margin) * unit
            if lead <= 0 or not (found := self._room_in([cache], stripe, below, now)):
                return 0, {}
            return lead - max([0, *(self._score_hot(cache, n) for n in found[cache])]) / unit, found

        victims = _Victims()
        for helper, users in holdings.sites:
            if held >> helper & 1:
                continue
            rate, gains, by_users = count * parts[helper], 0.0, _Victims()
            for user in users:
                if held >> user & 1:  # the helper's copy would only free its room for another
                    rate -= max(0, count * parts[user] - max(0, whole[user].price(size)) / unit)
                elif whole[user].room:
                    gain, found = bid(user, count * parts[user])
                    gains += gain
                    by_users |= found
            gain, found = bid(helper, rate)
            # With equal hits the users take it, which leaves the helper's room for any stripe.
            is_better = not by_users or gain > gains + len(users) * headers
            victims |= found if found and is_better else by_users
        return victims

    def _room_in(
        self, caches: Iterable[int], stripe: Stripe, below: float, now: Circumstances
    ) -> _Victims:
        """Nothing, unless each of these caches can take the stripe for others below a score."""
        holdings, victims = self.holdings, _Victims()
        for cache in caches:
            may_place = self.may_place and cache not in holdings.limits
            may_oust = may_place or now.reaches(holdings.peers[cache])
            found = holdings.whole[cache].victims(stripe.size, below * may_oust, now.is_busy)
            if found is None:
                return {}
            victims[cache] = found
        return victims

    def _take(self, stripe: Stripe, victims: _Victims, now: Circumstances) -> None:
        """What a helper holds, its users need not. What is hot for all need not be coded."""
        if not victims:
            return
        holdings, digest = self.holdings, stripe.digest
        for cache, digests in victims.items():
            holdings.oust(cache, digests)
        caches = holdings.hot.get(digest, 0) | sum(1 << cache for cache in victims)
        comes_now = self.may_place or all(now.reaches(holdings.peers[n]) for n in victims)
        for helper, users in holdings.sites if comes_now else ():
            if helper in victims:
                caches &= ~((1 << users.stop) - (1 << users.start))
        holdings.set_hot(stripe, caches)
        if digest in holdings.coded.sizes:
            holdings.coded.rescore(digest)
            if comes_now and not holdings.without(digest):
                holdings.uncode([digest])

    def _code(self, stripe: Stripe, below: float, now: Circumstances) -> None:
        holdings, digest = self.holdings, stripe.digest
        if digest in holdings.coded.sizes or not holdings.coded.room or self.is_padding(stripe):
            return
        if digest in holdings.hot and not holdings.without(digest):
            return
        may_oust = self.may_place or not now.copies(holdings.row_keepers)
        victims = holdings.coded.victims(stripe.size, below * may_oust, now.is_busy)
        if victims is not None:
            holdings.uncode(victims)
            holdings.set_coded(stripe, True)

    def _score_hot(self, cache: int, digest: bytes) -> float:
        if digest in self.holdings.gone:
            return -1
        if (helper := self._favourites.parents[cache]) < 0:
            if digest in self.pinned[cache].stripes:
                return _PINNED
        elif self.holdings.hot.get(digest, 0) >> helper & 1:
            return 0
        if weight := self.weights.get(digest):
            return _GIVEN * weight
        return self._popularity.score(digest) * self._favourites.part(cache, digest)

    def _score_coded(self, digest: bytes) -> float:
        if digest in self.holdings.gone:
            return -1
        share = self._share_without(digest)
        if share and (weight := self.weights.get(digest)):
            return _GIVEN * weight
        return self._popularity.score(digest) * share

    def _share_without(self, digest: bytes) -> float:
        """Of a stripe's requests, those of the users for whom it is not hot."""
        if digest not in self.holdings.hot:
            return 1
        return sum([self._favourites.part(user, digest) for user in self.holdings.without(digest)])


def _chance(count: float) -> float:
    """By how much one count may exceed an equal one by luck."""
    return 0.5 * math.sqrt(count) + 0.25
