"""The members of a coded round as messages list them.

One whole stripe is listed as every release reads it. Any other spans are packed into bytes, which
only nodes that say `spans` in their greeting are sent. Each span is the stripe's digest, and then
its size, a start and an end as 32-bit big-endian integers.
"""

import struct
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from sppda.coding.layout import Layout, Member, Span, Stripe

_SPAN = struct.Struct(">32s3I")
_MOST_SPANS = 1024

Listed = tuple[int, Stripe | Annotated[bytes, Meta(max_length=_MOST_SPANS * _SPAN.size)]]


def list_members(layout: Layout, members: Iterable[Member]) -> list[Listed]:
    return [
        (user, spans[0].stripe)
        if layout.is_one_stripe(spans)
        else (user, b"".join([_SPAN.pack(*stripe, start, end) for stripe, start, end in spans]))
        for user, spans in members
    ]


def read_members(layout: Layout, listed: Iterable[Listed]) -> list[Member]:
    """Raises ValueError unless they can form a round."""
    members = []
    for user, part in listed:
        if isinstance(part, bytes):
            if len(part) % _SPAN.size:
                raise ValueError("a round's list of spans is cut short")
            spans = [Span(Stripe(d, size), a, b) for d, size, a, b in _SPAN.iter_unpack(part)]
        else:
            spans = [layout.whole(part)]
        members.append(Member(user, tuple(spans)))
    layout.check_round(members)
    return members
