"""All products of two factors for one network: estimated at once, built on demand.

Helpers are merged into as many bins as the outer factor has columns. A factor that is too wide is
trimmed, and an inner factor that is too narrow for a bin is grouped.
"""

from functools import cache
from itertools import accumulate

import numpy as np

from sppda.arrays.build.chains import Columns
from sppda.arrays.build.operations import disjoint
from sppda.arrays.build.ordering import best_orders
from sppda.arrays.build.product import expand
from sppda.arrays.network import spell_profile
from sppda.arrays.pda import PDA
from sppda.arrays.planner import merging
from sppda.arrays.planner.budget import Budget, Reals
from sppda.arrays.planner.factors import FactorTable
from sppda.arrays.validity import Cells

_EXACT_COLUMNS = 12
_OUTER_WIDTH = 32


class Products:
    """Vectors with an entry for each product, by rising F.

    `shared` is the least number of rows that every helper could hold, and `packets` an estimate
    that the built array usually meets or beats.
    """

    def __init__(self, budget: Budget) -> None:
        self._profile = profile = budget.profile
        self.table = table = FactorTable(profile, budget.max_subfiles)
        self._helpers = int(np.count_nonzero(profile))
        self._bins = cache(lambda count: merging.balanced(profile, count))
        self._loads = cache(lambda count: np.array(merging.loads(profile, self._bins(count))))
        self.inner_labels = cache(lambda size: table.labels(slice(None), size))
        self.factor = cache(self._build_factor)
        self.build = cache(self._build)

        inner_shared = np.array([factor.shared_rows(max(profile)) for factor in table.factors])
        usable = np.flatnonzero(table.users <= max(2 * len(profile), _OUTER_WIDTH))
        room = budget.max_subfiles // table.subfiles[usable]
        partners = np.searchsorted(table.subfiles, room, side="right")
        outer = np.repeat(usable, partners)
        inner = np.concatenate([np.arange(count) for count in partners])
        packets = np.concatenate(list(map(self._estimate, usable.tolist(), partners.tolist())))
        whole = table.stars[outer] * table.subfiles[inner]
        others = table.subfiles[outer] - table.stars[outer]
        subfiles = table.subfiles[outer] * table.subfiles[inner]
        stars = whole + others * table.stars[inner]
        shared = whole + others * inner_shared[inner]

        # Of the products with the same F, Z and shared rows, keep the one with the fewest packets.
        order = np.lexsort((packets, shared, stars, subfiles))
        keys = np.stack([subfiles, stars, shared])[:, order]
        kept = order[np.diff(keys, prepend=-1).any(axis=0)]
        self.subfiles, self.stars, self.shared = subfiles[kept], stars[kept], shared[kept]
        self.packets: Reals = packets[kept]
        self._outer, self._inner = outer[kept], inner[kept]

    def _new_labels(self, outer: int, bins: int) -> Reals:
        return np.diff(self.table.labels(outer, np.arange(bins + 1)))

    def _estimate(self, outer: int, partners: int) -> Reals:
        """S for one outer factor with each of the first `partners` inner factors."""
        loads = self._loads(min(int(self.table.users[outer]), self._helpers))
        weights = np.bincount(loads, self._new_labels(outer, len(loads)))
        total = np.zeros(partners)
        for size in np.flatnonzero(weights).tolist():
            total += weights[size] * self.inner_labels(size)[:partners]
        return total.round(2)

    def _build_factor(self, index: int) -> tuple[PDA, Columns]:
        array = self.table.factors[index].build()
        return array, Columns(array)

    def _merge(self, outer: int, inner: int) -> merging.Bins:
        """The even bins, adjusted to what these two factors charge for each load."""
        bins = self._bins(min(int(self.table.users[outer]), self._helpers))
        weights = self._new_labels(outer, len(bins)).tolist()
        labels = self.table.labels(inner, np.arange(sum(self._profile) + 1)).tolist()
        return merging.improved(
            self._profile,
            bins,
            lambda loads: sum(w * labels[load] for w, load in zip(weights, loads, strict=True)),
        )

    def _build(self, index: int) -> tuple[Cells, str]:
        """The product's cells, and how it was made."""
        outer_index, inner_index = int(self._outer[index]), int(self._inner[index])
        outer, outer_columns = self.factor(outer_index)
        inner, inner_columns = self.factor(inner_index)
        bins = self._merge(outer_index, inner_index)
        loads = merging.loads(self._profile, bins)
        first, second, _ = best_orders(outer_columns, inner_columns, loads, _EXACT_COLUMNS)
        copies = -(-loads[0] // inner.users)
        grouped = np.hstack(disjoint([inner.cells[:, second]] * copies))
        seats = {}
        for column, members in zip(first, bins, strict=False):
            sizes = [self._profile[helper] for helper in members]
            for helper, size, end in zip(members, sizes, accumulate(sizes), strict=True):
                seats[helper] = [(column, seat) for seat in range(end - size, end)]
        cells = expand(outer.cells, grouped, [s for helper in sorted(seats) for s in seats[helper]])
        if not cells.any():
            return cells, "stars only"
        reordered = first != sorted(first) or second != sorted(second)
        return cells, self._describe(outer_index, inner_index, bins, reordered)

    def _describe(self, outer: int, inner: int, bins: merging.Bins, reordered: bool) -> str:
        loads = merging.loads(self._profile, bins)
        text = f"{self.fitted(outer, len(bins))} x {self.fitted(inner, loads[0])}"
        if len(bins) == 1 < self._helpers:
            text += ", all helpers alike"
        elif len(bins) < self._helpers:
            merged = " | ".join("+".join(str(helper + 1) for helper in group) for group in bins)
            text += f", helpers merged as {merged} (users {spell_profile(loads)})"
        return text + (", columns reordered" if reordered else "")

    def fitted(self, index: int, columns: int) -> str:
        factor = self.table.factors[index]
        if columns == factor.users:
            return factor.name
        if factor.users == 1:
            return f"MaN({columns},{columns * factor.stars})"
        verb = "trimmed" if columns < factor.users else "grouped"
        return f"{factor.name} {verb} to {columns} column{'s' * (columns > 1)}"
