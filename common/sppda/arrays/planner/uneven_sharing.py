"""Memory sharing between components, where every helper has ceilings of its own.

With no limit on F this is a linear programme. For a stack of N rows we round its solution down to
whole copies, solve it again for the rows and the memory that are left, and so on. Rows without
stars always fit, so the rounding always ends in a stack. Large components code better and small
ones round better, so this is done for each of a series of limits on their size.
"""

from collections import Counter
from collections.abc import Iterator
from math import gcd, log2
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppda.arrays.network import in_use
from sppda.arrays.planner.budget import Counts, Reals, UnevenBudget
from sppda.arrays.planner.components import Components
from sppda.arrays.planner.selection import Recipe
from sppda.arrays.planner.sharing import SIZE_PENALTY, TOP_UP_YIELD
from sppda.arrays.simplex import Solution, sift

_WORK = 3 * 10**9
"""At effort 1, in the units of `Solution.work`: about three seconds."""
_SHORTLIST, _SINGLES = 150, 12
_MOST_SOLVES = 8


class Stack(NamedTuple):
    score: float
    subfiles: int
    recipe: Recipe


def stacks(components: Components, budget: UnevenBudget, effort: int) -> list[Stack]:
    """Stacks that fit the budget, the most promising first."""
    search = _Search(components, budget)
    size_limits = [budget.max_subfiles >> n for n in range(budget.max_subfiles.bit_length())]
    found: set[Stack] = set()
    for step, largest in enumerate(reversed(size_limits), 1):
        search.most = effort * _WORK * step // len(size_limits)
        found.update(search.singles(largest))
        found.update(search.roundings(largest))
    return sorted(found)


