"""What a plan may use, and the one rule that says whether an array fits it."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sppda.arrays.network import Profile, in_use
from sppda.arrays.validity import Cells

Counts = NDArray[np.int64]
Reals = NDArray[np.float64]
Count = TypeVar("Count", int, Counts)

_FINEST = 10**9


class Room(NamedTuple):
    """The rows that each cache may hold of one array."""

    profile: Profile
    helper_rows: tuple[int, ...]
    private_rows: int
    even: bool
    """Whether the array must be an `SPPDA`."""


@dataclass(frozen=True)
class Budget:
    profile: Profile
    helper_memory: Fraction
    private_memory: Fraction
    max_subfiles: int

    def helper_rows(self, subfiles: Count) -> Count:
        return _rows(self.helper_memory, subfiles)

    def private_rows(self, subfiles: Count) -> Count:
        return _rows(self.private_memory, subfiles)

    def spare_rows(self, subfiles: Count, stars: Count, shared: Count) -> Counts:
        """Private rows left unused by an array whose helpers could hold `shared` rows.

        Negative means that it does not fit. Rows that a helper has no room for go to its users.
        """
        held = np.minimum(shared, self.helper_rows(subfiles))
        spare: Counts = self.private_rows(subfiles) - stars + held
        return spare

    def room(self, cells: Cells) -> Room:
        shared = (self.helper_rows(len(cells)),) * len(self.profile)
        return Room(self.profile, shared, self.private_rows(len(cells)), even=True)


@dataclass(frozen=True)
class UnevenBudget:
    profile: Profile
    shares: tuple[Fraction, ...]
    private_memory: Fraction
    max_subfiles: int
    pooled: bool
    """Whether only the sum of the shares is a ceiling."""

    def helper_rows(self, subfiles: int) -> tuple[int, ...]:
        return tuple(_rows(share, subfiles) for share in self.shares)

    def pooled_rows(self, subfiles: int) -> int:
        return int(sum(in_use(self.shares, self.profile)) * subfiles)

    def private_rows(self, subfiles: int) -> int:
        return _rows(self.private_memory, subfiles)

    def room(self, cells: Cells) -> Room:
        """Of a pool, each helper gets what the array needs. The rest goes where most is lacking."""
        subfiles, private = len(cells), self.private_rows(len(cells))
        if not self.pooled:
            return Room(self.profile, self.helper_rows(subfiles), private, even=False)
        stars = np.split(np.count_nonzero(cells == 0, axis=0), np.cumsum(self.profile)[:-1])
        rows = np.array([one.max(initial=private) - private for one in stars])
        while (left := self.pooled_rows(subfiles) - rows.sum()) > 0:
            if not (lacking := (subfiles - private - rows) * self.profile).any():
                break
            more = np.minimum(left * lacking // lacking.sum(), subfiles - private - rows)
            more[lacking.argmax()] += not more.any()
            rows += more
        return Room(self.profile, tuple(rows.tolist()), private, even=False)


def _rows(share: Fraction, subfiles: Count) -> Count:
    if share.denominator > _FINEST:  # Round down, to stay within 64 bits and under the ceiling.
        share = Fraction(int(share * _FINEST), _FINEST)
    return subfiles * share.numerator // share.denominator
