"""What a plan may use, and the one rule that says whether an array fits it."""

from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sppda.arrays.network import Profile

Counts = NDArray[np.int64]
Reals = NDArray[np.float64]
Count = TypeVar("Count", int, Counts)

_FINEST = 10**9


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


def _rows(share: Fraction, subfiles: Count) -> Count:
    if share.denominator > _FINEST:  # Round down, to stay within 64 bits and under the ceiling.
        share = Fraction(int(share * _FINEST), _FINEST)
    return subfiles * share.numerator // share.denominator
