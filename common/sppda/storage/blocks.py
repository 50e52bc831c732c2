"""Reading blocks from files. Reads, not memory maps: a file cut short must not kill the reader."""

import os
from collections.abc import Callable, Sequence

import numpy as np

from sppda.coding.layout import Blocks, Ints, Stripe, as_bytes, block_size

_WORTH_A_READ = 16 << 10


def read_blocks(descriptor: int, start: int, size: int, used: Ints | None, out: Blocks) -> None:
    """Fill at least the `used` rows of `out` from `size` bytes of a file, padded with zeros."""
    width, view = out.shape[1], as_bytes(out)
    extents = [(0, len(view))]
    if used is not None and width >= _WORTH_A_READ and len(used) < len(out):
        extents = [(block * width, (block + 1) * width) for block in used.tolist()]
    out.reshape(-1)[size:] = 0
    for first, last in extents:
        target = view[first : min(last, size)]
        if os.preadv(descriptor, [target], start + first) != len(target):
            raise OSError("the file is shorter than it was")


def stacked(
    stripes: Sequence[Stripe],
    used: Sequence[Ints],
    held: int,
    subfiles: int,
    read_into: Callable[[Stripe, Ints, Blocks], None],
) -> Blocks:
    """What a `Reader` returns, from a function that reads one stripe's blocks."""
    out = np.empty((len(stripes), held, block_size(stripes[0].size, subfiles)), np.uint8)
    for stripe, blocks, part in zip(stripes, used, out, strict=True):
        read_into(stripe, blocks, part)
    return out.reshape(len(stripes) * held, -1)
