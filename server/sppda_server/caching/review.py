"""When the cuts and the array change: only if the bytes saved will pay for those that move.

Demand is trusted to last as `Popularity.horizon` says. An operator who gives both the weights and
the active users vouches for some more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sppda.coding.layout import DIGEST_BYTES
from sppda.wire.packing import pack_array
from sppda_server.caching.costs import Costs, Rated, Split
from sppda_server.caching.demand import Concurrency
from sppda_server.caching.forecast import (
    Forecast,
    expected_concurrency,
    from_counts,
    from_weights,
    stripe_weights,
    weigh,
)
from sppda_server.caching.policy import Policy
from sppda_server.caching.sizing import Sizing
from sppda_server.caching.state import Phase
from sppda_server.library.snapshot import Snapshot

_LEAST_GAIN, _LEAST_LEARNED_GAIN = 0.02, 0.04
"""Shares of the present cost. Less may be the error of the forecast."""
_DOUBT_OF_SITES = 2
"""Where sites differ, the forecast is rougher. A larger coded tier then has to promise more."""
_TRUST = 0.5
_VOUCHED_LIBRARIES = 8
_FIRST_REQUESTS, _LEAST_PAUSE = 48, 2000
"""Reviews come after half as many requests again, until they are this far apart, or two for each
stripe of the library."""
_MOST_DOUBT = 100_000
_MOST_GONE = 0.05
_NEVER = (0.0, 0.0)


class Verdict(NamedTuple):
    library: tuple[Snapshot, int]
    """The policy's `weighted_library`."""
    weights: dict[bytes, float]
    unmatched: list[bytes]
    concurrency: Concurrency
    rated: Rated | None
    """None if no demand is known."""
    planned: bool
    in_hours: bool
    """Whether it was reached in the placement hours."""


