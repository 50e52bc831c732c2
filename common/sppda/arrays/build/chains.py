"""Column orders of one array that make phi small at chosen prefix lengths, the cuts.

phi depends only on which columns lie before a cut. So an order is a chain of column subsets, and
the exact search walks up the lattice of subsets, one boolean for each.
"""

from collections.abc import Iterator, Sequence
from math import comb

import numpy as np
from numpy.typing import NDArray

from sppda.arrays.pda import PDA

MAX_EXACT_COLUMNS = 20
_MAX_SUBSET_VISITS = 1_500_000_000
_MAX_BRANCHES = 20_000
_GREEDY_CELLS = 500_000

Order = list[int]
Flags = NDArray[np.bool_]


class Columns:
    """Which labels each column of an array holds."""

    def __init__(self, array: PDA) -> None:
        self.count = array.users
        self._packets = array.packets
        columns = array.cells.T
        self._labels = columns[columns != 0].reshape(self.count, -1) - 1
        self._gains = np.bincount(self._labels.ravel())
        # Label by label, the columns that hold it.
        self._holders = np.argsort(self._labels, axis=None, kind="stable")
        self._holders //= max(1, self._labels.shape[1])

    def phi(self, order: Sequence[int]) -> list[int]:
        """Labels in the first 0, 1, 2, ... columns of `order`."""
        seen, counts = np.zeros(self._packets, bool), [0]
        for column in order:
            labels = self._labels[column]
            counts.append(counts[-1] + len(labels) - int(np.count_nonzero(seen[labels])))
            seen[labels] = True
        return counts

    def least_phi(self) -> list[int] | None:
        """The fewest labels in any 0, 1, 2, ... columns, or None if that is too hard to find."""
        if self._symmetric():
            return self.phi(range(self.count))
        if self.count > MAX_EXACT_COLUMNS:
            return None
        table, sizes = self._subset_table()
        return [int(table[sizes == size].min()) for size in range(self.count + 1)]

    def orders(self, cuts: Sequence[int], exact_columns: int) -> tuple[list[Order], bool]:
        """Good orders, the given one first, and whether every order is matched by one of them."""
        given = list(range(self.count))
        cuts = sorted({cut for cut in cuts if 1 < cut < self.count})  # All columns are as full.
        if not cuts or self._symmetric():
            return [given], True
        orders = [given]
        if self.count <= exact_columns:
            lattice = _Lattice(*self._subset_table(), cuts)
            orders += lattice.orders()
            if lattice.finished:
                return orders, True
        cost = self._labels.size + 1000 * self.count
        starts = range(min(self.count, 1 + _GREEDY_CELLS // cost))
        return orders + [self._greedy(start) for start in starts], False

    def cheapest(self, weights: Sequence[int]) -> Order:
        """The order with the least sum of weights[n] * phi(n), by dynamic programming."""
        table, sizes = self._subset_table()
        costs = np.full(len(table), np.iinfo(np.int64).max)
        costs[0] = 0
        for size in range(1, self.count + 1):
            level = np.flatnonzero(sizes == size)
            before = costs[level]
            for column in range(self.count):
                np.minimum(before, costs[level & ~(1 << column)], out=before)
            costs[level] = before + weights[size] * table[level]
        order, rest, subset = [], list(range(self.count))[::-1], len(table) - 1
        while rest:
            order.append(rest.pop(int(costs[subset ^ 1 << np.array(rest)].argmin())))
            subset ^= 1 << order[-1]
        return order[::-1]

    def _greedy(self, start: int) -> Order:
        """From `start`, always add the column that shares the most labels with those before."""
        order, seen = [start], np.zeros(self._packets, bool)
        known = np.zeros(self.count)
        ends = np.cumsum(self._gains)
        while len(order) < self.count:
            labels = self._labels[order[-1]]
            fresh = labels[~seen[labels]]
            seen[fresh] = True
            gains = self._gains[fresh]
            places = np.repeat(ends[fresh] - np.cumsum(gains), gains) + np.arange(gains.sum())
            known += np.bincount(self._holders[places], minlength=self.count)
            known[order[-1]] = -np.inf
            order.append(int(known.argmax()))
        return order

    def _symmetric(self) -> bool:
        """Whether, as in MaN, the labels lie in all the column subsets of one size, once each."""
        gains = self._gains
        if not self._packets or gains.min() == self.count or gains.max() == 1:
            return True
        if gains.min() != gains.max() or self._packets != comb(self.count, int(gains[0])):
            return False
        holders = self._holders.reshape(self._packets, -1)
        holders = holders[np.lexsort(holders.T)]
        return bool((holders[1:] != holders[:-1]).any(axis=1).all())

    def _subset_table(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """For each subset of the columns, as a bit mask: its labels and its size."""
        masks = np.zeros(self._packets, np.int64)
        for index, labels in enumerate(self._labels):
            masks[labels] |= 1 << index
        within = np.bincount(masks, minlength=1 << self.count)
        for index in range(self.count):
            halves = within.reshape(-1, 2, 1 << index)
            halves[:, 1] += halves[:, 0]
        return self._packets - within[::-1], np.bitwise_count(np.arange(1 << self.count))


class _Lattice:
    """Branches on the value of phi at each cut, keeping every subset that stays within it."""

    def __init__(self, table: NDArray[np.int64], sizes: NDArray[np.uint8], cuts: list[int]) -> None:
        self._table = table
        self._columns = int(sizes[-1])
        self._levels = [np.flatnonzero(sizes == cut) for cut in cuts]
        self._branches = min(_MAX_BRANCHES, _MAX_SUBSET_VISITS // (len(table) * self._columns))
        self.finished = True

    def orders(self) -> list[Order]:
        return [self._order(chain) for chain in self._chains(self._levels[0], [])]

    def _chains(
        self, open_: NDArray[np.intp], below: list[NDArray[np.intp]]
    ) -> Iterator[list[NDArray[np.intp]]]:
        values = self._table[open_]
        if len(below) + 1 == len(self._levels):
            yield [*below, open_[values == values.min()]]
            return
        level, reached = self._levels[len(below) + 1], 0
        for value in np.unique(values):
            self._branches -= 1
            if self._branches < 0:
                self.finished = False
                return
            kept = open_[values <= value]
            above = level[self._supersets(kept)[level]]
            if len(above) > reached:  # Otherwise a smaller value already led to the same places.
                reached = len(above)
                yield from self._chains(above, [*below, kept])
            if reached == len(level):
                return

    def _supersets(self, subsets: NDArray[np.intp]) -> Flags:
        flags = np.zeros(len(self._table), bool)
        flags[subsets] = True
        for index in range(self._columns):
            halves = flags.reshape(-1, 2, 1 << index)
            halves[:, 1] |= halves[:, 0]
        return flags

    def _order(self, chain: list[NDArray[np.intp]]) -> Order:
        subset, depth = len(self._table) - 1, [0] * self._columns
        for options in reversed(chain):
            subset = int(options[np.argmax(options & subset == options)])
            depth = [d + (subset >> column & 1) for column, d in enumerate(depth)]
        return sorted(range(self._columns), key=lambda column: -depth[column])
