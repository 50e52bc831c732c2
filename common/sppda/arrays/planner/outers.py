"""Which weighted arrays are worth rating for a budget.

Weights follow the helpers' users, or else the memories that they were given. Merging helpers and
rounding the weights trade rate for a smaller F, so a series of both is listed.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

from sppda.arrays.planner import merging
from sppda.arrays.planner.budget import UnevenBudget
from sppda.arrays.planner.weighted import Group, Outer, Window

T = TypeVar("T")

_MOST_GROUPS = 32
_MOST_COLUMNS = 512
_MOST_VALUES = 24
_FINE = 1000
"""Memories count in whole numbers of this part of the library."""


def outers(budget: UnevenBudget) -> Iterator[Outer]:
    profile, most = budget.profile, budget.max_subfiles
    shares = [_FINE * float(share) * (not budget.pooled) for share in budget.shares]
    helpers = sorted(
        filter(profile.__getitem__, range(len(profile))), key=lambda n: (-shares[n], -profile[n])
    )
    keys = [profile[n] if budget.pooled else shares[n] for n in helpers]
    steps = [n for n, (a, b) in enumerate(pairwise(keys), 1) if a != b]
    for cut in reversed(
        _thinned([len(helpers), *steps[::-1], 0], 64)
    ):  # first, the one of no stars
        yield Window(profile, tuple(helpers[:cut]), tuple(helpers[cut:])).alone()

    bases: list[Sequence[float]] = [profile]
    if not budget.pooled:  # at a large t, it is the odds of holding a row that follow the weight
        bases += [[1 + one for one in shares], [(1 + one) / (1.02 - one / _FINE) for one in shares]]
    few = 6 if len(helpers) <= 12 else 3
    if budget.pooled:
        windows = [(0, cut) for cut in steps[-1:]] + [(n, len(helpers)) for n in range(3)]
    else:
        cuts = [0, *_thinned(steps, few), len(helpers)]
        windows = [(a, b) for a in cuts for b in cuts if few > 3 or not a or b == cuts[-1]]
    for first, end in windows:
        if len(coded := helpers[first:end]) < 2:
            continue
        window = Window(profile, tuple(helpers[:first]), tuple(helpers[end:]))
        fine = 2 * few if len(windows) < 8 or len(coded) == len(helpers) else few
        for groups in _groupings(window, coded, fine, by_users=budget.pooled):
            found: set[tuple[int, ...]] = set()
            for basis in bases:
                join = sum if basis is profile else min
                found.update(_series([join(basis[n] for n in one) for one in groups], most, fine))
            for weights in sorted(found):
                yield from window.sets(groups, weights, most)
        for basis in bases[:2]:
            yield from _digits(window, coded, basis, most)


def _thinned(items: Sequence[T], most: int) -> list[T]:
    """The first and last, and others evenly between."""
    if len(items) <= most:
        return list(items)
    return [items[round(n * (len(items) - 1) / (most - 1))] for n in range(most)]


def _groupings(window: Window, helpers: list[int], fine: int, by_users: bool) -> list[list[Group]]:
    """Neighbours in the order merge. In a pool small helpers do too, as that wastes the least."""
    found: dict[tuple[Group, ...], None] = {}
    for count in _thinned(range(min(len(helpers), _MOST_GROUPS), 1, -1), fine):
        edges = [n * len(helpers) // count for n in range(count + 1)]
        found[tuple(tuple(helpers[a:b]) for a, b in pairwise(edges))] = None
        if by_users:
            found[tuple(_balanced(helpers, window.profile, count))] = None
    return list(map(list, found))


def _balanced(helpers: Sequence[int], basis: Sequence[float], count: int) -> list[Group]:
    bins = merging.balanced(tuple(round(basis[n]) for n in helpers), count, refine=False)
    return [tuple(helpers[n] for n in members) for members in bins]


def _series(values: Sequence[float], most: int, fine: int) -> list[tuple[int, ...]]:
    """The values divided by ever smaller units and rounded, from all 1 to the values themselves."""
    found: dict[tuple[int, ...], None] = {}
    for part in [*range(1, _MOST_VALUES + 1), max(values)]:
        unit = max(values) / part
        for bias in (0.999, 0.5):
            weights = tuple(max(1, int(value / unit + bias)) for value in values)
            if unit >= 1 and sum(weights) <= min(most, _MOST_COLUMNS):
                found[weights] = None
    listed = list(found)
    return listed[:fine] + _thinned(listed[fine:], fine)


def _digits(
    window: Window, helpers: list[int], basis: Sequence[float], most: int
) -> Iterator[Outer]:
    for depth in range(2, min(len(helpers), most.bit_length()) + 1):
        digits = _balanced(helpers, basis, depth)
        for q in range(2, _MOST_VALUES + 1):
            if q ** (depth - 1) <= most:
                yield window.digits([_apportioned(one, basis, q) for one in digits])


def _apportioned(helpers: Group, basis: Sequence[float], q: int) -> tuple[list[Group], list[int]]:
    """The groups of a digit, and how many of its q values each gets."""
    groups = _balanced(helpers, basis, q)
    values, weights = [sum(basis[n] for n in one) for one in groups], [1] * len(groups)
    for _ in range(q - len(groups)):
        weights[max(range(len(groups)), key=lambda n: values[n] / weights[n])] += 1
    return groups, weights
