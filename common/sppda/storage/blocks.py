"""Reading blocks from files. Reads, not memory maps: a file cut short must not kill the reader."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sppda.coding.layout import Blocks, Ints, Span, Spans, as_bytes, split_columns, width_of

_WORTH_A_READ = 16 << 10


class StoredBlocks(NamedTuple):
    """Blocks of one width in a file: `size` bytes from `start`, and then zeros."""

    descriptor: int
    start: int
    size: int
    width: int

    def read(self, first: int, used: Ints | None, out: Blocks) -> None:
        """Fill at least the `used` rows of `out` with the columns from `first` on."""
        width, rows = self.width, range(len(out)) if used is None else used.tolist()
        is_all = out.shape[1] == width and out.flags.c_contiguous
        if width >= _WORTH_A_READ and not (is_all and len(rows) == len(out)):
            for row in rows:
                self._fill(row * width + first, out[row].data)
        elif is_all:
            self._fill(0, as_bytes(out))
        else:
            self._fill(0, as_bytes(blocks := np.empty((len(out), width), np.uint8)))
            out[:] = blocks[:, first : first + out.shape[1]]

    def _fill(self, offset: int, target: memoryview) -> None:
        real = min(len(target), max(0, self.size - offset))
        target[real:] = bytes(len(target) - real)
        if os.preadv(self.descriptor, [target[:real]], self.start + offset) != real:
            raise OSError("the file is shorter than it was")


def stacked(
    matrices: Sequence[Spans],
    used: Sequence[Ints],
    held: int,
    read_into: Callable[[Span, Ints, Blocks], None],
) -> Blocks:
    """What a `Reader` returns, from a function that reads one span."""
    out = np.empty((len(matrices), held, width_of(matrices[0])), np.uint8)
    for spans, rows, matrix in zip(matrices, used, out, strict=True):
        for span, columns in split_columns(spans, matrix):
            read_into(span, rows, columns)
    return out.reshape(len(matrices) * held, -1)
