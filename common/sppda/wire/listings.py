"""Asking for a part of the library's names, and the compact form in which the answer travels.

The server answers from its snapshot. A user daemon answers the same question from a whole list,
when that is what an earlier server or the site's own caches gave it.
"""

import zlib
from collections.abc import Callable, Iterator
from itertools import islice, repeat
from typing import NamedTuple

from sppda.coding.layout import digest_of
from sppda.wire.bodies import Listing, Page
from sppda.wire.globs import NameIndex
from sppda.wire.messages import ProtocolError
from sppda.wire.packing import pack, unpack

_ROWS_A_PART, _MOST_PART_BYTES = 500, 4 << 20
"""Only one part at a time is spelt out in memory, at either end."""


class Query(NamedTuple):
    folder: bytes = b""
    """With its last slash, or empty for the library."""
    glob: bytes = b""
    """A tidy name, folder or glob below that folder."""
    shallow: bool = False
    """Without a glob, asks for the folder's own files, and for its subfolders as one row each."""
    after: bytes = b""
    limit: int = 0
    """The most rows, if there is a most."""

    def names(self, index: NameIndex) -> Iterator[bytes]:
        if self.shallow and not self.glob:
            return index.children(self.folder, self.after)
        if self.glob:
            return index.matching(self.glob, self.after, self.folder)
        return index.starting_with(self.folder, self.after)


class Row(NamedTuple):
    name: bytes
    """A folder's ends in a slash, and its size is that of all below it."""
    size: int
    modified: int
    cached: int | None
    """In thousandths, if that is known."""


def page_of(
    query: Query,
    index: NameIndex,
    row_of: Callable[[bytes], Row | None],
    *,
    is_sampled: bool = False,
) -> Page:
    rows = filter(None, map(row_of, query.names(index)))
    wanted, parts, last = islice(rows, query.limit or None), [], b""
    while part := list(islice(wanted, _ROWS_A_PART)):
        cached = [row.cached for row in part if row.cached is not None]
        parts.append(zlib.compress(pack(Listing([row[:3] for row in part], cached))))
        last = part[-1].name
    return Page(parts, last if next(rows, None) else b"", is_sampled)


def page_from(query: Query, whole: Listing) -> Page:
    """From all the files below the query's folder."""
    files = {row.name: row for row in _rows(whole)}
    index = NameIndex(files)

    def row_of(name: bytes) -> Row:
        if name in files:
            return files[name]
        below = [files[one] for one in index.starting_with(name)]
        size = sum(row.size for row in below)
        held = sum(row.size * (row.cached or 0) for row in below) // size if size else 1000
        return Row(name, size, 0, held if whole.cached else None)

    return page_of(query, index, row_of)


def page_tag(packed: bytes) -> bytes:
    """By this a user daemon names the page that it has."""
    return digest_of(packed)[:16]


def parts_of(page: Page) -> Iterator[list[Row]]:
    """Raises ProtocolError."""
    for part in page.parts:
        try:
            data = zlib.decompressobj().decompress(part, _MOST_PART_BYTES)
        except zlib.error as error:
            raise ProtocolError(f"malformed listing ({error})") from None
        yield list(_rows(unpack(data, Listing)))


def _rows(listing: Listing) -> Iterator[Row]:
    for file, cached in zip(listing.files, listing.cached or repeat(None), strict=False):
        yield Row(*file, cached)
