"""The library as it was last seen: each file's version, its dates and its stripes. No I/O."""

import copy
import struct
from collections import ChainMap, Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

from sppda.coding.layout import DIGEST_BYTES, Stripe, stripes_of
from sppda.wire.bodies import Manifest
from sppda.wire.globs import NameIndex
from sppda.wire.names import composed
from sppda_server.library.names import is_temporary

if TYPE_CHECKING:
    from os import stat_result

_MOST_NANOSECONDS = (1 << 63) - 1
_SIGNATURE = struct.Struct(">QQqIqI")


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
    return Dates(dated, max(dated, now, before.since))


class Signature(bytes):
    """Changes whenever the content does: no program can set `changed`, the inode's change time.

    It is packed, since four integers in a tuple would be a quarter of a small file's memory.
    """

    __slots__ = ()

    def __new__(cls, size: int, modified: int, changed: int, inode: int) -> Self:
        times = (part for time in (modified, changed) for part in divmod(time, 10**9))
        return super().__new__(cls, _SIGNATURE.pack(size, inode, *times))

    @classmethod
    def of(cls, status: "stat_result") -> Self:
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)

    @property
    def size(self) -> int:
        return int.from_bytes(self[:8])

    @property
    def inode(self) -> int:
        return int.from_bytes(self[8:16])

    @property
    def modified(self) -> int:
        return int.from_bytes(self[16:24], signed=True) * 10**9 + int.from_bytes(self[24:28])

    @property
    def changed(self) -> int:
        return int.from_bytes(self[28:36], signed=True) * 10**9 + int.from_bytes(self[36:])

    @property
    def told_time(self) -> int:
        """`modified` as messages can carry it: within the years 1677 to 2262."""
        return max(-_MOST_NANOSECONDS, min(self.modified, _MOST_NANOSECONDS))

    def looks_like(self, other: "Signature") -> bool:
        """Whether the two are alike in all but the change time, which even a new link moves."""
        return self[:28] == other[:28]

    def in_doubt(self) -> "Signature":
        """One that looks like this, and that no file has."""
        return Signature(self.size, self.modified, 0, self.inode)


class FileEntry(NamedTuple):
    name: bytes
    signature: Signature
    digest: bytes = b""
    """Empty for a transfer's temporary that nobody has asked for."""
    stripes: bytes = b""
    """The digests of the stripes, joined."""
    dates: Dates | None = None
    executable: bool = False
    charset: str | None = None
    known_since: float = 0.0
    """When this server first saw these bytes under this name, by a clock that cannot be set."""


class Location(NamedTuple):
    stripe: Stripe
    file: FileEntry
    start: int


class Change(NamedTuple):
    """What one update did to a snapshot."""

    before: Mapping[bytes, FileEntry | None] = {}
    """Each name that came, went or changed, with the entry that it had."""
    came: Sequence[bytes] = ()
    went: Sequence[bytes] = ()
    """The digests of stripes that may be placed now and could not before, and the reverse."""
    is_partial: bool = False
    """One file was read for a request. Others may have changed with it, and are not seen yet."""


class _Stripes:
    """Where each stripe of some files lies. Several files may have the same one."""

    def __init__(self) -> None:
        self.first: dict[bytes, Location] = {}
        self._others: dict[bytes, dict[int, Location]] = {}

    def add(self, entry: FileEntry, stripes: list[Stripe], stripe_size: int) -> list[bytes]:
        """Returns the digests that are new."""
        new = []
        for n, stripe in enumerate(stripes):
            location = Location(stripe, entry, n * stripe_size)
            if (other := self.first.get(stripe.digest)) is None:
                new.append(stripe.digest)
            elif other.file is not entry:
                self._others.setdefault(stripe.digest, {})[id(other.file)] = other
            self.first[stripe.digest] = location
        return new

    def remove(self, entry: FileEntry, stripes: list[Stripe]) -> list[bytes]:
        """Returns the digests that no file has any more."""
        gone = []
        for digest in dict(stripes):
            others = self._others.get(digest, {})
            if self.first[digest].file is not entry:
                del others[id(entry)]
            elif others:
                self.first[digest] = others.popitem()[1]
            else:
                del self.first[digest]
                gone.append(digest)
            if not others:
                self._others.pop(digest, None)
        return gone

    def locations(self, digest: bytes) -> Iterator[Location]:
        if location := self.first.get(digest):
            yield location
            yield from list(self._others.get(digest, {}).values())


