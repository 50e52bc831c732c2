"""The parts of which an uneven plan is stacked: rated at once, built on demand.

Most are a weighted array times an inner factor, which is what puts private caches to use. The
others come from the planner for equal helpers.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial

import numpy as np

from sppda.arrays.build.operations import disjoint
from sppda.arrays.build.product import expand
from sppda.arrays.network import in_use
from sppda.arrays.pda import private_rows
from sppda.arrays.planner.budget import Budget, Counts, Reals, UnevenBudget
from sppda.arrays.planner.outers import outers
from sppda.arrays.planner.products import Products
from sppda.arrays.planner.selection import Finished
from sppda.arrays.planner.sharing import shortlists
from sppda.arrays.validity import Cells

_INNER_MEMORIES = (0.5, 1, 1.4, 2, 3, 5)
"""Times the private memory. An inner factor lies only on the rows that a helper lacks."""
_MOST_ENTRIES = 2_500_000
_EQUAL_PER_SIZE = 60


class Components:
    """`stars` and `private` have a row for each helper with users: what each of those must hold.

    Component 0 is one row with no stars.
    """

    def __init__(self, budget: UnevenBudget, products: Products, equal: Finished) -> None:
        self._budget, self._products, table = budget, products, products.table
        self._outers = list(outers(budget))
        self._suited = cache(self._inner_factors)
        profile, used = budget.profile, np.flatnonzero(budget.profile)
        held = np.zeros((len(profile), len(self._outers)), np.int64)
        chosen, packets, room = [], [], max(2, _MOST_ENTRIES // len(used) // len(self._outers))
        for n, one in enumerate(self._outers):
            held[list(one.full), n] = one.subfiles
            for group, count in zip(one.groups, one.held, strict=True):
                held[group, n] = count
            load = max(one.labels, key=lambda load: load * one.labels[load], default=1)
            inner = self._suited(load, (budget.max_subfiles // one.subfiles), room)
            chosen.append(inner)
            counts = (c * products.inner_labels(load)[inner] for load, c in one.labels.items())
            packets.append(sum(counts, np.zeros(len(inner))))
        self._outer = outer = np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
        self._inner = inner = np.concatenate(chosen)
        rows = np.array([one.subfiles for one in self._outers])[outer]
        self.subfiles: Counts = rows * table.subfiles[inner]
        self.packets: Reals = np.concatenate(packets).round(2)
        held = held[used][:, outer]
        self.private: Counts = (rows - held) * table.stars[inner]
        self.stars: Counts = held * table.subfiles[inner] + self.private
        self._others: list[Callable[[], tuple[Cells, str]]] = []
        self._add_equal(equal)
        self.build = cache(self._build)

    def _inner_factors(self, load: int, most: int, room: int) -> Counts:
        """Those of few packets for this many users, by memory and size. The first has no stars."""
        table, private = self._products.table, float(self._budget.private_memory)
        rates = (self._products.inner_labels(load) / table.subfiles).round(7)
        memories, found = table.stars / table.subfiles, [int((table.stars == 0).argmax())]
        while private and most:
            count = np.searchsorted(table.subfiles, most, side="right")
            for times in _INNER_MEMORIES:
                fitting = memories[:count] <= times * private + 1e-9
                found.append(int(np.where(fitting, rates[:count], np.inf).argmin()))
            if (over := np.flatnonzero(memories[:count] > private)).size:
                found.append(int(over[np.lexsort((rates[over], memories[over]))[0]]))
            most //= 3
        return np.array(list(dict.fromkeys(found))[:room])

    def _add_equal(self, equal: Finished) -> None:
        budget, products = self._budget, self._products
        shares = in_use(budget.shares, budget.profile)
        mean = sum(shares) / Fraction(len(shares))
        by_size = shortlists(
            products, Budget(budget.profile, mean, budget.private_memory, budget.max_subfiles)
        )
        picked = np.unique(np.concatenate([one[:_EQUAL_PER_SIZE] for one in by_size]))
        self._others += [partial(products.build, index) for index in picked.tolist()]
        found = [
            products.subfiles,
            products.packets,
            products.stars,
            products.stars - products.shared,
        ]
        columns = [np.array(found)[:, picked]]
        for array, _ in equal:
            self._others.append(partial(_planned, array.cells))
            counts = array.subfiles, array.packets, array.stars_by_user[0], max(private_rows(array))
            columns.append(np.array(counts)[:, None])
        subfiles, packets, stars, private = np.hstack(columns)
        self.subfiles = np.append(self.subfiles, subfiles.astype(np.int64))
        self.packets = np.append(self.packets, packets)
        self.stars = np.hstack([self.stars, np.tile(stars.astype(np.int64), (len(shares), 1))])
        self.private = np.hstack(
            [self.private, np.tile(private.astype(np.int64), (len(shares), 1))]
        )

    def _build(self, index: int) -> tuple[Cells, str]:
        if index >= len(self._outer):
            return self._others[index - len(self._outer)]()
        outer, factor = self._outers[self._outer[index]], int(self._inner[index])
        cells, seats = outer.build(self._budget.profile)
        inner, load = self._products.factor(factor)[0], max(seat for _, seat in seats) + 1
        grouped = np.hstack(disjoint([inner.cells] * -(-load // inner.users)))
        how = outer.describe()
        if inner.stars:
            how += f", x {self._products.fitted(factor, max(outer.labels, default=1))}"
        return expand(cells, grouped, seats), how


def _planned(cells: Cells) -> tuple[Cells, str]:
    return cells, "a plan for equal helpers"
