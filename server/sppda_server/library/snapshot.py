"""The library at one moment."""

from functools import cached_property
from typing import NamedTuple

from sppda.coding.layout import Stripe, stripes_of
from sppda.wire.names import composed
from sppda_server.library.naming import is_temporary
from sppda_server.library.versions import FileEntry


class Location(NamedTuple):
    stripe: Stripe
    file: FileEntry
    start: int


class Snapshot:
    def __init__(self, files: dict[bytes, FileEntry], stripe_size: int) -> None:
        self.files, self._stripe_size = files, stripe_size
        self.placed: dict[bytes, Location] = {}
        """The stripes that may be in the caches. Those of transfers' temporaries may not."""
        unplaced: dict[bytes, Location] = {}
        for entry in files.values():
            into = unplaced if is_temporary(entry.name) else self.placed
            for n, stripe in enumerate(self.stripes_of(entry)):
                into[stripe.digest] = Location(stripe, entry, n * stripe_size)
        self.stripes = unplaced | self.placed if unplaced else self.placed
        self.size = sum(entry.signature.size for entry in files.values())
        self.placed_bytes = sum(one.stripe.size for one in self.placed.values())

    def stripes_of(self, entry: FileEntry) -> list[Stripe]:
        size = entry.signature.size if entry.digest else 0
        return stripes_of(size, entry.stripes, self._stripe_size)

    @cached_property
    def spellings(self) -> dict[bytes, list[bytes]]:
        names: dict[bytes, list[bytes]] = {}
        for name in self.files:
            if not name.isascii():
                names.setdefault(composed(name), []).append(name)
        return names
