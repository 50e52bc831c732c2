"""The memory that a user daemon may fill with stripes, and how it is divided."""

from typing import NamedTuple

from sppda.errors import InputError
from sppda.wire.reach import MOST_AHEAD_BYTES

DEFAULT_MEMORY = 640 << 20
"""It lets 200 readers hold a stripe of 2 MiB each. Only what readers need is ever taken."""
LEAST_MEMORY = 128 << 20
_PROGRAM_BYTES = 96 << 20
"""For the interpreter and its libraries, and for the rounds that are being received or decoded."""


class Budget(NamedTuple):
    total: int = 68 << 20
    """For all stripes while there are few readers. The recent ones make way for the others."""
    ahead: int = MOST_AHEAD_BYTES
    ahead_stripes: int = 96
    predicted: int = 32 << 20
    recent: int = 33 << 20
    """A file of 32 MiB fits."""
    small: int = 32 << 20
    """For the stripes that readers of small files are at."""
    large: int = 460 << 20
    """For the stripes that readers of large files are at, and for all readers' buffers."""

    @classmethod
    def of(cls, memory: int) -> "Budget":
        """For a process of this size. More than the default goes to readers of large files."""
        if memory < LEAST_MEMORY:
            raise InputError(
                f"A user daemon cannot run in {memory:,} bytes; "
                f"give --memory {LEAST_MEMORY >> 20}MiB or more."
            )
        usual, stripes = cls(), memory - _PROGRAM_BYTES
        scale = min(1, stripes / (3 * usual.total))
        total, ahead, predicted, recent, small = (
            int(scale * size)
            for size in (usual.total, usual.ahead, usual.predicted, usual.recent, usual.small)
        )
        large = stripes - small - (total - ahead // 2)
        return cls(total, ahead, usual.ahead_stripes, predicted, recent, small, large)

    def beside(self, size: int, count: int) -> "Budget":
        """The limits while readers are at so many stripes, of this size together.

        Those stripes take at most half of the read-ahead's part, and the rest comes on top.
        """
        size, count = max(0, size - self.ahead // 2), max(0, count - self.ahead_stripes // 2)
        return self._replace(
            total=self.total + size,
            ahead=self.ahead + size,
            ahead_stripes=self.ahead_stripes + count,
        )
