"""Plain rounds: chosen rows of some stripes, uncoded, once for any set of nodes.

A round's payload is one matrix. Its rows are those that some taker needs, in rising order. Its
columns are the spans side by side, and a span is the same bytes of every block of one stripe. All
of this follows from the array and the lists of spans and takers, so a payload carries no index.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppda.coding.layout import (
    HELPER,
    MISSING,
    PRIVATE,
    Blocks,
    Layout,
    Span,
    as_blocks,
    as_bytes,
    digest_of,
    split_columns,
    whole_key,
    width_of,
)

WHOLE = PRIVATE | HELPER | MISSING
KEEP = 8
"""The rows of the taker's own cache, which it is to store."""
KEEP_ALL = KEEP | 16
"""Every row, to be stored: the stripe is hot."""
_CHECK_BYTES = 12

Rows = NDArray[np.bool_]
"""Which of the F rows are meant."""


class Peer(NamedTuple):
    role: Literal["user", "helper"]
    number: int


class Taker(NamedTuple):
    """`need` is KEEP or KEEP_ALL, and the groups of rows that a user's reader waits for."""

    peer: Peer
    need: int


def peers_of(layout: Layout) -> list[Peer]:
    helpers = [Peer("helper", n) for n in range(1, len(layout.array.profile) + 1)]
    return helpers + [Peer("user", k) for k in range(1, layout.array.users + 1)]


def entry_key(digest: bytes, need: int) -> bytes:
    """Of the cache entry that a keeper with this need makes."""
    return whole_key(digest) if need & KEEP_ALL == KEEP_ALL else digest


@lru_cache(maxsize=256)
def rows_of(layout: Layout, taker: Taker) -> Rows:
    """The result is shared, so never change it."""
    (role, number), need = taker
    if need & KEEP_ALL == KEEP_ALL:
        user, groups = 1, WHOLE
    elif role == "user":
        user, groups = number, need & WHOLE | (PRIVATE if need & KEEP else 0)
    elif users := layout.array.users_of(number):
        user, groups = users[0], HELPER
    else:
        user, groups = 1, 0
    rows: Rows = layout.groups[user - 1] & groups != 0
    return rows


def rows_of_any(layout: Layout, takers: Iterable[Taker]) -> Rows:
    rows = np.zeros(layout.subfiles, bool)
    for taker in takers:
        rows |= rows_of(layout, taker)
    return rows


class PlainPlan:
    """Raises ValueError unless these spans and takers, as the network gave them, form a round."""

    def __init__(self, layout: Layout, spans: Sequence[Span], takers: Sequence[Taker]) -> None:
        counts = {"user": layout.array.users, "helper": len(layout.array.profile)}
        for (role, number), need in takers:
            if not (1 <= number <= counts[role] and 0 < need <= WHOLE | KEEP_ALL):
                raise ValueError("a round names a node that the array lacks")
        layout.check_spans(spans)
        self._layout, self._spans = layout, spans
        self.rows = rows_of_any(layout, takers)
        self._columns = width_of(spans)
        self.payload_size = int(self.rows.sum()) * self._columns
        if not self.payload_size:
            raise ValueError("a round carries nothing")

    def encode(self, stripes: Sequence[Blocks]) -> memoryview:
        """The payload, from all the blocks of each span's stripe."""
        rows = slice(None) if self.rows.all() else self.rows
        cut = [one[rows, a:b] for (_, a, b), one in zip(self._spans, stripes, strict=True)]
        return as_bytes(cut[0] if len(cut) == 1 else np.concatenate(cut, axis=1))

    def portion(self, taker: Taker, payload: bytes | memoryview) -> Blocks:
        """One taker's rows of the payload."""
        if len(payload) != self.payload_size:
            raise ValueError(f"a payload of {len(payload)} bytes should have {self.payload_size}")
        return pick(as_blocks(payload, self._columns), self.rows, rows_of(self._layout, taker))

    def checks(self, takers: Sequence[Taker], payload: bytes | memoryview) -> list[bytes]:
        """For each taker, a digest of its rows and of all that says where their bytes belong."""
        named = (digest + struct.pack(">3Q", size, a, b) for (digest, size), a, b in self._spans)
        places, checks = digest_of(b"".join(named)), []
        by_rows: dict[bytes, bytes] = {}
        for taker in takers:
            if (rows := rows_of(self._layout, taker).tobytes()) not in by_rows:
                by_rows[rows] = digest_of(as_bytes(self.portion(taker, payload)))
            checks.append(digest_of(bytes([taker.need]) + places + by_rows[rows])[:_CHECK_BYTES])
        return checks

    def split(self, portion: Blocks) -> Iterator[tuple[Span, Blocks]]:
        return split_columns(self._spans, portion)


def pick(blocks: Blocks, held: Rows, wanted: Rows) -> Blocks:
    """Of blocks that are the `held` rows, the `wanted` ones."""
    chosen = wanted[held]
    return blocks if chosen.all() else blocks[chosen]


class Patchwork:
    """Some rows of one stripe, put together from spans that may come in any order, or twice."""

    def __init__(self, rows: int, width: int) -> None:
        self.blocks: Blocks = np.empty((rows, width), np.uint8)
        self._gaps = [(0, width)]

    def add(self, span: Span, columns: Blocks) -> bool:
        """Whether the blocks are whole now."""
        self.blocks[:, span.start : span.end] = columns
        sides = (((a, min(b, span.start)), (max(a, span.end), b)) for a, b in self._gaps)
        self._gaps = [(a, b) for pair in sides for a, b in pair if a < b]
        return not self._gaps
