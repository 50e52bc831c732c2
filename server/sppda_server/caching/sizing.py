"""What an operator says of caches that are sized in bytes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import repeat
from typing import NamedTuple

from sppda.arrays.network import Profile, in_use
from sppda.arrays.pda import SPPDA, UnevenSPPDA, private_rows
from sppda.arrays.planner.search import DEFAULT_MAX_SUBFILES
from sppda.storage.footprint import Footprint

STRIPE_BYTES = 1 << 20
"""The same under every array, so hot stripes outlast a change of it. Stored caches depend on it."""


class Tier(IntEnum):
    COLD = 0
    CODED = 1
    IN_HELPERS = 2
    IN_USERS = 3


class Limit(NamedTuple):
    """The bytes for the entries of a cache, or of several that divide them, and its coded rows."""

    size: int
    rows: int
    caches: int = 1


@dataclass(frozen=True)
class Sizing:
    helper: int | tuple[int, ...]
    """For all helpers, or for each."""
    private: int
    weights: Mapping[bytes, float] = field(default_factory=dict, repr=False)
    """Of files, by name. Without any, popularity is learned."""
    active: float | None = None
    """The users that download at once, unless that is to be learned."""
    max_subfiles: int = DEFAULT_MAX_SUBFILES
    pooled: bool = False
    """Whether the helpers divide their bytes as the array suits."""
    pins: tuple[tuple[bytes, ...], ...] = ()
    """The patterns of each helper, if any has some."""

    def __post_init__(self) -> None:
        if not isinstance(self.helper, int):
            object.__setattr__(self, "helper", tuple(self.helper))

    def helpers(self, profile: Profile) -> tuple[int, ...]:
        return self.helper if isinstance(self.helper, tuple) else (self.helper,) * len(profile)

    def smallest(self, profile: Profile) -> int:
        return min(in_use(self.helpers(profile), profile))

    def sizes(self, profile: Profile) -> tuple[int, ...]:
        """Of each helper, and then of each user."""
        return self.helpers(profile) + (self.private,) * sum(profile)

    def is_uneven(self, profile: Profile) -> bool:
        """Whether some helpers will hold more than others."""
        return len(set(in_use(profile if self.pooled else self.helpers(profile), profile))) > 1

    def capacity(self, helper: int, profile: Profile) -> int:
        """The most that a helper may ever have to hold."""
        sizes = self.helpers(profile)
        return sum(in_use(sizes, profile)) if self.pooled else sizes[helper - 1]

    def limits(self, array: UnevenSPPDA) -> list[Limit]:
        """On each helper, and then on each user. A helper without users has no room."""
        sizes, rows, profile = self.helpers(array.profile), array.rows_by_helper, array.profile
        helpers = [*map(_limit, sizes, rows)]
        if self.pooled:
            used = in_use(helpers, profile)
            pool = Limit(sum(one.size for one in used), sum(one.rows for one in used), len(used))
            helpers = [pool] * len(profile)
        helpers = [
            one if users else Limit(0, 0) for one, users in zip(helpers, profile, strict=True)
        ]
        return helpers + [_limit(self.private, rows) for rows in private_rows(array)]

    def most_width(self, array: UnevenSPPDA, hot: Sequence[int] = ()) -> int:
        """Of one row of all coded stripes, beside so many hot bytes in each cache."""
        limits = zip(self.limits(array), hot or repeat(0), strict=False)
        widths = [(size - caches * taken) // rows for (size, rows, caches), taken in limits if rows]
        return max(0, min(widths, default=0))


def _limit(size: int, rows: int) -> Limit:
    return Limit(Footprint(size).usable_bytes(coded=rows > 0), rows)


def common_footprint(sizes: Iterable[int]) -> Footprint:
    """For what all of these caches keep alike, that of the smallest."""
    return Footprint(min(filter(None, sizes), default=0))


def kept_rows(array: UnevenSPPDA) -> set[int]:
    """How many rows of a coded stripe a cache may be keeping."""
    return {*in_use(array.rows_by_helper, array.profile), *private_rows(array)} - {0}


def bare_array(profile: Profile) -> SPPDA:
    """The array with no stars, under which nothing is coded."""
    return SPPDA([list(range(1, sum(profile) + 1))], profile)
