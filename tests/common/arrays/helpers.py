"""The paper's arrays, and slow checkers written straight from its definitions."""

from collections import defaultdict
from itertools import accumulate, combinations, pairwise
from pathlib import Path

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

import sppda

DATA = Path(__file__).parent / "data"
SKEWED = (10, 4, 2, 2, 2, 2, 1, 1)
EXAMPLE_4 = (6, 3, 2, 1, 1, 1)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def paper(name):
    rows = (DATA / f"{name}.txt").read_text().replace("*", "0").splitlines()
    return sppda.PDA([[int(cell) for cell in row.split()] for row in rows])


def counts(array):
    return array.users, array.subfiles, array.stars, array.packets


def is_pda(cells, uneven=False):
    grid = np.asarray(cells).tolist()
    places = defaultdict(list)
    for j, row in enumerate(grid):
        for k, label in enumerate(row):
            if label:
                places[label].append((j, k))
    return (
        (uneven or len({column.count(0) for column in zip(*grid, strict=True)}) == 1)
        and sorted(places) == list(range(1, len(places) + 1))
        and all(
            j1 != j2 and k1 != k2 and grid[j1][k2] == grid[j2][k1] == 0
            for same in places.values()
            for (j1, k1), (j2, k2) in combinations(same, 2)
        )
    )


def shared_rows(cells, profile):
    """The Zh that D2 allows for the columns as they stand."""
    return min(
        sum(not any(row[start:end]) for row in np.asarray(cells).tolist())
        for start, end in pairwise([0, *accumulate(profile)])
        if end > start
    )


@st.composite
def pdas(draw, users=None, max_subfiles=6):
    """Random stars, labelled by first-fit: arrays with no symmetry to hide a mistake."""
    users = users or draw(st.integers(1, 6))
    subfiles = draw(st.integers(1, max_subfiles))
    stars = draw(st.integers(0, subfiles))
    lacking = [
        (row, column)
        for column in range(users)
        for row in draw(st.permutations(range(subfiles)))[stars:]
    ]
    cells, labels = np.zeros((subfiles, users), int), defaultdict(list)
    for j, k in lacking:
        label = 1
        while any((j, k2) in lacking or (j2, k) in lacking for j2, k2 in labels[label]):
            label += 1
        labels[label].append((j, k))
        cells[j, k] = label
    return sppda.PDA(cells)


def profiles(helpers=4, size=4):
    return st.lists(st.integers(0, size), min_size=1, max_size=helpers).filter(any)
