"""Small files go before large ones, but not all the time."""

from sppda.wire.fields import SMALL_FILE_BYTES

_BURST_BYTES = 4 << 20
"""So much of small files may go in a row while a large one waits."""
_SMALL_A_LARGE_BYTE = 3
"""Beyond that, large files get a quarter of the bytes."""


def is_small(size: int) -> bool:
    """Whether a file of this size is."""
    return size < SMALL_FILE_BYTES


class Precedence:
    """Whose turn it is, in one user's queue or on the whole link."""

    def __init__(self) -> None:
        self._lead = 0

    @property
    def small_first(self) -> bool:
        return self._lead < _BURST_BYTES

    def served(self, size: int, *, small: bool) -> None:
        lead = self._lead + (size if small else -_SMALL_A_LARGE_BYTE * size)
        self._lead = max(0, min(lead, _BURST_BYTES + SMALL_FILE_BYTES))
