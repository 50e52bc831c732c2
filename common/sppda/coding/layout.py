"""How an array cuts files and fills caches.

A file is cut into stripes of F equal blocks, and block j of every stripe is the paper's subfile j.
Only a file's last stripe is short, so its padding is under F bytes. Users and helpers are numbered
from 1 here, as everywhere; rows and packets are numpy indices and start at 0.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from sppda.arrays.pda import SPPDA, UnevenSPPDA, held_rows

Blocks = NDArray[np.uint8]
"""A matrix of bytes, one block a row."""
Ints = NDArray[np.intp]
"""Numbers of rows, packets or slots, or their lengths."""

PRIVATE, HELPER, MISSING = 1, 2, 4
"""The groups into which a user's rows fall: in its own cache, in its helper's, or in neither."""
DIGEST_BYTES = 32
_STRIPE_BYTES = 2 << 20
_SMALLEST_STRIPE_BYTES = 256 << 10
_ROUND_BYTES = 8 << 20


class Stripe(NamedTuple):
    digest: bytes
    size: int


class Span(NamedTuple):
    """Bytes `start` up to `end` of each block of a stripe."""

    stripe: Stripe
    start: int
    end: int


Spans = tuple[Span, ...]
"""Side by side, they make one matrix: its row j is block j of each, end to end."""


class Member(NamedTuple):
    """One user of a coded round, and what it gets. To the code, its spans are one file."""

    user: int
    spans: Spans

    @property
    def width(self) -> int:
        return width_of(self.spans)


Reader = Callable[[Sequence[Spans], Sequence[Ints]], Blocks]
"""Returns the rows that a node holds of some matrices of one width, stacked in order.

The second argument names, for each matrix, the rows that will be used. Others may hold anything.
"""


def width_of(spans: Sequence[Span]) -> int:
    return sum([end - start for _, start, end in spans])


def split_columns(spans: Sequence[Span], matrix: Blocks) -> Iterator[tuple[Span, Blocks]]:
    first = 0
    for span in spans:
        yield span, matrix[:, first : (first := first + span.end - span.start)]


def digest_of(data: bytes | memoryview) -> bytes:
    return blake3(data).digest()


def whole_key(digest: bytes) -> bytes:
    """Names a cache entry that holds all of a stripe, as its digest names one of the array's rows.

    The two never meet, so a late message about one is not taken for the other. It undoes itself.
    """
    return digest[::-1]


def as_bytes(blocks: Blocks) -> memoryview:
    return np.ascontiguousarray(blocks).reshape(-1).data


def as_blocks(data: bytes | memoryview, width: int) -> Blocks:
    return np.frombuffer(data, np.uint8).reshape(-1, width)


def block_size(stripe_size: int, subfiles: int) -> int:
    return -(-stripe_size // subfiles)


def stripes_of(size: int, digests: bytes, stripe_size: int) -> list[Stripe]:
    """The stripes of a file, from its size and its joined digests."""
    return [
        Stripe(digests[n * DIGEST_BYTES : (n + 1) * DIGEST_BYTES], min(stripe_size, size - start))
        for n, start in enumerate(range(0, size, stripe_size))
    ]


def full_stripe_size(array: UnevenSPPDA) -> int:
    """About 2 MiB, and less where a high rate would make one round large.

    Stored caches depend on this choice: changing it would place every library again.
    """
    target = max(_SMALLEST_STRIPE_BYTES, min(_STRIPE_BYTES, int(_ROUND_BYTES / (array.rate or 1))))
    block = block_size(target, array.subfiles)
    if block > 32:
        block += -block % 64  # whole cache lines
    return block * array.subfiles


class Layout:
    """An SP-PDA as the indices that placement and delivery need."""

    def __init__(self, array: UnevenSPPDA, stripe_size: int = 0) -> None:
        """Without a `stripe_size`, the array sets it."""
        self.array = array
        self.subfiles = array.subfiles
        self.stripe_size = stripe_size or full_stripe_size(array)
        by_user = array.cells.T
        self.lacking: list[int] = [array.subfiles - stars for stars in array.stars_by_user]
        """lacking[k - 1] is the number of rows that user k lacks."""
        real = np.arange(max(self.lacking)) < np.array(self.lacking)[:, None]
        self.missing: Ints = np.full(real.shape, -1, np.intp)
        """missing[k - 1] are those rows, and then -1 as far as the longest such list goes."""
        self.packets: Ints = np.full(real.shape, -1, np.intp)
        """packets[k - 1] are the packets that carry them, and then -1 likewise."""
        self.missing[real], self.packets[real] = np.nonzero(by_user)[1], by_user[by_user != 0] - 1

    @cached_property
    def scheme_id(self) -> bytes:
        array = self.array
        held = array.helper_rows if isinstance(array, SPPDA) else held_rows(array)
        shape = repr((array.cells.shape, array.profile, held))
        return digest_of(shape.encode() + array.cells.astype("<i4").tobytes())[:8]

    @cached_property
    def groups(self) -> NDArray[np.uint8]:
        """groups[k - 1] is the group of each row for user k."""
        groups = np.where(self.array.cells.T == 0, np.uint8(PRIVATE), np.uint8(MISSING))
        for helper in range(1, len(self.array.profile) + 1):
            users = np.array(self.array.users_of(helper), np.intp) - 1
            groups[np.ix_(users, self.helper_rows(helper))] = HELPER
        return np.ascontiguousarray(groups)

    @cached_property
    def packet_bits(self) -> list[int]:
        """packet_bits[k - 1] has a bit for each packet that user k needs."""
        flags = np.zeros((self.array.users, self.array.packets + 1), bool)
        np.put_along_axis(flags, self.packets, True, axis=1)
        return [int.from_bytes(np.packbits(row[:-1]).tobytes()) for row in flags]

    def width(self, stripe: Stripe) -> int:
        return block_size(stripe.size, self.subfiles)

    def whole(self, stripe: Stripe) -> Span:
        return Span(stripe, 0, self.width(stripe))

    def is_one_stripe(self, spans: Sequence[Span]) -> bool:
        return len(spans) == 1 and spans[0] == self.whole(spans[0].stripe)

    def helper_rows(self, helper: int) -> Ints:
        return np.array(self.array.helper_cache(helper), np.intp) - 1

    def private_rows(self, user: int) -> Ints:
        return np.array(self.array.private_cache(user), np.intp) - 1

    def missing_rows(self, user: int) -> Ints:
        return self.missing[user - 1, : self.lacking[user - 1]]

    def packets_of(self, user: int) -> Ints:
        return self.packets[user - 1, : self.lacking[user - 1]]

    def check_round(self, members: Sequence[Member]) -> None:
        """Raise ValueError unless these members, as the network gave them, can form a round."""
        users = {member.user for member in members}
        if not users or len(users) < len(members):
            raise ValueError("a round needs one or more distinct users")
        if min(users) < 1 or max(users) > self.array.users:
            raise ValueError("a round names a user that the array lacks")
        for member in members:
            self.check_spans(member.spans)
            if not 0 < member.width <= block_size(self.stripe_size, self.subfiles):
                raise ValueError("a member of a round gets nothing, or more than a stripe")

    def check_spans(self, spans: Sequence[Span]) -> None:
        for stripe, start, end in spans:
            if len(stripe.digest) != DIGEST_BYTES or not 0 < stripe.size <= self.stripe_size:
                raise ValueError("a round names an impossible stripe")
            if not 0 <= start < end <= self.width(stripe):
                raise ValueError("a round names bytes that its stripe lacks")
