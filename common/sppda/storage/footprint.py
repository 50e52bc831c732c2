"""What entries take of a cache that is sized in bytes. The server and the nodes count alike.

A cache's files add up to its size at most, and its blocks on disk to `MOST_ON_DISK` times that. An
entry has a file of its own if that wastes little, and else lies in a pack. Either way the file
system adds a sixteenth at most, which leaves the rest of the margin for the folders.
"""

from collections.abc import Iterable

MOST_ON_DISK = 1.15
BLOCK_BYTES = 4096
NAME_BYTES = 256
"""What a file adds to its folder, whose blocks may be only half used."""
HEADER_BYTES = 44
"""Of an entry in a pack."""
_WASTE = 16
"""A file may waste one part in so many."""
LEAST_MEAN_PACK_BYTES = _WASTE * (BLOCK_BYTES + NAME_BYTES)
"""No file of this size wastes more, and so no entry of this size is packed."""
_LEAST_FILE_BYTES = 16 << 10
"""File systems commonly have one inode for so many bytes."""


def is_packed(size: int) -> bool:
    return 0 < size < max(_LEAST_FILE_BYTES, _WASTE * (-size % BLOCK_BYTES + NAME_BYTES))


def entry_bytes(size: int) -> int:
    return size + HEADER_BYTES * is_packed(size)


def row_bytes(block: int, rows: Iterable[int]) -> int:
    """A coded stripe's block, with enough of a header for caches that keep so many rows."""
    if block >= LEAST_MEAN_PACK_BYTES:
        return block
    return block + max([-(-HEADER_BYTES // n) for n in rows if is_packed(n * block)], default=0)


def usable_bytes(size: int, *, coded: bool = True) -> int:
    """What the entries may add up to. Only under about 240 kB is that less than the size.

    The cache's folder takes a block. So does the folder of each tier, and the end of its last pack.
    """
    fixed = BLOCK_BYTES + (1 + coded) * (2 * BLOCK_BYTES + NAME_BYTES)
    return max(0, min(size, (int(MOST_ON_DISK * size) - fixed) * _WASTE // (_WASTE + 1)))
