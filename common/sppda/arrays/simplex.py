"""The simplex method, for programmes with few rows and very many columns.

A solver library would do, were it not that the same flags must plan the same caches on every
machine and in every release. Row 0 is an equation and the others are ceilings. Column 0, with the
weight that row 0 asks of it, must keep under the ceilings: the search starts there.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Indices = NDArray[np.intp]

_ADDED, _SIFTINGS = 120, 25


class Solution(NamedTuple):
    columns: Indices
    weights: Reals
    prices: Reals
    """Of the rows."""
    reduced: Reals
    """What each column would cost more than those chosen."""
    work: int


def minimise(matrix: Reals, costs: Reals, limits: Reals, pivots: int = 100) -> Solution:
    """The best solution found in so many steps."""
    rows, count = matrix.shape
    matrix, costs = np.hstack([matrix, np.eye(rows)[:, 1:]]), np.append(costs, np.zeros(rows - 1))
    basis = [0, *range(count, count + rows - 1)]
    # Off any vertex, so that it cannot cycle.
    target = limits + np.append(0, np.linspace(2e-7, 1e-7, rows - 1))
    for step in range(pivots + 1):
        inverse = np.linalg.inv(matrix[:, basis])
        prices: Reals = costs[basis] @ inverse
        reduced: Reals = (costs - prices @ matrix).round(8)
        entering = int(reduced.argmin())
        if reduced[entering] > -1e-7 or step == pivots:
            break
        direction = inverse @ matrix[:, entering]
        room = np.where(direction > 1e-9, inverse @ target / np.maximum(direction, 1e-9), np.inf)
        basis[int(room.argmin())] = entering
    chosen, weights = np.array(basis), inverse @ limits
    work = (step + 1) * (matrix.size + rows**3 // 4 + 100_000)
    return Solution(chosen[chosen < count], weights[chosen < count], prices, reduced[:count], work)


def sift(matrix: Reals, costs: Reals, limits: Reals, start: Indices, most: int) -> Solution:
    """As `minimise`, on the columns `start` and then on any that help, within `most` work."""
    kept, work, rows = np.union1d(start, [0]), 0, len(matrix)
    for _ in range(_SIFTINGS):
        pivots = min(40 * rows, max(1, most // 2 // (rows * len(kept) + rows**3 // 4 + 100_000)))
        found = minimise(matrix[:, kept], costs[kept], limits, pivots)
        columns, reduced = kept[found.columns], (costs - found.prices @ matrix).round(8)
        work += found.work + matrix.size
        better = np.setdiff1d(np.flatnonzero(reduced < -1e-7), kept)
        if not len(better) or work > most:
            break
        kept = np.union1d(kept, better[np.argsort(reduced[better], kind="stable")[:_ADDED]])
    return Solution(columns, found.weights, found.prices, reduced, work)