class _Search:
    def __init__(self, components: Components, budget: UnevenBudget) -> None:
        self.work = self.most = 0
        self._components, self._budget = components, budget
        self._helpers = helpers = len(components.stars)
        self._rates = components.packets / components.subfiles
        self._needs: Counts = np.vstack([components.subfiles, components.stars, components.private])
        self._shortlist = np.flatnonzero(components.subfiles == 1)
        # With a pool, one more row sums it, and a column for each helper draws on it.
        self._draws = np.zeros((2 + 2 * helpers, helpers if budget.pooled else 0))
        self._draws[-1], self._draws[1 : 1 + self._draws.shape[1]] = (
            1,
            -np.eye(self._draws.shape[1]),
        )
        self._rows = np.r_[
            : 1 + helpers * (2 if budget.private_memory else 1),
            1 + 2 * helpers : 1 + 2 * helpers + budget.pooled,
        ]
        self._usable: NDArray[np.bool_] = ~components.private.any(axis=0) | np.array(
            bool(budget.private_memory)
        )

    def _room(self, subfiles: int) -> Counts:
        """Rows, then each helper's limits on `stars` and on `private`, and then the pool."""
        budget, private = self._budget, self._budget.private_rows(subfiles)
        own = np.array(in_use(budget.helper_rows(subfiles), budget.profile)) * (not budget.pooled)
        pool = budget.pooled_rows(subfiles) * budget.pooled
        return np.array([subfiles, *(own + private), *[private] * self._helpers, pool])

    def _less(self, room: Counts, needs: Counts) -> Counts | None:
        """What is left, unless these needs do not fit."""
        left, stars = room - np.append(needs, 0), slice(1, 1 + self._helpers)
        if self._budget.pooled:
            left[-1] += left[stars].clip(max=0).sum()
            left[stars] = left[stars].clip(min=0)
        return None if (left < 0).any() else left

    def _solve(self, columns: Counts, limits: Reals, most: int) -> Solution:
        """Over these components, which start with number 0. Its `reduced` are in their order."""
        shares = self._needs[:, columns] / self._components.subfiles[columns]
        matrix = np.hstack([np.vstack([shares, np.zeros(len(columns))]), self._draws])[self._rows]
        costs = np.append(self._rates[columns], np.zeros(self._draws.shape[1]))
        known = np.flatnonzero(np.isin(columns, self._shortlist))
        start = np.r_[known, len(columns) : len(costs)]
        found = sift(matrix, costs, limits[self._rows], start, most)
        self.work += found.work
        real = (found.columns < len(columns)) & (found.weights > 1e-9)
        chosen = columns[found.columns[real]], found.weights[real]
        return Solution(*chosen, found.prices, found.reduced[: len(columns)], found.work)

    def singles(self, largest: int) -> Iterator[Stack]:
        """The best components of about this size that fit by themselves."""
        sizes = self._components.subfiles
        columns = np.flatnonzero(self._usable & (sizes <= largest) & (sizes > largest // 2))
        rooms = {size: self._room(size) for size in set(sizes[columns].tolist())}
        count = 0
        for index in columns[np.argsort(self._rates[columns].round(7), kind="stable")].tolist():
            if self._less(rooms[sizes[index]], self._needs[:, index]) is not None:
                yield from self._rated(Counter({index: 1}))
                if (count := count + 1) == _SINGLES:
                    return

    def roundings(self, largest: int) -> Iterator[Stack]:
        sizes, most = self._components.subfiles, self._budget.max_subfiles
        columns = np.flatnonzero(self._usable & (sizes <= largest))
        best = self._solve(columns, self._room(10**6) / 10**6, (self.most - self.work) // 2)
        cheapest = columns[np.argsort(best.reduced.round(7), kind="stable")[:_SHORTLIST]]
        self._shortlist = np.union1d(self._shortlist, [*best.columns, *cheapest])
        totals = [most, min(most, 2 * largest), largest]
        for n in np.argsort(-best.weights.round(7), kind="stable")[:3]:
            once = sizes[best.columns[n]] / best.weights[n]  # the rows at which one copy is right
            totals += [int(np.ceil(copies * once - 1e-6)) for copies in (most // once, 1, 2)]
        for n, total in enumerate(dict.fromkeys(one for one in totals if 0 < one <= most)):
            if n < 2 or self.work < self.most:
                yield from self._rated(self._round_down(total, best))

    def _round_down(self, total: int, best: Solution) -> Counter[int]:
        room, sizes, copies = self._room(total), self._components.subfiles, Counter[int]()
        for solves in range(_MOST_SOLVES):
            if not (rows := room[0]):
                break
            if solves:
                best = self._solve(self._fitting(room), room / rows, _WORK // 100)
            for n in np.argsort(-best.weights.round(7), kind="stable"):
                index = int(best.columns[n])
                count = int(best.weights[n] * rows / sizes[index] + 1e-6) or int(room[0] == rows)
                for tried in (count, count - 1) if index or len(best.columns) == 1 else ():
                    left = self._less(room, tried * self._needs[:, index])
                    if tried > 0 and left is not None:
                        room, copies[index] = left, copies[index] + tried
                        break
        return copies + Counter({0: int(room[0])})

    def _fitting(self, room: Counts) -> Counts:
        columns = self._shortlist[self._usable[self._shortlist]]
        over = (self._needs[:, columns] - room[:-1, None]).clip(min=0)
        drawn = over[1 : 1 + self._helpers].sum(axis=0)
        return np.asarray(columns[(over.sum(axis=0) == drawn) & (drawn <= room[-1])])

    def _rated(self, copies: Counter[int]) -> Iterator[Stack]:
        """The stack, and the same in lowest terms. Memory that it leaves will be topped up."""
        for divisor in {1, gcd(*copies.values())}:
            recipe = tuple(
                (index, n // divisor) for index, n in sorted(copies.items(), reverse=True)
            )
            indices, counts = map(list, zip(*recipe, strict=True))
            needs = self._needs[:, indices] @ counts
            if (left := self._less(self._room(subfiles := int(needs[0])), needs)) is not None:
                lacking = subfiles - needs[1 : 1 + self._helpers]
                spare = left[1 : 1 + self._helpers] + left[-1] / self._helpers
                freed = min(
                    1, (spare / np.maximum(lacking, 1e-9)).min(initial=1, where=lacking > 0)
                )
                rate = (
                    self._components.packets[indices]
                    @ counts
                    * (1 - TOP_UP_YIELD * freed)
                    / subfiles
                )
                yield Stack(round(rate * (1 + SIZE_PENALTY * log2(subfiles)), 7), subfiles, recipe)
