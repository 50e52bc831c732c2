"""The library at one moment."""

from functools import cached_property
from typing import NamedTuple

from sppda.coding.layout import Layout, Stripe, stripes_of
from sppda.wire.names import composed
from sppda_server.library.naming import is_temporary
from sppda_server.library.versions import FileEntry


class Location(NamedTuple):
    stripe: Stripe
    file: FileEntry
    start: int


class Snapshot:
    def __init__(self, files: dict[bytes, FileEntry], layout: Layout) -> None:
        self.files = files
        self.placed: dict[bytes, Location] = {}
        """The stripes that belong in the caches. Those of transfers' temporaries do not."""
        unplaced: dict[bytes, Location] = {}
        for entry in files.values():
            size = entry.signature.size if entry.digest else 0
            into = unplaced if is_temporary(entry.name) else self.placed
            for n, stripe in enumerate(stripes_of(size, entry.stripes, layout.stripe_size)):
                into[stripe.digest] = Location(stripe, entry, n * layout.stripe_size)
        self.stripes = unplaced | self.placed if unplaced else self.placed
        self.size = sum(entry.signature.size for entry in files.values())
        self.row_bytes = sum(layout.width(one.stripe) for one in self.placed.values())
        """What one row of the whole library takes in a cache."""

    @cached_property
    def spellings(self) -> dict[bytes, list[bytes]]:
        names: dict[bytes, list[bytes]] = {}
        for name in self.files:
            if not name.isascii():
                names.setdefault(composed(name), []).append(name)
        return names
