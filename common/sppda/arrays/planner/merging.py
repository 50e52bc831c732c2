"""Merging helpers: those in one bin hold the same rows, and so act as one larger helper."""

import heapq
from collections.abc import Callable, Iterator

from sppda.arrays.network import Profile, largest_first

Bins = list[list[int]]

_MAX_STEPS = 30_000


def loads(profile: Profile, bins: Bins) -> list[int]:
    return [sum(profile[helper] for helper in members) for members in bins]


def balanced(profile: Profile, count: int, *, refine: bool = True) -> Bins:
    """At most `count` bins of helpers, as even in users as we can make them, fullest first."""
    helpers = [helper for helper in largest_first(profile) if profile[helper]]
    if count >= len(helpers):
        return [[helper] for helper in helpers]
    bins: Bins = [[] for _ in range(count)]
    lightest = [(0, index) for index in range(count)]
    for helper in helpers:
        load, index = lightest[0]
        bins[index].append(helper)
        heapq.heapreplace(lightest, (load + profile[helper], index))
    if not refine or max(lightest)[0] - min(lightest)[0] <= 1:
        return _fullest_first(profile, bins)
    return improved(profile, bins, lambda sizes: sum(size * size for size in sizes))


def improved(profile: Profile, bins: Bins, cost: Callable[[list[int]], float]) -> Bins:
    """Move and swap helpers while that lowers the cost of the falling list of loads."""
    bins = [list(members) for members in bins]
    best = cost(sorted(loads(profile, bins), reverse=True))
    steps = _MAX_STEPS
    while steps > 0:
        sizes = loads(profile, bins)
        for source, target, helper, other in _exchanges(profile, bins):
            shift = profile[helper] - (0 if other is None else profile[other])
            trial = sizes.copy()
            trial[source] -= shift
            trial[target] += shift
            steps -= len(bins) + 10
            if steps <= 0:
                break
            if (value := cost(sorted(trial, reverse=True))) < best - 1e-6:
                best = value
                bins[source].remove(helper)
                bins[target].append(helper)
                if other is not None:
                    bins[target].remove(other)
                    bins[source].append(other)
                break
        else:
            break
    return _fullest_first(profile, bins)


def _exchanges(profile: Profile, bins: Bins) -> Iterator[tuple[int, int, int, int | None]]:
    """Each distinct way to move a helper to another bin, perhaps taking a smaller one back."""
    kinds = [{profile[helper]: helper for helper in members} for members in bins]
    for source, leaving in enumerate(kinds):
        for target in reversed(range(len(bins))):
            for size, helper in leaving.items() if source != target else ():
                yield source, target, helper, None
                for smaller, other in kinds[target].items():
                    if smaller < size:
                        yield source, target, helper, other


def _fullest_first(profile: Profile, bins: Bins) -> Bins:
    ranked = sorted(zip(loads(profile, bins), bins, strict=True), key=lambda pair: -pair[0])
    return [sorted(members) for load, members in ranked if load]
