"""The one XOR kernel: out[slot] ^= source[block], for many pairs at once.

Encoding, helper-side cancellation and decoding are all this sum with other indices. Work is done in
pieces that fit the processor's cache. Small blocks are gathered many to a piece, each slot's first
terms, then its second terms, and so on, so that only finished sums are scattered. A large block is
a piece by itself and needs no gathering.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sppda.coding.layout import Blocks, Ints, Reader, Spans

_PIECE_BYTES = 256 << 10
_LARGE_BLOCK_BYTES = 32 << 10
_BATCH_BYTES = 24 << 20


class Sums:
    """Pairs of slot and block, ordered once so that they can be applied to many rounds."""

    def __init__(self, slots: Ints, blocks: Ints) -> None:
        blocks = blocks[np.argsort(slots, kind="stable")]
        distinct, counts = np.unique(slots, return_counts=True)
        fullest_first = np.argsort(-counts, kind="stable")
        starts = (np.cumsum(counts) - counts)[fullest_first]
        self.slots: Ints = distinct[fullest_first]
        # Layer n holds the n-th term of each slot that has so many: always the first few slots.
        self._layers: list[Ints] = [
            blocks[starts[: np.count_nonzero(counts > n)] + n] for n in range(counts.max(initial=0))
        ]

    def apply(self, out: Blocks, source: Blocks, *, overwrite: bool = False) -> None:
        """Add the sums to `out`, or overwrite with them. Only the common width is touched."""
        width = min(out.shape[1], source.shape[1])
        if source.shape[1] >= _LARGE_BLOCK_BYTES:
            self._by_block(out[:, :width], source[:, :width], overwrite)
        else:
            self._by_gathering(out[:, :width], source, overwrite)

    def _by_block(self, out: Blocks, source: Blocks, overwrite: bool) -> None:
        for n, slot in enumerate(self.slots):
            total = out[slot]
            terms = [source[layer[n]] for layer in self._layers if n < len(layer)]
            if overwrite and len(terms) > 1:
                np.bitwise_xor(terms.pop(), terms.pop(), out=total)
            elif overwrite:
                total[:] = terms.pop()
            for term in terms:
                total ^= term

    def _by_gathering(self, out: Blocks, source: Blocks, overwrite: bool) -> None:
        step = _PIECE_BYTES // source.shape[1]
        totals, terms = np.empty((2, min(step, len(self.slots)), source.shape[1]), np.uint8)
        for start in range(0, len(self.slots), step):
            slots = self.slots[start : start + step]
            total = totals[: len(slots)]
            # mode="clip" spares numpy a buffered copy; the indices are in range.
            source.take(self._layers[0][start : start + step], 0, total, "clip")
            for layer in self._layers[1:]:
                blocks = layer[start : start + step]
                if not len(blocks):
                    break
                total[: len(blocks)] ^= source.take(blocks, 0, terms[: len(blocks)], "clip")
            total = total[:, : out.shape[1]]
            if not overwrite:
                total ^= out[slots]
            out[slots] = total


class _Batch(NamedTuple):
    members: list[int]
    used: list[Ints]
    sums: Sums


class Mixer:
    """Sums over several members' spans, read in batches of one width to bound the memory.

    `slots[n, i]` is where block `blocks[n, i]` of member n is added; a negative number in either
    leaves that term out. This node holds `held` rows.
    """

    def __init__(self, slots: Ints, blocks: Ints, widths: Sequence[int], held: int) -> None:
        wanted = (slots >= 0) & (blocks >= 0)
        by_width: dict[int, list[int]] = {}
        for n in np.flatnonzero(wanted.any(axis=1)).tolist():
            by_width.setdefault(widths[n], []).append(n)
        self._batches: list[_Batch] = []
        for width, group in sorted(by_width.items(), reverse=True):
            step = max(1, _BATCH_BYTES // (held * width))
            for start in range(0, len(group), step):
                batch = group[start : start + step]
                stacked = blocks[batch] + held * np.arange(len(batch))[:, None]
                sums = Sums(slots[batch][wanted[batch]], stacked[wanted[batch]])
                self._batches.append(_Batch(batch, [blocks[n][wanted[n]] for n in batch], sums))

    def add(self, out: Blocks, spans: Sequence[Spans], read: Reader) -> None:
        for batch in self._batches:
            batch.sums.apply(out, _load(batch, spans, read))

    def total(self, shape: tuple[int, int], spans: Sequence[Spans], read: Reader) -> Blocks:
        """The sums alone. A slot without terms is zero."""
        if not self._batches:
            return np.zeros(shape, np.uint8)
        first, *rest = self._batches
        out = fresh_sums(shape, first.sums, _load(first, spans, read))
        for batch in rest:
            batch.sums.apply(out, _load(batch, spans, read))
        return out


def fresh_sums(shape: tuple[int, int], sums: Sums, source: Blocks) -> Blocks:
    """A new matrix that holds the sums, zeroed first only if they leave part of it unwritten."""
    covered = len(sums.slots) == shape[0] and source.shape[1] >= shape[1]
    out = np.empty(shape, np.uint8) if covered else np.zeros(shape, np.uint8)
    sums.apply(out, source, overwrite=True)
    return out


def _load(batch: _Batch, spans: Sequence[Spans], read: Reader) -> Blocks:
    return read([spans[n] for n in batch.members], batch.used)


def positions(items: Ints, size: int) -> Ints:
    """The inverse of a list of indices: where each of range(size) stands in it, or -1.

    The index -1, with which a `Layout` pads, gives -1 too.
    """
    inverse = np.full(size + 1, -1, np.intp)
    inverse[items] = np.arange(len(items))
    return inverse
