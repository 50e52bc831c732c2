"""An array in pieces small enough for a page. Rows, users and packets are numbered from 1."""

from functools import cached_property
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from sppda.coding.layout import Ints, Layout

HELPER_STAR = -1
"""In a window, a star that the user's helper holds. A star in its private cache stays 0."""


class Term(TypedDict):
    user: int
    row: int
    helper: int


class Packet(TypedDict):
    number: int
    terms: list[Term]
    helped: dict[int, list[int]]
    """The positions in `terms` that each helper cancels. A user cancels the rest itself."""


class ArrayView:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._array = layout, layout.array

    def window(self, row: int, user: int, rows: int, users: int) -> list[list[int]]:
        """The cells from a corner on, cut off at the array's edges."""
        down, across = slice(row - 1, row - 1 + rows), slice(user - 1, user - 1 + users)
        held = self._held[down][:, self._helper_of_column[across]]
        return list(np.where(held, HELPER_STAR, self._array.cells[down, across]).tolist())

    def packet(self, number: int) -> Packet:
        columns, rows = np.nonzero((self._array.cells == number).T)
        helpers = self._helper_of_column[columns]
        terms = [
            Term(user=int(column) + 1, row=int(row) + 1, helper=int(helper) + 1)
            for column, row, helper in zip(columns, rows, helpers, strict=True)
        ]
        helped = {
            int(helper) + 1: np.flatnonzero(self._held[rows, helper]).tolist()
            for helper in np.unique(helpers)
        }
        return Packet(number=number, terms=terms, helped=helped)

    @cached_property
    def _helper_of_column(self) -> Ints:
        return np.repeat(np.arange(len(self._array.profile)), self._array.profile)

    @cached_property
    def _held(self) -> NDArray[np.bool_]:
        """Whether a helper holds a row, as a matrix with a column for each helper."""
        held = np.zeros((self._array.subfiles, len(self._array.profile)), bool)
        for helper in range(len(self._array.profile)):
            held[self._layout.helper_rows(helper + 1), helper] = True
        return held
