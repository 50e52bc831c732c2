"""The library at one moment."""

from functools import cached_property
from typing import NamedTuple

from sppda.coding.layout import Layout, Stripe, stripes_of
from sppda.wire.names import composed
from sppda_server.library.folder import FileEntry


class Location(NamedTuple):
    stripe: Stripe
    file: FileEntry
    start: int


class Snapshot:
    def __init__(self, files: dict[bytes, FileEntry], layout: Layout) -> None:
        self.files = files
        self.stripes: dict[bytes, Location] = {
            stripe.digest: Location(stripe, entry, n * layout.stripe_size)
            for entry in files.values()
            for n, stripe in enumerate(
                stripes_of(entry.signature.size, entry.stripes, layout.stripe_size)
            )
        }
        self.size = sum(entry.signature.size for entry in files.values())
        self.row_bytes = sum(layout.width(one.stripe) for one in self.stripes.values())
        """What one row of the whole library takes in a cache."""

    @cached_property
    def spellings(self) -> dict[bytes, list[bytes]]:
        names: dict[bytes, list[bytes]] = {}
        for name in self.files:
            if not name.isascii():
                names.setdefault(composed(name), []).append(name)
        return names
