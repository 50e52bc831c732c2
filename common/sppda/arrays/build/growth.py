"""More or fewer columns for an array whose caches are placed, and must keep their rows.

Only the newcomers' stars and the labels are free. A label can be dissolved into a newcomer's
packets if the newcomer holds all its rows. So newcomers take the rows that come closest to
completing such labels, in a few ways, or else they copy columns that are there. Recolouring
decides between them.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from random import Random

import numpy as np
from numpy.typing import NDArray

from sppda.arrays.colouring.recolouring import Colouring, relabelled, shuffled
from sppda.arrays.limits import check_size
from sppda.arrays.network import Profile
from sppda.arrays.pda import UnevenSPPDA, narrowed, private_rows
from sppda.arrays.validity import Cells, Integers, renumber

Flags = NDArray[np.bool_]

_TRIES, _TRIED_CELLS = 12, 1_500_000
_BATCHES, _WEIGHED_CELLS = 48, 200_000_000
_FIRST_STEPS = 1_000_000
_STAGES = ((4, 800_000, 100), (1, 700_000, 400))  # Kept, their steps together, patience.
_LIGHT = 400_000, 60


def seated(array: UnevenSPPDA, seats: Sequence[tuple[int, Sequence[int]]]) -> UnevenSPPDA:
    """Some helpers with some of their users, in any order. All are numbered from 1."""
    cells = renumber(array.cells[:, [user - 1 for _, users in seats for user in users]])
    held = [array.helper_cache(helper) if users else () for helper, users in seats]
    return narrowed(UnevenSPPDA(cells, [len(users) for _, users in seats], held))


def tightened(array: UnevenSPPDA) -> UnevenSPPDA:
    """Recoloured briefly, as is worth while once some columns have gone."""
    (colouring := Colouring(array.cells, Random(0))).improve(*_LIGHT)
    return relabelled(array, colouring)


def extended(array: UnevenSPPDA, profile: Profile, helper_rows: Sequence[int]) -> UnevenSPPDA:
    """New users follow their helper's others, and new helpers follow the last.

    `helper_rows` counts for the helpers that had no users. Private caches are as large as any is.
    """
    check_size("The extended array", sum(profile), array.subfiles)
    tries = min(_TRIES, 1 + _TRIED_CELLS // (array.subfiles * sum(profile)))
    weighed = tries * array.cells.size * (sum(profile) - array.users)
    growth = _Growth(array, profile, helper_rows, min(_BATCHES, 1 + _WEIGHED_CELLS // weighed))
    drafts = [growth.draft(way) for way in range(-1, tries)]
    for kept, steps, patience in ((len(drafts), _FIRST_STEPS, 30), *_STAGES):
        for colouring, _ in (drafts := drafts[:kept]):
            colouring.improve(steps // kept, patience)
        drafts.sort(key=lambda draft: draft[0].packets)
    return narrowed(UnevenSPPDA(drafts[0][0].cells(), profile, drafts[0][1]))


class _Growth:
    def __init__(
        self, array: UnevenSPPDA, profile: Profile, helper_rows: Sequence[int], batches: int
    ) -> None:
        self._batches = batches
        self._array, self._profile, self._helper_rows = array, profile, helper_rows
        self._before = [*array.profile, *[0] * (len(profile) - len(array.profile))]
        self._private = max(private_rows(array))
        self._rows, columns = np.nonzero(array.cells)
        self._labels = array.cells[self._rows, columns]
        self._columns = np.split(array.cells, list(accumulate(array.profile))[:-1], axis=1)

    def draft(self, way: int) -> tuple[Colouring, list[Sequence[int] | int]]:
        """Way -1 copies columns. The others differ in what they weigh, and in chance."""
        array, random, columns = self._array, Random(way), list[Integers]()
        held: list[Sequence[int] | int] = []
        copies, hosts = Counter[tuple[int, int]](), Counter(dict(enumerate(self._before)))
        unused = array.packets * (1 + sum(self._profile)) + 1 + np.arange(array.subfiles)
        for helper, (before, users) in enumerate(zip(self._before, self._profile, strict=True)):
            rows = array.rows_by_helper[helper] if before else self._helper_rows[helper]
            model = helper if before else self._model(rows, hosts)
            hosts[model] += users * (not before)
            held.append(array.helper_cache(helper + 1) if before else rows)
            own, shared = self._columns[model], np.zeros(array.subfiles, bool)
            columns += list(own.T) if before else []
            if before or way < 0 or way % 3 == 2:
                shared[np.array(array.helper_cache(model + 1), int)[:rows] - 1] = True
            shared = self._filled(shared, rows * bool(users), own[:, :0], way, random)
            for _ in range(before, users):
                twin = min((copies[model, seat], seat) for seat in range(own.shape[1]))[1]
                stars = shared | (own[:, twin] == 0)
                if way < 0 and stars.sum() <= rows + self._private:
                    copies[model, twin] += 1  # the n-th copies of all columns share their labels
                    labels = own[:, twin].astype(np.int64) + copies[model, twin] * array.packets
                else:
                    stars, labels = shared, unused + len(columns) * array.subfiles
                columns.append(
                    labels * ~self._filled(stars, rows + self._private, own, way, random)
                )
        return Colouring(renumber(np.column_stack(columns)), random), held

    def _model(self, rows: int, hosts: Counter[int]) -> int:
        """For a new helper: of those closest to its size, the one whose rows serve the fewest."""
        sizes = self._array.rows_by_helper
        known = (helper for helper, users in enumerate(self._before) if users)
        return min(known, key=lambda n: (sizes[n] > rows, abs(sizes[n] - rows), hosts[n]))

    def _filled(self, stars: Flags, count: int, siblings: Cells, way: int, random: Random) -> Flags:
        """With this many stars. Labels that need few more of them pull the hardest."""
        stars, labels = stars.copy(), self._array.packets + 1
        count, counted = min(count, len(stars)), np.ones(labels)
        counted[siblings] = way % 2
        step = -(-(count - stars.sum()) // self._batches)
        while (short := count - stars.sum()) > 0:
            lacking = np.bincount(self._labels, ~stars[self._rows], labels)
            pull = counted / np.maximum(lacking, 1) ** (1 + way // 2 % 2)
            scores = np.bincount(self._rows, pull[self._labels], len(stars)).round(9)
            order = shuffled(len(stars), random)
            order = order[~stars[order]]
            stars[order[np.argsort(-scores[order], kind="stable")[: min(step, short)]]] = True
        return stars
