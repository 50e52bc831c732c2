"""What a curator remembers across a restart, as bytes. docs/protocol.md has the format."""

import zlib
from collections.abc import Callable
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from sppda.coding.layout import Stripe
from sppda.wire.fields import Count, Digest
from sppda.wire.packing import pack_cells, unpack_array
from sppda_server.tiers.costs import Split, most_width
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.sizing import Tier

_FORMAT = 1
_Amount = Annotated[float, Meta(ge=0)]


class NewerFormat(Exception):
    """It is left alone."""


class _Version(Struct):
    format: int


class _Memory(_Version):
    profile: list[Count]
    subfiles: Count
    helper_rows: Count
    cells: bytes
    width: Count
    coded_cost: Annotated[float, Meta(gt=0)]
    stripes: list[tuple[Digest, Count, Tier]]
    counts: list[tuple[Digest, _Amount, _Amount, _Amount]]
    totals: tuple[_Amount, _Amount, _Amount]
    overlap: list[_Amount]


def dump(curator: Curator) -> Callable[[], bytes]:
    """Takes the state now. The function that it returns does the slow part, in any thread."""
    (array, width), overlap, popularity = curator.split, curator.overlap, curator.popularity
    shelves = {tier: shelf.sizes.copy() for tier, shelf in curator.shelves.items()}
    tallies = [overlap.asked, overlap.missed, *overlap.sent]

    def encode() -> bytes:
        shape = (list(array.profile), array.subfiles, array.helper_rows, pack_cells(array))
        stripes = [(*one, tier) for tier, sizes in shelves.items() for one in sizes.items()]
        learned = (popularity.dump(), popularity.totals(), tallies)
        memory = _Memory(_FORMAT, *shape, width, curator.coded_cost, stripes, *learned)
        return zlib.compress(msgspec.msgpack.encode(memory), 0)  # for its checksum

    return encode


def restore(curator: Curator, data: bytes) -> None:
    """Into a new curator, whose sizes and profile may be others."""
    data = zlib.decompress(data)
    if msgspec.msgpack.decode(data, type=_Version).format > _FORMAT:
        raise NewerFormat
    memory = msgspec.msgpack.decode(data, type=_Memory)
    curator.popularity.restore(memory.counts, memory.totals)
    stripes = [(Stripe(digest, size), tier) for digest, size, tier in memory.stripes]
    if tuple(memory.profile) == curator.profile:
        array = unpack_array(memory.profile, memory.subfiles, memory.helper_rows, memory.cells)
        curator.divide(Split(array, min(memory.width, most_width(array, curator.sizing))))
        curator.coded_cost = memory.coded_cost
        curator.overlap.asked, curator.overlap.missed, *curator.overlap.sent = memory.overlap
    else:
        stripes = [(stripe, tier) for stripe, tier in stripes if tier != Tier.CODED]
    curator.restore(stripes)
    curator.divide(curator.split)
