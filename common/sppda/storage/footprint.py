"""What entries take of a cache that is sized in bytes. The server and the nodes count alike.

A cache's files add up to its size at most, and its blocks on disk to `MOST_ON_DISK` times that. An
entry has a file of its own if that wastes little, and else lies in a pack. Either way the file
system adds an eighth at most, which leaves the rest of the margin for the folders. A small cache
needs more of the margin for those, and allows a sixteenth. Under 34 kB the margin is too small.
"""

from collections.abc import Iterable

MOST_ON_DISK = 1.15
BLOCK_BYTES = 4096
NAME_BYTES = 256
"""What a file adds to its folder, whose blocks may be only half used."""
HEADER_BYTES = 44
"""Of an entry in a pack."""
LEAST_MEAN_PACK_BYTES = 16 * (BLOCK_BYTES + NAME_BYTES)
"""No file of this size wastes over a sixteenth, and so no entry of this size is packed."""
_LEAST_USABLE_BYTES = 16_000
"""The caches of worked examples are smaller than their own folders, and should hold something."""
_LEAST_FILE_BYTES = 16 << 10
"""File systems commonly have one inode for so many bytes."""


class Footprint:
    """The rules for a cache of one size. Those of a smaller cache never count less."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._parts = 8 if self._for_files(coded=True) >= size + size // 8 else 16
        """A file may waste one part in so many."""

    def is_packed(self, entry: int) -> bool:
        return 0 < entry < max(_LEAST_FILE_BYTES, self._parts * _waste(entry))

    def entry_bytes(self, entry: int) -> int:
        return entry + HEADER_BYTES * self.is_packed(entry)

    def row_bytes(self, block: int, rows: Iterable[int]) -> int:
        """A coded stripe's block, with enough of a header for caches that keep so many rows."""
        if block >= LEAST_MEAN_PACK_BYTES:
            return block
        headers = [-(-HEADER_BYTES // n) for n in rows if self.is_packed(n * block)]
        return block + max(headers, default=0)

    def excess_bytes(self, entry: int) -> int:
        """What an entry would waste as a file of its own, beyond what it may."""
        return max(0, _waste(entry) - entry // self._parts)

    def usable_bytes(self, *, coded: bool = True) -> int:
        """What the entries may add up to. Only under 240 kB is that less than the size."""
        fitting = self._for_files(coded) * self._parts // (self._parts + 1)
        return min(self._size, max(_LEAST_USABLE_BYTES, fitting))

    def spare_bytes(self) -> int:
        """What is left of the margin, however the cache is filled."""
        return max(0, self._for_files(coded=True) - self._size - self._size // self._parts)

    def _for_files(self, coded: bool) -> int:
        """The cache's folder takes a block. So do a tier's folder and the end of its last pack."""
        tiers = (1 + coded) * (2 * BLOCK_BYTES + NAME_BYTES)
        return int(MOST_ON_DISK * self._size) - BLOCK_BYTES - tiers


def _waste(size: int) -> int:
    return -size % BLOCK_BYTES + NAME_BYTES
