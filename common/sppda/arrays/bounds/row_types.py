"""A lower bound on the rate of every array, by a linear programme over the types of rows.

A row's type says for each helper that it holds the row, or else how many of its users do. Any
order of the users bounds S from below (see `placement_bound`). Averaged over all relabellings of
like helpers and of each helper's users, that bound is linear in the shares of the types, and so
are the memories. So the least, over all shares, of the largest of these bounds is a linear
programme. We solve it for some orders, add the order that its solution suits worst, and repeat.

The result is never read from the solver. Any weights on the orders and prices on the memories give
a true bound, by weak duality, and that of the solver's is worked out again in fractions.
"""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache, reduce
from itertools import combinations_with_replacement
from math import comb, floor, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppda.arrays.network import Profile, in_use
from sppda.arrays.simplex import Reals, sift

Numbers = NDArray[Any]
"""Floats, or fractions."""
Order = tuple[tuple[int, int], ...]
"""In each step, every helper of one kind in turn gives so many more of its users."""

_MOST_TYPES, _MOST_KIND_WORK, _MOST_USERS = 160_000, 10**8, 128
_MOST_WORK, _MOST_ORDERS = 4 * 10**9, 60
_MOST_EXACT_WORK = 150_000
_FINEST = 10**6
_DOUBT = 1e-9
"""Far above the relative error of a sum of products of a few thousand positive floats."""


class _Kind(NamedTuple):
    """Helpers that can swap places. A helper's state is its users with the row, or users + 1."""

    users: int
    memory: Fraction
    helpers: int

    @property
    def types(self) -> int:
        return comb(self.users + 1 + self.helpers, self.helpers)


class _Rows:
    """Some types. `states[k][picks[k]]` are the states of the helpers of kind k in each."""

    def __init__(
        self, kinds: Sequence[_Kind], states: list[Numbers], picks: Numbers, exact: bool = False
    ) -> None:
        self._kinds, self._states, self._picks = kinds, states, picks
        self._one = np.array(Fraction(1) if exact else 1.0)
        self._lacks = [_lacking(kind.users, exact) for kind in kinds]
        self.step_work = len(kinds) + max(kind.helpers for kind in kinds) ** 2 // 2
        self.none = cache(self._none)
        self.gain = cache(self._gain)

    def some(self, types: Numbers, exact: bool = False) -> "_Rows":
        found = [np.unique(one[types], return_inverse=True) for one in self._picks]
        states = [own[used] for own, (used, _) in zip(self._states, found, strict=True)]
        return _Rows(self._kinds, states, np.array([picks for _, picks in found]), exact)

    def _none(self, k: int, taken: int) -> Numbers:
        """The chance that so many users of each helper of a kind all lack the row."""
        return np.asarray(self._lacks[k][taken][self._states[k]].prod(axis=1))

    def _gain(self, k: int, taken: int, more: int) -> Numbers:
        """That chance, summed over the prefixes that one step adds."""
        lacks, helpers = self._lacks[k], self._kinds[k].helpers
        tables = lacks[taken], lacks[taken + more], lacks[taken + 1 : taken + more + 1].sum(axis=0)
        # By how many helpers have had their turn: with none in its turn, and with one.
        idle, busy = np.zeros((2, helpers + 1, len(self._states[k])), int) * self._one
        idle[0] += 1
        for state in self._states[k].T:
            before, after, during = (table[state] for table in tables)
            busy[1:], busy[0] = busy[1:] * before + busy[:-1] * after, busy[0] * before
            busy += idle * during
            idle[1:], idle[0] = idle[1:] * before + idle[:-1] * after, idle[0] * before
        return np.asarray(sum(busy[n] / (helpers * comb(helpers - 1, n)) for n in range(helpers)))

    def bound(self, order: Order) -> Numbers:
        taken, total = [0] * len(self._kinds), np.zeros(self._picks.shape[1], int) * self._one
        for k, more in order:
            term = self.gain(k, taken[k], more)[self._picks[k]]
            for other, count in enumerate(taken):
                if count and other != k:
                    term *= self.none(other, count)[self._picks[other]]
            total += term
            taken[k] += more
        return np.asarray(total)

    def memories(self, pooled: bool) -> Numbers:
        """The helpers that hold a row, and then the users that do, of each kind."""
        held, private = [], []
        for kind, states, picks in zip(self._kinds, self._states, self._picks, strict=True):
            held.append((states > kind.users).sum(axis=1)[picks])
            private.append((states % (kind.users + 1)).sum(axis=1)[picks])
        return np.array([*([sum(held)] if pooled else held), *private])

    def best_order(self, weights: Reals) -> Order:
        """The one with the highest bound for rows of these weights: a longest path in a grid."""
        shape = tuple(kind.users + 1 for kind in self._kinds)
        nones = [
            np.array([self.none(k, taken)[picks] for taken in range(size)])
            for k, (size, picks) in enumerate(zip(shape, self._picks, strict=True))
        ]
        places = np.indices(shape).reshape(len(shape), -1)
        steps: list[tuple[int, int, int, Reals]] = []
        for k, (kind, picks) in enumerate(zip(self._kinds, self._picks, strict=True)):
            for more in _strides(kind):
                own = np.zeros_like(nones[k])
                for taken in range(shape[k] - more):
                    own[taken] = self.gain(k, taken, more)[picks]
                gains = reduce(_outer, [*nones[:k], own, *nones[k + 1 :]]) @ weights
                steps.append((k, more, more * prod(shape[k + 1 :]), gains))
        best, came = np.full(prod(shape), -1.0), np.zeros(prod(shape), int)
        best[0], levels = 0, places.sum(axis=0)
        for level in range(levels[-1]):
            here = np.flatnonzero(levels == level)
            for n, (k, more, stride, gains) in enumerate(steps):
                start = here[places[k, here] + more < shape[k]]
                start = start[best[start] + gains[start] > best[start + stride] + _DOUBT]
                best[start + stride], came[start + stride] = best[start] + gains[start], n
        order, place = [], len(best) - 1
        while place:
            k, more, stride, _ = steps[came[place]]
            order.append((k, more))
            place -= stride
        return tuple(order[::-1])


