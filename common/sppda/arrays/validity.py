"""Conditions C1 to C3 on a grid of cells, where 0 is a star.

C3 is a statement about pairs of cells, but it needs no pairs. Give each label the set of columns
that hold it, and each row the set of columns where it has no star. C3 holds exactly when no label
repeats in a column and, at every cell, those two sets share only the cell's own column.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppda.errors import InputError

Cells = NDArray[np.int32]
Integers = NDArray[np.integer[Any]]


def check(cells: Cells, *, names: Integers | None = None) -> None:
    """Raise unless `cells` meets C2 and C3. Messages call label s `names[s]`, as its file did."""
    _check_labels(cells)
    clash = _find_clash(cells)
    if clash:
        raise InputError(_describe(cells, *clash, names))


def renumber(keys: Integers) -> Cells:
    """Map the positive keys to 1..S in their order. Zeros stay stars."""
    largest = int(keys.max())
    if largest > 4 * keys.size:
        labels = np.searchsorted(np.union1d(keys, [0]), keys)
        return labels.astype(np.int32)
    used = np.zeros(largest + 1, bool)
    used[keys] = True
    used[0] = False
    return np.cumsum(used, dtype=np.int32)[keys]


def pack(flags: NDArray[np.bool_]) -> NDArray[np.uint64]:
    """Each row of flags as a bit set, 64 flags to a word."""
    rows, width = flags.shape
    packed = np.zeros((rows, -(-width // 64) * 8), np.uint8)
    packed[:, : -(-width // 8)] = np.packbits(np.ascontiguousarray(flags), 1, "little")
    return packed.view("<u8")


def bit_sets(flags: NDArray[np.bool_]) -> list[int]:
    """Each row of flags as one Python integer."""
    return [int.from_bytes(row.tobytes(), "little") for row in pack(flags)]


def check_stars(stars: Sequence[int]) -> None:
    usual = np.array(stars) == np.bincount(stars).argmax()
    if not usual.all():
        odd, other = usual.argmin(), usual.argmax()
        raise InputError(
            f"C1 fails: every column needs the same number of stars, but column {odd + 1} has "
            f"{stars[odd]} and column {other + 1} has {stars[other]}. If that is meant, it is an "
            "uneven array, which no construction takes; check it with `array check --uneven`, "
            "load_array(uneven=True) or UnevenSPPDA."
        )


def _check_labels(cells: Cells) -> None:
    largest = int(cells.max())
    used = np.zeros(min(largest, cells.size + 1) + 1, bool)
    used[np.minimum(cells, len(used) - 1)] = True
    used[0] = True
    if not used.all():
        row, column = np.argwhere(cells == largest)[0] + 1
        raise InputError(
            f"C2 fails: row {row}, column {column} holds {largest}, "
            f"but {used.argmin()} occurs nowhere."
        )


def _find_clash(cells: Cells) -> tuple[int, int] | None:
    """The row and column of a cell that breaks C3 together with another of its label."""
    columns = np.ascontiguousarray(cells.T)
    rows = [np.flatnonzero(column) for column in columns]
    labels = [column[where] for column, where in zip(columns, rows, strict=True)]
    for word, lacking in enumerate(pack(cells != 0).T.copy()):
        holders = np.zeros(int(cells.max()) + 1, np.uint64)
        bits = {k: np.uint64(1 << k % 64) for k in range(len(columns))[64 * word : 64 * word + 64]}
        for k, bit in bits.items():
            holders[labels[k]] |= bit
            ordered = np.sort(labels[k])
            repeated = ordered[1:][ordered[1:] == ordered[:-1]]
            if repeated.size:
                return int(np.argmax(columns[k] == repeated[0])), k
        for k in range(len(columns)):
            wrong = (holders[labels[k]] & lacking[rows[k]]) != bits.get(k, 0)
            if wrong.any():
                return int(rows[k][wrong.argmax()]), k
    return None


def _describe(cells: Cells, row: int, column: int, names: Integers | None) -> str:
    label = cells[row, column]
    twins = [(j, k) for j, k in np.argwhere(cells == label).tolist() if (j, k) != (row, column)]
    j, k = next((j, k) for j, k in twins if cells[row, k])
    if j == row or k == column:
        fault = f"which share a {'row' if j == row else 'column'}"
    else:
        fault = f"so row {row + 1}, column {k + 1} must be a star"
    return (
        f"C3 fails: {label if names is None else names[label]} is at row {row + 1}, "
        f"column {column + 1} and at row {j + 1}, column {k + 1}, {fault}."
    )
