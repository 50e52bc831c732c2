"""When the cuts and the array change: only if the bytes saved will pay for those that move.

Demand is trusted to last as `Popularity.horizon` says. An operator who gives both the weights and
the active users vouches for some more.
"""

from typing import NamedTuple

import numpy as np

from sppda.coding.layout import DIGEST_BYTES
from sppda.wire.packing import pack_array
from sppda_server.library.snapshot import Snapshot
from sppda_server.tiers.costs import Costs, Rated
from sppda_server.tiers.crowd import Crowd, expected_crowd
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.forecast import (
    Forecast,
    from_counts,
    from_weights,
    stripe_weights,
    weigh,
)
from sppda_server.tiers.sizing import HOT, Tier

_LEAST_GAIN, _LEAST_LEARNED_GAIN = 0.02, 0.04
"""Shares of the present cost. Less may be the error of the forecast."""
_TRUST = 0.5
_VOUCHED_LIBRARIES = 8
_FIRST_REQUESTS, _LEAST_PAUSE = 48, 2000
"""Reviews come after half as many requests again, until they are this far apart, or two for each
stripe of the library."""
_MOST_DOUBT = 100_000
_MOST_GONE = 0.05
_NEVER = (0.0, 0.0)


class Verdict(NamedTuple):
    snapshot: Snapshot
    weights: dict[bytes, float]
    unmatched: list[bytes]
    crowd: Crowd
    rated: Rated | None
    """None if no demand is known."""
    planned: bool


class Reviews:
    def __init__(self, curator: Curator) -> None:
        self.last: Verdict | None = None
        self._curator = curator
        self._due_at, self._plan_at, self._gone = _FIRST_REQUESTS, 0, False

    @property
    def is_stale(self) -> bool:
        """Whether given weights have yet to be applied to the library as it is."""
        curator, last = self._curator, self.last
        changed = last is None or last.snapshot is not curator.snapshot
        return bool(curator.sizing.weights) and (changed or self._gone != bool(curator.gone))

    @property
    def is_due(self) -> bool:
        return self._curator.requests >= self._due_at or self.is_stale

    def review(self) -> Verdict:
        """May take seconds. It changes nothing, so it can run in a thread."""
        curator, last = self._curator, self.last
        snapshot, active = curator.snapshot, curator.sizing.active
        if last and last.snapshot is snapshot:
            weights, unmatched, crowd = last[1:4]
        else:
            files, unmatched = weigh(curator.sizing.weights, list(snapshot.files))
            weights, crowd = stripe_weights(snapshot, files), self._crowd(snapshot, files)
        if active is None:
            crowd = curator.overlap.crowd()
        elif not weights:
            score = curator.popularity.score
            crowd = self._crowd(
                snapshot,
                {n: score(one.stripes[:DIGEST_BYTES]) for n, one in snapshot.files.items()},
            )
        verdict = Verdict(snapshot, weights, unmatched, crowd, None, False)
        if forecast := self._forecast(snapshot, weights, crowd):
            return self._decide(verdict, forecast)
        return verdict

    def adopt(self, verdict: Verdict) -> None:
        curator, last = self._curator, self.last
        split, stale = curator.split, self.is_stale
        if verdict.rated:
            curator.coded_cost = max(0.01, verdict.rated.coded_cost)
            if verdict.rated.split != split:
                curator.divide(verdict.rated.split)
        if stale or curator.split != split:
            curator.arrange(verdict.weights)
        pause = max(_LEAST_PAUSE, 2 * len(verdict.snapshot.placed))
        self._due_at = curator.requests + max(_FIRST_REQUESTS, min(curator.requests // 2, pause))
        if last and verdict.planned and curator.split.array == split.array:
            self._plan_at = curator.requests + min(curator.requests, _MOST_DOUBT)
        self.last, self._gone = verdict, bool(curator.gone)

    def _crowd(self, snapshot: Snapshot, files: dict[bytes, float]) -> Crowd:
        sizes = np.array([snapshot.files[name].signature.size for name in files], float)
        users, active = sum(self._curator.profile), self._curator.sizing.active or 1
        return expected_crowd(active, users, sizes, np.array(list(files.values())))

    def _forecast(
        self, snapshot: Snapshot, weights: dict[bytes, float], crowd: Crowd
    ) -> Forecast | None:
        stripes, popularity = snapshot.placed, self._curator.popularity
        sizes = np.fromiter((one.stripe.size for one in stripes.values()), np.int64)
        if weights:
            return from_weights(sizes, np.array([weights.get(one, 0) for one in stripes]), crowd)
        records = popularity.records
        counts, squares = (
            np.array([records.get(one, _NEVER)[n] for one in stripes]) for n in (0, 1)
        )
        return from_counts(sizes, counts, squares, crowd, _TRUST) if counts.any() else None

    def _decide(self, verdict: Verdict, forecast: Forecast) -> Verdict:
        curator, horizon = self._curator, self._curator.popularity.horizon
        costs = Costs(forecast, curator.sizing, curator.profile)
        present = costs.rate(*curator.split)
        if vouched := bool(verdict.weights and curator.sizing.active):
            horizon += _VOUCHED_LIBRARIES * int(forecast.sizes[forecast.rates > 0].sum())
        if len(curator.gone) > _MOST_GONE * len(curator.tiers):  # a disk may be about to return
            return verdict._replace(rated=present)

        least = present.cost * (_LEAST_GAIN if vouched else _LEAST_LEARNED_GAIN)
        if not verdict.weights:  # as ranks shift, a stripe more or less happens to fit
            least += 2 * forecast.sizes.max() / forecast.sizes.sum() * present.cost
        if vouched and not curator.tiers:
            least = 0

        def profit(rated: Rated) -> float:
            gain = present.cost - rated.cost
            return gain * horizon - self._moved(rated) if gain > least else -1

        options = [costs.rate(curator.split.array)]
        overlaps = any(chance for chance, _ in forecast.crowd)
        may_plan = curator.requests >= self._plan_at or (vouched and self.is_stale)
        if may_plan and (
            overlaps or curator.split.width or curator.sizing.is_uneven(curator.profile)
        ):
            promise = costs.promise(*options[0].split) + present.cost - options[0].cost
            hot = sum(curator.shelves[tier].bytes for tier in HOT)
            worth = promise * horizon > curator.shelves[Tier.CODED].bytes + hot / 2
            fresh = vouched and self.last is None
            if fresh or (worth and promise > least):
                options.append(costs.best())
                verdict = verdict._replace(planned=True)
        best = max(options, key=profit)
        return verdict._replace(rated=best if profit(best) > 0 else present)

    def _moved(self, rated: Rated) -> float:
        """The bytes that would have to cross the link again."""
        curator, (array, width) = self._curator, rated.split
        rooms = zip(HOT, rated.split.hot_room(curator.sizing), strict=True)
        moved = sum(max(0, curator.shelves[tier].used - room) for tier, room in rooms)
        coded = curator.shelves[Tier.CODED]
        if array == curator.split.array:
            return moved + array.subfiles * max(0, coded.used - width)
        nodes = array.users + len(array.profile) + 1
        return moved + coded.bytes + nodes * len(pack_array(array)[1])
