"""The library at one moment: each file's version, its dates and its stripes. No I/O."""

from collections.abc import Container
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from sppda.coding.layout import Stripe, stripes_of
from sppda.wire.bodies import Manifest
from sppda.wire.names import composed
from sppda_server.library.names import is_temporary

if TYPE_CHECKING:
    from os import stat_result

_MOST_NANOSECONDS = (1 << 63) - 1


class Dates(NamedTuple):
    """By these, in whole seconds, HTTP clients tell the versions of a name apart.

    A file's own time will not do. It goes back with a rollback, stands still in a reproducible
    build, and may lie in the future. curl and wget drop any answer that is not newer than their
    copy. So a name's date follows its file's time only while that rises, and is not in the future.
    """

    dated: int
    """Last-Modified. No other content has had it under this name."""
    since: int
    """The name has had no other content after this second."""


def first_dates(modified: int, changed: int, now: int) -> Dates:
    """For a name that is new, from its file's times of modification and of change."""
    dated = max(0, min(modified, now))
    return Dates(dated, max(dated, min(changed, now)))


def next_dates(before: Dates, modified: int, now: int, *, same_content: bool) -> Dates:
    dated = min(modified, now)
    if same_content:
        return Dates(max(dated, before.dated), max(dated, before.since))
    if not before.dated < modified <= now:
        dated = max(now, before.dated) + 1  # in this second, the old one may have been fetched
    return Dates(dated, max(dated, now))


class Signature(NamedTuple):
    """Changes whenever the content does: no program can set `changed`, the inode's change time."""

    size: int
    modified: int
    changed: int
    inode: int

    @classmethod
    def of(cls, status: "stat_result") -> "Signature":
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)

    @property
    def told_time(self) -> int:
        """`modified` as messages can carry it: within the years 1677 to 2262."""
        return max(-_MOST_NANOSECONDS, min(self.modified, _MOST_NANOSECONDS))


class FileEntry(NamedTuple):
    name: bytes
    signature: Signature
    digest: bytes = b""
    """Empty for a transfer's temporary that nobody has asked for."""
    stripes: bytes = b""
    """The digests of the stripes, joined."""
    dates: Dates | None = None


class Location(NamedTuple):
    stripe: Stripe
    file: FileEntry
    start: int


class Snapshot:
    def __init__(
        self, files: dict[bytes, FileEntry], stripe_size: int, executables: Container[bytes] = ()
    ) -> None:
        self.files, self._stripe_size, self._executables = files, stripe_size, executables
        self.empty_files = {name: one for name, one in files.items() if not one.signature.size}
        self._sharing: dict[bytes, dict[bytes, FileEntry]] = {}
        """For a stripe that several files have, those other than the one in its location."""
        self.placed: dict[bytes, Location] = {}
        """The stripes that may be in the caches. Those of transfers' temporaries may not."""
        unplaced: dict[bytes, Location] = {}
        for entry in files.values():
            into = unplaced if is_temporary(entry.name) else self.placed
            for n, stripe in enumerate(self.stripes_of(entry)):
                if (other := into.get(stripe.digest)) and other.file is not entry:
                    self._sharing.setdefault(stripe.digest, {})[other.file.name] = other.file
                into[stripe.digest] = Location(stripe, entry, n * stripe_size)
        self.stripes = unplaced | self.placed if unplaced else self.placed
        self.size = sum(entry.signature.size for entry in files.values())
        self.placed_bytes = sum(one.stripe.size for one in self.placed.values())

    def stripes_of(self, entry: FileEntry) -> list[Stripe]:
        size = entry.signature.size if entry.digest else 0
        return stripes_of(size, entry.stripes, self._stripe_size)

    def files_with(self, digest: bytes) -> list[FileEntry]:
        """Of a stripe that may be in the caches."""
        location = self.placed.get(digest)
        return [location.file, *self._sharing.get(digest, {}).values()] if location else []

    def manifest(self, entry: FileEntry) -> Manifest:
        name, signature, digest, stripes, dates = entry
        shape = (name, signature.size, signature.told_time, digest, self._stripe_size, stripes)
        return Manifest(*shape, name in self._executables, dates)

    @cached_property
    def spellings(self) -> dict[bytes, list[bytes]]:
        names: dict[bytes, list[bytes]] = {}
        for name in self.files:
            if not name.isascii():
                names.setdefault(composed(name), []).append(name)
        return names
