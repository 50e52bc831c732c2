"""The two array types. Both are immutable, and an instance is always valid."""

import operator
from bisect import bisect_left
from fractions import Fraction
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from sppda.arrays.conditions import Cells, check
from sppda.arrays.limits import check_size
from sppda.arrays.network import Profile, ProfileLike, as_profile, spell_profile
from sppda.errors import InputError


class PDA:
    """A placement delivery array: a row for each subfile and a column for each user.

    `cells` holds 0 for a star and the labels 1..S. Breaking C1, C2 or C3 raises `InputError`.
    """

    __slots__ = ("_cells", "_packets")
    _cells: Cells
    _packets: int

    def __init__(self, cells: "ArrayLike | PDA") -> None:
        if isinstance(cells, PDA):
            self._cells = cells._cells
        else:
            self._cells = _frozen(cells)
            check(self._cells)
        self._packets = int(self._cells.max())

    @property
    def cells(self) -> Cells:
        """The read-only F x K grid."""
        return self._cells

    @property
    def users(self) -> int:
        """K, the number of columns."""
        return int(self._cells.shape[1])

    @property
    def subfiles(self) -> int:
        """F, the number of rows."""
        return int(self._cells.shape[0])

    @property
    def stars(self) -> int:
        """Z, the stars in each column."""
        return self.subfiles - int(np.count_nonzero(self._cells[:, 0]))

    @property
    def packets(self) -> int:
        """S, the number of labels."""
        return self._packets

    @property
    def rate(self) -> Fraction:
        """S/F, the files' worth that is broadcast when all demands differ."""
        return Fraction(self.packets, self.subfiles)

    def _arguments(self) -> tuple[object, ...]:
        """What the constructor takes after the cells."""
        return ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PDA):
            return NotImplemented
        return self._arguments() == other._arguments() and np.array_equal(self.cells, other.cells)

    def __hash__(self) -> int:
        return hash((self._arguments(), self.users, self._cells.tobytes()))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._cells, *self._arguments())

    def __repr__(self) -> str:
        return f"<PDA K={self.users} F={self.subfiles} Z={self.stars} S={self.packets}>"


class SPPDA(PDA):
    """A PDA whose consecutive columns share helpers, as `profile` counts them.

    D2 is checked for the columns as they stand; `regroup` tries other orders. `helper_rows` is Zh,
    by default the most that every helper can hold. Users, helpers and rows are numbered from 1.
    """

    __slots__ = ("_edges", "_helper_rows", "_profile")

    def __init__(
        self, cells: ArrayLike | PDA, profile: ProfileLike, helper_rows: int | None = None
    ) -> None:
        super().__init__(cells)
        self._profile = as_profile(profile)
        self._edges = (0, *accumulate(self._profile))
        if self._edges[-1] != self.users:
            raise InputError(
                f"The profile {spell_profile(self._profile)} adds up to {self._edges[-1]} users, "
                f"but the array has {self.users} columns."
            )
        most, helper = min(
            (len(self._shared_rows(helper)), helper)
            for helper, size in enumerate(self._profile, 1)
            if size
        )
        self._helper_rows = most if helper_rows is None else operator.index(helper_rows)
        if self._helper_rows < 0:
            raise InputError(f"A helper cannot hold {helper_rows} rows.")
        if self._helper_rows > most:
            users = self.users_of(helper)
            raise InputError(
                f"D2 fails: helper {helper} (columns {users[0]} to {users[-1]}) needs "
                f"{helper_rows} rows of stars only, but has {most}."
            )

    @property
    def profile(self) -> Profile:
        """The number of users of each helper."""
        return self._profile

    @property
    def helper_rows(self) -> int:
        """Zh, the rows that each helper holds."""
        return self._helper_rows

    @property
    def helper_memory(self) -> Fraction:
        """Mh/N, the share of the library in a helper's cache."""
        return Fraction(self._helper_rows, self.subfiles)

    @property
    def private_memory(self) -> Fraction:
        """Mp/N, the share of the library in a user's own cache."""
        return Fraction(self.stars - self._helper_rows, self.subfiles)

    def helper_of(self, user: int) -> int:
        if not 1 <= user <= self.users:
            raise InputError(f"There is no user {user}: users run from 1 to {self.users}.")
        return bisect_left(self._edges, user)

    def users_of(self, helper: int) -> tuple[int, ...]:
        helpers = len(self._profile)
        if not 1 <= helper <= helpers:
            raise InputError(f"There is no helper {helper}: helpers run from 1 to {helpers}.")
        return tuple(range(self._edges[helper - 1] + 1, self._edges[helper] + 1))

    def helper_cache(self, helper: int) -> tuple[int, ...]:
        """The first Zh rows where all of the helper's users have stars; none without users."""
        if not self.users_of(helper):
            return ()
        return tuple(self._shared_rows(helper)[: self._helper_rows])

    def private_cache(self, user: int) -> tuple[int, ...]:
        """The user's star rows that its helper does not hold."""
        shared = set(self.helper_cache(self.helper_of(user)))
        starred = (np.flatnonzero(self._cells[:, user - 1] == 0) + 1).tolist()
        return tuple(row for row in starred if row not in shared)

    def _shared_rows(self, helper: int) -> list[int]:
        group = self._cells[:, self._edges[helper - 1] : self._edges[helper]]
        rows: list[int] = (np.flatnonzero(~group.any(axis=1)) + 1).tolist()
        return rows

    def _arguments(self) -> tuple[object, ...]:
        return self._profile, self._helper_rows

    def __repr__(self) -> str:
        return (
            f"<SPPDA profile={spell_profile(self._profile)} K={self.users} F={self.subfiles} "
            f"Z={self.stars} Zh={self._helper_rows} S={self.packets}>"
        )


def _frozen(cells: ArrayLike) -> Cells:
    try:
        grid = np.asarray(cells)
    except ValueError:
        raise InputError("The rows of an array must all have the same length.") from None
    if grid.ndim != 2 or not grid.size:
        raise InputError("An array needs at least one row and one column.")
    check_size("The array", grid.shape[1], grid.shape[0])
    if grid.dtype.kind not in "iu" or grid.min() < 0 or grid.max() >= 2**31:
        raise InputError("Cells must be integers: 0 for a star, and labels from 1 to S.")
    # A view of bytes, unlike an array that owns its data, cannot be made writable again.
    return np.frombuffer(grid.astype(np.int32).tobytes(), np.int32).reshape(grid.shape)
