"""What a curator remembers across a restart, as bytes. docs/protocol.md has the format."""

from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from sppda.coding.layout import Stripe
from sppda.wire.fields import Count, Digest
from sppda_server.seating.seats import first_seating, reseat
from sppda_server.seating.stored import FORMAT, StoredArray, Versioned, decode, encode
from sppda_server.seating.terms import Site, sites_of
from sppda_server.tiers.costs import Split
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.sizing import Tier

_Amount = Annotated[float, Meta(ge=0)]


class _Memory(Versioned):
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
    sites: list[tuple[str, list[str], str]] | None = None


def dump(curator: Curator, sites: tuple[Site, ...]) -> Callable[[], bytes]:
    """Takes the state now. The function that it returns does the slow part, in any thread."""
    (array, width), overlap, popularity = curator.split, curator.overlap, curator.popularity
    shelves = {tier: shelf.sizes.copy() for tier, shelf in curator.shelves.items()}
    tallies = [overlap.asked, overlap.missed, *overlap.sent]

    def finish() -> bytes:
        one = StoredArray.of(array, sites)
        shape = (one.profile, one.subfiles, one.helper_rows, one.cells)
        stripes = [(*one, tier) for tier, sizes in shelves.items() for one in sizes.items()]
        learned = (popularity.dump(), popularity.totals(), tallies)
        return encode(
            _Memory(FORMAT, *shape, width, curator.coded_cost, stripes, *learned, one.sites)
        )

    return finish


def restore(
    curator: Curator, sites: tuple[Site, ...], data: bytes, *, replan: bool = False
) -> Curator:
    """Into a new curator, whose sizes and members may be others. The array is extended to them."""
    memory = decode(data, _Memory)
    curator.popularity.restore(memory.counts, memory.totals)
    stripes = [(Stripe(digest, size), tier) for digest, size, tier in memory.stripes]
    same = tuple(memory.profile) == curator.profile
    unnamed = [
        (one.name, list(one.users), "")
        for one in (sites if same else sites_of(tuple(memory.profile)))
    ]
    shape = (memory.profile, memory.subfiles, memory.helper_rows, memory.cells)
    old = first_seating(*StoredArray(*shape, memory.sites or unnamed).opened())
    sizing, rows = curator.sizing, {}
    if memory.width and isinstance(sizing.helper, tuple):  # what fits beside the hot stripes
        hot = sum(stripe.size for stripe, tier in stripes if tier == Tier.IN_HELPERS)
        sizes = zip(sites, sizing.helper, strict=True)
        rows = {site.name: max(0, size - hot) // memory.width for site, size in sizes}
    if memory.width and not replan and (kept := reseat(old, sites, rows=rows)):
        curator.divide(Split(kept.array, min(memory.width, sizing.most_width(kept.array))))
        curator.coded_cost = memory.coded_cost
    else:
        stripes = [(stripe, tier) for stripe, tier in stripes if tier != Tier.CODED]
    curator.overlap.asked, curator.overlap.missed, *curator.overlap.sent = memory.overlap
    curator.restore(stripes)
    curator.divide(curator.split)
    return curator
