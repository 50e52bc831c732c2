"""How the requests for each stripe divide among the sites, and among the users of a site.

A stripe with few requests is taken to divide as all demand does, and one with many by its own
counts. How soon its own counts take over depends on how much the sites have been seen to differ.
This is the Dirichlet-multinomial estimate, with its one parameter found by the method of moments.
So sites that are alike learn from each other's requests, and sites that differ do not.

Caches are numbered as by `peers_of`: the helpers from 0, and then the users.
"""

import math
from array import array
from collections.abc import Mapping, Sequence

import numpy as np

from sppda.arrays.network import Profile
from sppda.arrays.planner.budget import Counts, Reals

_ALL = -1
"""Where a record has the sum of its counts."""
_PRIOR_REQUESTS = 4
"""Each user is taken to have made so many, so that a quiet one has a share too."""
_DOUBT = 3
"""Caches differ only by as much as exceeds so many standard errors."""
_ALIKE = 1e12
_MOST_UNIT = 1e6
_MOST_COMPARED, _QUANTILES = 8, 48

Worth = tuple[Reals, Reals]
"""Rooms for a cache's own favourites, and those in which common ones would get as many hits."""


class Favourites:
    def __init__(self, profile: Profile) -> None:
        helpers = len(profile)
        self.parents = [_ALL] * helpers + [n for n in range(helpers) for _ in range(profile[n])]
        self.records: dict[bytes, array[float]] = {}
        """By digest, a count for each cache."""
        self._helpers, self._unit = helpers, 1.0
        self._prior = [*profile, *[1] * sum(profile), sum(profile)]
        self._none = array("f", [0] * len(self._prior))
        self._totals = [0.0] * len(self._prior)
        self._moments = [0.0] * 6
        """For sites, and then for users: how much more often than by chance a request came from
        the cache of the earlier ones, the most that this could be, and its variance."""
        self.estimate()

    @property
    def differ(self) -> bool:
        return min(self._weights) < _ALIKE

    def count(self, user: int, digest: bytes, ageing: float, is_evidence: bool) -> None:
        """All earlier requests are worth `ageing` times less from now on."""
        self._unit = unit = self._unit * ageing
        if (record := self.records.get(digest)) is None:
            record = self.records[digest] = self._none[:]
        site, totals, moments = self.parents[user], self._totals, self._moments
        for at, cache, parent in ((0, site, _ALL), (3, user, site)) if is_evidence else ():
            if record[parent] > 0:
                share = totals[cache] / totals[parent] if totals[parent] else 1
                excess = (record[cache] / record[parent] - share) * unit
                moments[at] += excess
                moments[at + 1] += (1 - share) * unit
                moments[at + 2] += excess * excess
        for cache in (user, site, _ALL):
            record[cache] += unit
            totals[cache] += unit
        if unit > _MOST_UNIT:
            self.restore(*self.dump(), range(len(self.parents)))

    def estimate(self) -> None:
        """Between two calls, a stripe's parts change only with its own requests."""
        counts = [
            total / self._unit + _PRIOR_REQUESTS * users
            for total, users in zip(self._totals, self._prior, strict=True)
        ]
        self._shares = [counts[n] / (counts[up] or 1) for n, up in enumerate(self.parents)]
        weights = [self._weight(*self._moments[at : at + 3]) for at in (0, 3)]
        self._weights = [weights[parent != _ALL] for parent in self.parents]
        """What the common shares count for, beside a stripe's own counts."""

    def part(self, cache: int, digest: bytes) -> float:
        """The share of a stripe's future requests that will come from a cache's users."""
        record, part = self.records.get(digest, self._none), 1.0
        while cache != _ALL:
            weight, parent = self._weights[cache], self.parents[cache]
            part *= (weight * self._shares[cache] + record[cache]) / (weight + record[parent])
            cache = parent
        return part

    def split(self, digest: bytes) -> tuple[list[float], list[float]]:
        """Each cache's `part`, and by how much one request moves its expected requests."""
        record, parts, steps = self.records.get(digest, self._none), list[float](), list[float]()
        for cache, (parent, weight, share) in enumerate(
            zip(self.parents, self._weights, self._shares, strict=True)
        ):
            common, whole = weight * share, weight + record[parent]
            part, step = (common + record[cache]) / whole, (common + record[parent]) / whole
            parts.append(part if parent == _ALL else part * parts[parent])
            steps.append(step if parent == _ALL else step * steps[parent])
        return parts, steps

    def inherit(self, digest: bytes, forebear: bytes) -> None:
        if (record := self.records.get(forebear)) and digest not in self.records:
            self.records[digest] = record[:]

    def worth(self, sizes: Mapping[bytes, int]) -> tuple[Worth, Worth] | None:
        """Of a user's room, and of a helper's. None while the caches are alike.

        Each request is ranked as its stripe would have been without it, once by the cache's own
        estimate and once by all requests. The two rankings are then matched by their quantiles.
        """
        if not (self.differ and (digests := [one for one in list(self.records) if one in sizes])):
            return None
        counts, lengths = self._table(digests), np.array([sizes[one] for one in digests])
        busiest = np.argsort(self._totals[:_ALL])[::-1]
        users, helpers = busiest[busiest >= self._helpers], busiest[busiest < self._helpers]
        return self._worth(counts, lengths, users), self._worth(counts, lengths, helpers)

    def dump(self) -> tuple[list[bytes], bytes, list[float]]:
        """Digests, their records as little-endian floats, and the moments. In requests."""
        digests, unit = list(self.records), self._unit
        counts = self._table(digests)
        kept = counts[:, _ALL] > 1e-3
        moments = [one / unit ** (1 + (n % 3 == 2)) for n, one in enumerate(self._moments)]
        digests = [digest for digest, is_kept in zip(digests, kept, strict=True) if is_kept]
        return digests, counts[kept].astype("<f4").tobytes(), moments

    def restore(
        self, digests: list[bytes], counts: bytes, moments: list[float], now: Sequence[int | None]
    ) -> None:
        """`now` has the present number of each cache of the dump, unless that has left."""
        old = np.frombuffer(counts, "<f4").reshape(len(digests), len(now) + 1)
        new = np.zeros((len(digests), len(self._none)), np.float32)
        for column, user in enumerate(now):
            if user is not None and user >= self._helpers:
                new[:, [user, self.parents[user], _ALL]] += old[:, column, None]
        self.records = {
            one: array("f", row.tobytes()) for one, row in zip(digests, new, strict=True)
        }
        self._unit, self._totals = 1.0, new.sum(axis=0, dtype=float).tolist()
        self._moments = moments or [0.0] * 6
        self.estimate()

    def _weight(self, excess: float, most: float, variance: float) -> float:
        correlation = (excess - _DOUBT * math.sqrt(variance)) / most if most else 0
        return self._unit * max(0.02, 1 / correlation - 1) if correlation > 1e-3 else _ALIKE

    def _table(self, digests: list[bytes]) -> Reals:
        joined = b"".join([self.records.get(one, self._none).tobytes() for one in digests])
        table: Reals = np.frombuffer(joined, np.float32).reshape(-1, len(self._none)).astype(float)
        return table / self._unit

    def _worth(self, counts: Reals, sizes: Counts, caches: Counts) -> Worth:
        own, common, asked = [], [], []
        for cache in caches[:_MOST_COMPARED].tolist():
            one = np.minimum(counts[:, cache], 1)
            scores = [self._rates(cache, counts, less) for less in (0 * one, one)]
            own.append(_ranks(sizes, *scores)[one > 0])
            common.append(_ranks(sizes, counts[:, _ALL], counts[:, _ALL] - one)[one > 0])
            asked.append((counts[:, cache] * sizes)[one > 0])
        weights, steps = np.concatenate(asked), np.linspace(0, 1, _QUANTILES + 1)[1:]
        if not weights.any():
            return np.zeros(1), np.zeros(1)
        rooms, alike = (
            np.quantile(np.concatenate(ranks), steps, weights=weights, method="inverted_cdf")
            for ranks in (own, common)
        )
        return np.append(0.0, rooms), np.append(0.0, np.maximum(rooms, alike))

    def _rates(self, cache: int, counts: Reals, less: Reals) -> Reals:
        """As by `part`, for all stripes, with so many fewer of this cache's requests."""
        rates = counts[:, _ALL] - less
        while cache != _ALL:
            weight, parent = self._weights[cache] / self._unit, self.parents[cache]
            own, all_ = counts[:, cache] - less, counts[:, parent] - less
            rates, cache = rates * (weight * self._shares[cache] + own) / (weight + all_), parent
        return rates


def _ranks(sizes: Counts, scores: Reals, without: Reals) -> Reals:
    """The bytes of the stripes that score at least what each does `without` one request."""
    order = np.argsort(-scores)
    ends = np.searchsorted(-scores[order], -without, side="right")
    ranks: Reals = np.cumsum(sizes[order], dtype=float)[np.maximum(ends, 1) - 1]
    return ranks