def _outer(first: Numbers, second: Numbers) -> Numbers:
    return np.asarray(first[:, None] * second).reshape(-1, first.shape[1])


def _strides(kind: _Kind) -> list[int]:
    if kind.helpers == 1:
        return [1]
    return sorted({*range(1, min(kind.users, 6) + 1), kind.users})


@lru_cache(maxsize=32)
def _lacking(users: int, exact: bool) -> Numbers:
    """By the users taken and the helper's state: the chance that they all lack the row."""
    table = [
        [Fraction(comb(users - own, n), comb(users, n)) for own in range(users + 1)]
        + [Fraction(n == 0)]
        for n in range(users + 1)
    ]
    return np.array(table, object if exact else float)


def _fitting(profile: Profile, shares: Sequence[Fraction]) -> list[_Kind]:
    """The largest helpers, as many as can be afforded. A part of a network bounds the whole."""
    helpers = sorted(zip(profile, shares, strict=True), key=lambda one: (-one[0], one[1]))
    kinds: list[_Kind] = []
    for count in range(1, sum(map(bool, profile)) + 1):
        more = [_Kind(*kind, n) for kind, n in Counter(helpers[:count]).items()]
        if more[0].users > _MOST_USERS or prod(kind.types for kind in more) > _MOST_TYPES:
            break
        if sum(kind.types * kind.helpers**2 * kind.users for kind in more) > _MOST_KIND_WORK:
            break
        kinds = more
    return kinds


def _round_robin(kinds: Sequence[_Kind], more: int) -> Order:
    return tuple(
        (k, min(more, kind.users - taken))
        for taken in range(0, kinds[0].users, more)
        for k, kind in enumerate(kinds)
        if taken < kind.users
    )


def type_bound(
    profile: Profile, shares: Sequence[Fraction], private: Fraction, pooled: bool
) -> Fraction:
    """0 if the network is too large. With `pooled`, only the sum of the shares is a limit."""
    total = sum(in_use(shares, profile), Fraction())
    if not (kinds := _fitting(profile, [total] * len(profile) if pooled else shares)):
        return Fraction(0)
    states = [
        np.array(list(combinations_with_replacement(range(kind.users + 2), kind.helpers)))
        for kind in kinds
    ]
    rows = _Rows(kinds, states, np.indices([*map(len, states)]).reshape(len(kinds), -1))
    limits = [total] if pooled else [kind.memory * kind.helpers for kind in kinds]
    limits += [private * kind.users * kind.helpers for kind in kinds]
    memories, users = rows.memories(pooled), sum(kind.users * kind.helpers for kind in kinds)
    count = memories.shape[1]
    orders = [_round_robin(kinds, more) for more in _strides(kinds[0])]
    bounds = list(map(rows.bound, orders))
    start, work = np.array([count]), 0
    while True:
        # The last column is what the rate falls short of the number of users.
        matrix = np.zeros((1 + len(limits) + len(orders), count + 1))
        matrix[0, :-1], matrix[1:, :-1], matrix[-len(orders) :, -1] = 1, [*memories, *bounds], 1
        ceilings = np.array([1, *limits, *[users] * len(orders)], float)
        found = sift(matrix, -1.0 * (np.arange(count + 1) == count), ceilings, start, _MOST_WORK)
        start, used = np.union1d(start, found.columns), found.columns < count
        work += found.work + count * len(kinds) * (4 * len(orders[0]) + used.sum())
        support, weights = rows.some(found.columns[used]), found.weights[used]
        order = support.best_order(weights)
        rate = max(one[found.columns[used]] @ weights for one in bounds)
        gains = support.bound(order) @ weights > rate + 1e-6
        if not gains or work > _MOST_WORK or len(orders) >= _MOST_ORDERS:
            return _proven(rows, orders, bounds, memories, limits, -found.prices[1:])
        orders.append(order)
        bounds.append(rows.bound(order))


def _proven(
    rows: _Rows,
    orders: list[Order],
    bounds: list[Numbers],
    memories: Numbers,
    limits: list[Fraction],
    duals: Reals,
) -> Fraction:
    """The cheapest type at these prices, less the price of all the memory there is."""
    exact = [Fraction(max(0, dual)).limit_denominator(_FINEST) for dual in duals.tolist()]
    prices, weights = exact[: len(limits)], exact[len(limits) :]
    costs = np.array(exact, float) @ np.array([*memories, *bounds])
    near = np.flatnonzero(costs <= costs.min() * (1 + _DOUBT))
    weighed = [(weight, order) for weight, order in zip(weights, orders, strict=True) if weight]
    least = Fraction(float(costs.min()) * (1 - _DOUBT))
    if len(near) * sum(len(order) for _, order in weighed) * rows.step_work <= _MOST_EXACT_WORK:
        few, spent = (
            rows.some(near, exact=True),
            np.array(prices) @ memories[:, near].astype(object),
        )
        least = min(spent + sum(weight * few.bound(order) for weight, order in weighed))
    paid = sum(price * limit for price, limit in zip(prices, limits, strict=True))
    bound = max(Fraction(0), least - paid) / max(1, sum(weights))
    return bound if bound.denominator <= _FINEST else Fraction(floor(bound * _FINEST), _FINEST)