class Snapshot:
    """An update costs what it changes. Another thread may look things up meanwhile, and takes a
    `frozen` copy to go through them all."""

    def __init__(self, files: Mapping[bytes, FileEntry], stripe_size: int) -> None:
        self.files: dict[bytes, FileEntry] = {}
        self.empty_files: dict[bytes, FileEntry] = {}
        self.names, self._stripe_size = NameIndex(), stripe_size
        self.folder_sizes, self.folder_stripes = Counter[bytes](), Counter[bytes]()
        """Of all that is below each folder, by its composed name with its last slash. An empty
        file counts as one stripe."""
        self._placed, self._temporary, self._retained = _Stripes(), _Stripes(), _Stripes()
        self.placed = self._placed.first
        """The stripes that may be in the caches."""
        self.stripes = ChainMap(self.placed, self._temporary.first, self._retained.first)
        """Those that can be read. Transfers' temporaries and retained versions add to them."""
        self.placed_bytes = self.revision = 0
        self.update(files, ())

    @property
    def size(self) -> int:
        return self.folder_sizes[b""]

    def update(self, changed: Mapping[bytes, FileEntry], removed: Collection[bytes]) -> Change:
        """The new entries come before the old ones go, so a stripe of both is always there."""
        before = {name: self.files.get(name) for name in (*changed, *removed)}
        came, went = [], []
        for name, entry in changed.items():
            self.files[name] = entry
            came += self._enter(entry, 1)
        self.names.update([name for name in changed if not before[name]], removed)
        for name, old in before.items():
            went += self._enter(old, -1) if old else []
            if name not in changed:
                del self.files[name]
            if name in changed and not changed[name].signature.size:
                self.empty_files[name] = changed[name]
            else:
                self.empty_files.pop(name, None)
        self.revision += bool(before)
        return Change(before, came, went)

    def since(self, old: "Snapshot") -> Change:
        before = {name: old.files.get(name) for name in (*self.files, *old.files)}
        return Change(
            {name: entry for name, entry in before.items() if entry is not self.files.get(name)},
            [digest for digest in self.placed if digest not in old.placed],
            [digest for digest in old.placed if digest not in self.placed],
        )

    def frozen(self) -> Self:
        """Its `files` and `placed` stay as they are now."""
        frozen = copy.copy(self)
        frozen.files, frozen.placed = self.files.copy(), self.placed.copy()
        return frozen

    def retain(self, entry: FileEntry) -> None:
        """Keep the stripes of a version that its name no longer has, until it is released."""
        self._retained.add(entry, self.stripes_of(entry), self._stripe_size)

    def release(self, entry: FileEntry) -> None:
        self._retained.remove(entry, self.stripes_of(entry))

    def stripes_of(self, entry: FileEntry) -> list[Stripe]:
        size = entry.signature.size if entry.digest else 0
        if 0 < size <= self._stripe_size:  # the file's own objects serve, which saves memory
            return [Stripe(entry.stripes, size)]
        return stripes_of(size, entry.stripes, self._stripe_size)

    def locations(self, digest: bytes) -> Iterator[Location]:
        for stripes in (self._placed, self._temporary, self._retained):
            yield from stripes.locations(digest)

    def files_with(self, digest: bytes) -> list[FileEntry]:
        """Of a stripe that may be in the caches."""
        return [location.file for location in self._placed.locations(digest)]

    def manifest(self, entry: FileEntry) -> Manifest:
        name, signature, digest, stripes, dates, executable, charset, _ = entry
        shape = (name, signature.size, signature.told_time, digest, self._stripe_size, stripes)
        return Manifest(*shape, executable, dates, charset)

    def _enter(self, entry: FileEntry, sign: int) -> list[bytes]:
        """Add a version or take it away. Returns the digests by which `placed` changes."""
        key, end = composed(entry.name), 0
        while True:
            folder = key[:end]
            self.folder_sizes[folder] += sign * entry.signature.size
            self.folder_stripes[folder] += sign * (len(entry.stripes) // DIGEST_BYTES or 1)
            if not self.folder_stripes[folder]:
                del self.folder_sizes[folder], self.folder_stripes[folder]
            if not (end := key.find(b"/", end) + 1):
                break
        stripes = self.stripes_of(entry)
        into = self._temporary if is_temporary(entry.name) else self._placed
        digests = (
            into.add(entry, stripes, self._stripe_size) if sign > 0 else into.remove(entry, stripes)
        )
        if into is not self._placed:
            return []
        self.placed_bytes += sign * sum(map(dict(stripes).__getitem__, digests))
        return digests
