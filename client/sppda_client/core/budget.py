"""The memory that a user daemon may fill with stripes, and how it is divided."""

from typing import NamedTuple

from sppda.wire.reach import MOST_AHEAD_BYTES


class Budget(NamedTuple):
    total: int = 68 << 20
    """Recent stripes make way where many downloads hold one each."""
    ahead: int = MOST_AHEAD_BYTES
    ahead_stripes: int = 96
    predicted: int = 32 << 20
    recent: int = 33 << 20
    """A file of 32 MiB fits."""
