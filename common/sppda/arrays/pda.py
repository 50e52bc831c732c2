"""The array types. All are immutable, and an instance is always valid.

`PDA` and `SPPDA` meet the paper's conditions. Delivery needs neither C1 nor equal helpers, so the
uneven types do without those, and the codec and the daemons take an `UnevenSPPDA`.
"""

import contextlib
import operator
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from sppda.arrays.limits import check_size
from sppda.arrays.network import (
    Profile,
    ProfileLike,
    as_profile,
    in_use,
    spell_profile,
    spell_range,
)
from sppda.arrays.validity import Cells, check, check_stars
from sppda.errors import InputError

Held = tuple[tuple[int, ...], ...]
"""Each helper's rows, from 1."""


class UnevenPDA:
    """A row for each subfile and a column for each user. Columns may differ in their stars.

    `cells` holds 0 for a star and the labels 1..S. Breaking C2 or C3 raises `InputError`.
    """

    __slots__ = ("_cells", "_packets", "_stars")
    _cells: Cells
    _packets: int
    _stars: tuple[int, ...]

    def __init__(self, cells: "ArrayLike | UnevenPDA") -> None:
        if isinstance(cells, UnevenPDA):
            self._cells, self._stars, self._packets = cells._cells, cells._stars, cells._packets
        else:
            self._cells = _frozen(cells)
            self._stars = tuple(np.count_nonzero(self._cells == 0, axis=0).tolist())
            self._packets = int(self._cells.max())
        if isinstance(self, PDA):
            check_stars(self._stars)
        if not isinstance(cells, UnevenPDA):
            check(self._cells)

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
    def stars_by_user(self) -> tuple[int, ...]:
        return self._stars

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
        if not isinstance(other, UnevenPDA):
            return NotImplemented
        return self._arguments() == other._arguments() and np.array_equal(self.cells, other.cells)

    def __hash__(self) -> int:
        return hash((self._arguments(), self.users, self._cells.tobytes()))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._cells, *self._arguments())

    def __repr__(self) -> str:
        counts = f"K={self.users} F={self.subfiles} Z={spell_range(self._stars)} S={self.packets}"
        return f"<{type(self).__name__} {counts}>"


class PDA(UnevenPDA):
    """A placement delivery array. Breaking C1, C2 or C3 raises `InputError`."""

    __slots__ = ()

    @property
    def stars(self) -> int:
        """Z, the stars in each column."""
        return self._stars[0]


