"""Spending the memory that an array leaves unused.

Turning a label into a star never breaks C3, and a packet whose cells all become stars is not sent.
So we fill the helpers, and then spend each user's spare rows on whole packets, smallest first.
"""

from itertools import accumulate, pairwise
from random import Random

import numpy as np

from sppda.arrays.colouring.recolouring import shuffled
from sppda.arrays.planner.budget import Counts, Room
from sppda.arrays.validity import Cells, Integers, renumber

_TRIAL_CELLS = 20_000
_MAX_TRIALS = 8


def top_up(cells: Cells, room: Room, random: Random) -> Cells | None:
    """The array with both memories full, or None if they are full already."""
    reach = np.repeat(room.helper_rows, room.profile) + room.private_rows
    lacking = np.maximum(0, len(cells) - reach)
    if (np.count_nonzero(cells, axis=0) <= lacking).all():
        return None
    cells = cells.copy()
    _fill_helpers(cells, room)
    spare = np.count_nonzero(cells, axis=0) - lacking
    trials = min(_MAX_TRIALS, 1 + _TRIAL_CELLS // cells.size)
    cells[
        np.isin(cells, max((_affordable(cells, spare, random) for _ in range(trials)), key=len))
    ] = 0
    # C1 needs the rest spent too. Shrinking the smallest packets helps recolouring most.
    sizes = np.bincount(cells.ravel())
    for column, kept in zip(cells.T, lacking, strict=True):
        rows = np.flatnonzero(column)
        cheapest = np.lexsort((column[rows], sizes[column[rows]]))
        column[rows[cheapest[: len(rows) - kept]]] = 0
    return renumber(cells)


def _fill_helpers(cells: Cells, room: Room) -> None:
    """Give each helper the rows that most of its users already hold, which frees their memory."""
    groups = pairwise([0, *accumulate(room.profile)])
    for (start, end), helper_rows in zip(groups, room.helper_rows, strict=True):
        missing = np.count_nonzero(cells[:, start:end], axis=1)
        cells[np.argsort(missing, kind="stable")[:helper_rows], start:end] = 0


def _affordable(cells: Cells, spare: Counts, random: Random) -> Integers:
    """Labels that can all go without any column losing more than its `spare` cells."""
    rows, columns = np.nonzero(cells)
    labels = cells[rows, columns]
    holders = columns[np.argsort(labels, kind="stable")].tolist()
    sizes = np.bincount(labels, minlength=1)
    ends = np.cumsum(sizes).tolist()
    order = shuffled(len(sizes), random)
    left, full = spare.tolist(), set(np.flatnonzero(spare <= 0).tolist())
    dropped = []
    for label in order[np.argsort(sizes[order], kind="stable")].tolist():
        members = holders[ends[label - 1] : ends[label]] if label else []
        if full.isdisjoint(members):
            dropped.append(label)
            for column in members:
                left[column] -= 1
                if not left[column]:
                    full.add(column)
    return np.array(dropped)