class Reviews:
    def __init__(self, policy: Policy) -> None:
        self.last: Verdict | None = None
        self._policy = policy
        self._due_at, self._plan_at, self._gone = _FIRST_REQUESTS, 0, False

    @property
    def is_stale(self) -> bool:
        """Whether given weights have yet to be applied to the library as it is."""
        policy, last = self._policy, self.last
        return policy.is_weighted and (
            last is None
            or last.library != policy.weighted_library
            or self._gone != bool(policy.holdings.gone)
            or (policy.admission.may_place and not last.in_hours)
        )

    @property
    def is_due(self) -> bool:
        return self._policy.may_move and (self._policy.requests >= self._due_at or self.is_stale)

    @property
    def _sizing(self) -> Sizing:
        return self._policy.unpinned

    def review(self) -> Verdict:
        """May take seconds. It changes nothing, so it can run in a thread."""
        policy, last = self._policy, self.last
        library, active = policy.weighted_library, self._sizing.active
        snapshot = policy.snapshot.frozen()
        if last and last.library == library:
            weights, unmatched, concurrency = last[1:4]
        else:
            sizes = [entry.signature.size for entry in snapshot.files.values()]
            files, unmatched = weigh(self._sizing.weights, list(snapshot.files), sizes)
            weights, concurrency = (
                stripe_weights(snapshot, files),
                self._concurrency(snapshot, files),
            )
        if active is None:
            concurrency = policy.overlap.concurrency()
        elif not weights:
            score = policy.popularity.score
            concurrency = self._concurrency(
                snapshot,
                {n: score(one.stripes[:DIGEST_BYTES]) for n, one in snapshot.files.items()},
            )
        verdict = Verdict(
            library, weights, unmatched, concurrency, None, False, policy.admission.may_place
        )
        if forecast := self._forecast(snapshot, weights, concurrency):
            return self._decide(verdict, forecast)
        return verdict

    def other_split(self, verdict: Verdict) -> Split | None:
        """If the verdict calls for another array. Adopt it then under the policy for that one."""
        rated = verdict.rated
        return rated.split if rated and rated.split.array != self._policy.split.array else None

    def adopt(self, verdict: Verdict, policy: Policy) -> None:
        last, split, stale = self.last, self._policy.split, self.is_stale
        policy.requests, self._policy = self._policy.requests, policy
        if verdict.rated and verdict.rated.split.array == policy.split.array:
            policy.coded_cost = max(0.01, verdict.rated.coded_cost)
            if verdict.rated.split != policy.split:
                policy.divide(verdict.rated.split.width)
        if stale or policy.split != split:
            policy.arrange(verdict.weights)
        pause = max(_LEAST_PAUSE, 2 * len(policy.snapshot.placed))
        self._due_at = policy.requests + max(_FIRST_REQUESTS, min(policy.requests // 2, pause))
        if last and verdict.planned and policy.split.array == split.array:
            self._plan_at = policy.requests + min(policy.requests, _MOST_DOUBT)
        self.last, self._gone = verdict, bool(policy.holdings.gone)

    def _concurrency(self, snapshot: Snapshot, files: dict[bytes, float]) -> Concurrency:
        sizes = np.array([snapshot.files[name].signature.size for name in files], float)
        users, active = sum(self._policy.layout.array.profile), self._sizing.active or 1
        return expected_concurrency(active, users, sizes, np.array(list(files.values())))

    def _forecast(
        self, snapshot: Snapshot, weights: dict[bytes, float], concurrency: Concurrency
    ) -> Forecast | None:
        stripes, popularity = snapshot.placed, self._policy.popularity
        sizes = np.fromiter((one.stripe.size for one in stripes.values()), np.int64)
        if weights:
            return from_weights(
                sizes, np.array([weights.get(one, 0) for one in stripes]), concurrency
            )
        records = popularity.records
        counts, squares = (
            np.array([records.get(one, _NEVER)[n] for one in stripes]) for n in (0, 1)
        )
        if not counts.any():
            return None
        worth = self._policy.favourites.worth(dict(zip(stripes, sizes.tolist(), strict=True)))
        return from_counts(sizes, counts, squares, concurrency, _TRUST)._replace(worth=worth)

    def _decide(self, verdict: Verdict, forecast: Forecast) -> Verdict:
        policy, horizon = self._policy, self._policy.popularity.horizon
        costs = Costs(forecast, self._sizing, policy.layout.array.profile)
        present = costs.rate(*policy.split)
        if vouched := bool(verdict.weights and self._sizing.active):
            horizon += _VOUCHED_LIBRARIES * int(forecast.sizes[forecast.rates > 0].sum())
        holdings = policy.holdings
        held = len(holdings.coded.sizes) + len(holdings.hot)
        if len(policy.holdings.gone) > _MOST_GONE * held:  # a disk may be about to return
            return verdict._replace(rated=present)
        if verdict.weights and not verdict.in_hours and policy.phase != Phase.NEW:
            return verdict._replace(rated=present)  # what would be dropped could not be replaced

        least = present.cost * (_LEAST_GAIN if vouched else _LEAST_LEARNED_GAIN)
        if not verdict.weights:  # as ranks shift, a stripe more or less happens to fit
            least += 2 * forecast.sizes.max() / forecast.sizes.sum() * present.cost
        if vouched and not (holdings.coded.sizes or self._hot_bytes()):
            least = 0

        def profit(rated: Rated) -> float:
            gain = present.cost - rated.cost
            if forecast.worth and rated.split.coded_room > present.split.coded_room:
                gain /= _DOUBT_OF_SITES
            return gain * horizon - self._moved(rated) if gain > least else -1

        options = [costs.rate(policy.split.array)]
        overlaps = any(chance for chance, _ in forecast.concurrency)
        may_plan = policy.requests >= self._plan_at or (vouched and self.is_stale)
        if may_plan and (overlaps or policy.split.width or self._sizing.pooled):
            promise = costs.promise(*options[0].split) + present.cost - options[0].cost
            worth = promise * horizon > holdings.coded.bytes + self._hot_bytes() / 2
            fresh = vouched and self.last is None
            if fresh or (worth and promise > least):
                options.append(costs.best())
                verdict = verdict._replace(planned=True)
        best = max(options, key=profit)
        return verdict._replace(rated=best if profit(best) > 0 else present)

    def _moved(self, rated: Rated) -> float:
        """The bytes that would have to cross the link again."""
        policy, (array, width) = self._policy, rated.split
        moved, coded = self._hot_bytes(rated.split.hot_rooms(self._sizing)), policy.holdings.coded
        if array == policy.split.array:
            return moved + array.subfiles * max(0, coded.used - width)
        nodes = array.users + len(array.profile) + 1
        return moved + coded.bytes + nodes * len(pack_array(array)[1])

    def _hot_bytes(self, rooms: Sequence[int] = ()) -> int:
        """What is hot beyond these rooms, and not pinned: in the fullest helper and user."""
        policy, helpers = self._policy, len(self._policy.pinned)
        over = [one.used for one in policy.holdings.whole]
        for cache, pinned in enumerate(policy.pinned):
            over[cache] -= pinned.used
        for cache, room in enumerate(rooms):
            over[cache] -= room
        return max(0, *over[:helpers]) + max(0, *over[helpers:])