class UnevenSPPDA(UnevenPDA):
    """An array whose consecutive columns share helpers, as `profile` counts them.

    `helper_rows` gives each helper a number of rows, or the rows themselves. By default it holds
    every row in which all its users have stars. Users, helpers and rows are numbered from 1.
    """

    __slots__ = ("_edges", "_held", "_profile")

    def __init__(
        self,
        cells: ArrayLike | UnevenPDA,
        profile: ProfileLike,
        helper_rows: Sequence[int | Iterable[int]] | None = None,
    ) -> None:
        super().__init__(cells)
        self._profile = as_profile(profile)
        self._edges = (0, *accumulate(self._profile))
        if self._edges[-1] != self.users:
            raise InputError(
                f"The profile {spell_profile(self._profile)} adds up to {self._edges[-1]} users, "
                f"but the array has {self.users} columns."
            )
        groups = np.split(self._cells, self._edges[1:-1], axis=1)
        self._held: Held = tuple(
            tuple((np.flatnonzero(~group.any(axis=1)) + 1).tolist()) if group.size else ()
            for group in groups
        )
        if helper_rows is not None:
            if not isinstance(helper_rows, Iterable) or len(helper_rows) != len(groups):
                raise InputError(f"Give the rows of each of the {len(groups)} helpers, as a list.")
            self._held = tuple(self._chosen(*pair) for pair in enumerate(helper_rows, 1))

    def _chosen(self, helper: int, wanted: int | Iterable[int]) -> tuple[int, ...]:
        shared, users = self._held[helper - 1], self.users_of(helper)
        if not users:
            return ()
        fault = f"D2 fails: helper {helper} (columns {users[0]} to {users[-1]}) needs"
        if isinstance(wanted, Iterable):
            rows = set(map(operator.index, wanted))
            if strays := rows.difference(shared):
                raise InputError(f"{fault} stars only in row {min(strays)}.")
            return tuple(sorted(rows))
        if wanted < 0:
            raise InputError(f"A helper cannot hold {wanted} rows.")
        if wanted > len(shared):
            raise InputError(f"{fault} {wanted} rows of stars only, but has {len(shared)}.")
        return shared[:wanted]

    @property
    def profile(self) -> Profile:
        """The number of users of each helper."""
        return self._profile

    @property
    def rows_by_helper(self) -> tuple[int, ...]:
        """How many rows each helper holds; none without users."""
        return tuple(map(len, self._held))

    @property
    def helper_memories(self) -> tuple[Fraction, ...]:
        """The share of the library in each helper's cache."""
        return tuple(Fraction(len(rows), self.subfiles) for rows in self._held)

    @property
    def helper_memory(self) -> Fraction:
        """Mh/N, the share of the library in a helper's cache: the mean of those with users."""
        return Fraction(sum(self.rows_by_helper), self.subfiles * sum(map(bool, self._profile)))

    @property
    def private_memory(self) -> Fraction:
        """Mp/N, the share of the library in a user's own cache: the most that any holds."""
        return Fraction(max(private_rows(self)), self.subfiles)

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
        """Unless they were named, the first rows where all of the helper's users have stars."""
        return self._held[helper - 1] if self.users_of(helper) else ()

    def private_cache(self, user: int) -> tuple[int, ...]:
        """The user's star rows that its helper does not hold."""
        shared = set(self.helper_cache(self.helper_of(user)))
        starred = (np.flatnonzero(self._cells[:, user - 1] == 0) + 1).tolist()
        return tuple(row for row in starred if row not in shared)

    def _arguments(self) -> tuple[object, ...]:
        return self._profile, self._held

    def __repr__(self) -> str:
        held = in_use(self.rows_by_helper, self._profile)
        return (
            f"<{type(self).__name__} profile={spell_profile(self._profile)} K={self.users} "
            f"F={self.subfiles} Z={spell_range(self._stars)} Zh={spell_range(held)} "
            f"S={self.packets}>"
        )


class SPPDA(PDA, UnevenSPPDA):
    """A PDA whose helpers all hold `helper_rows`, or Zh, rows: by default the most that all can.

    D2 is checked for the columns as they stand; `regroup` tries other orders.
    """

    __slots__ = ()

    def __init__(
        self, cells: ArrayLike | UnevenPDA, profile: ProfileLike, helper_rows: int | None = None
    ) -> None:
        super().__init__(cells, profile)
        most, helper = min(
            (len(rows), n) for n, rows in enumerate(self._held, 1) if self.users_of(n)
        )
        count = most if helper_rows is None else operator.index(helper_rows)
        self._chosen(helper, count)
        self._held = tuple(rows[:count] for rows in self._held)

    @property
    def helper_rows(self) -> int:
        """Zh, the rows that each helper holds."""
        return max(self.rows_by_helper)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._cells, self._profile, self.helper_rows)


def private_rows(array: UnevenSPPDA) -> list[int]:
    """How many rows each user holds."""
    helped = np.repeat(array.rows_by_helper, array.profile).tolist()
    return [stars - held for stars, held in zip(array.stars_by_user, helped, strict=True)]


def held_rows(array: UnevenSPPDA) -> Held:
    return array._held


def narrowed(array: UnevenSPPDA) -> UnevenSPPDA:
    """As an `SPPDA` if it is one, since every release reads those."""
    with contextlib.suppress(InputError):
        if (even := SPPDA(array, array.profile, max(array.rows_by_helper))) == array:
            return even
    return array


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
