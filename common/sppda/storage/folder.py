"""The files of one tier of a cache: one for each large entry, and packs for the small ones."""

import contextlib
import os
import re
import threading
from collections.abc import Iterator

from msgspec import Struct

from sppda.atomic import TEMPORARY_SUFFIX, write_atomically
from sppda.coding.layout import whole_key
from sppda.storage.footprint import LEAST_MEAN_PACK_BYTES, NAME_BYTES
from sppda.storage.packs import Pack

RENEWAL_SUFFIX = ".new"
_NAME = re.compile(r"([0-9a-f]{64})\.([0-9a-f]{16})")
_PACK = b"sppdapk1".hex()
"""In place of a checksum. An earlier release takes a pack for the entry of an unknown stripe, and
so counts its bytes and drops it."""
_FULL_PACK_BYTES = 96 << 10
"""Dropping an entry rewrites the rest of its pack, so packs are kept small."""


class Location(Struct, gc=False):
    checksum: bytes
    size: int
    pack: Pack | None = None
    seen: int = 0
    """The last look for vanished files that found its own."""


class Folder:
    """One thread at a time may change it. Others read a pack only while they hold `moving`."""

    def __init__(self, path: str, block: int, *, whole: bool) -> None:
        self.path, self._block, self._whole = path, block, whole
        self.entries: dict[bytes, Location] = {}
        self.moving = threading.RLock()
        """Held while entries change their place."""
        self.size = self.on_disk = self.files = 0
        """Of its files: the sum of their sizes, that of their blocks, and their number."""
        self._packs: dict[Pack, int] = {}
        """With the size that is counted for each."""
        self._packed_bytes = self._renewed_bytes = self._looks = 0
        self._unfilled: dict[Pack, None] = {}
        """The last one takes the next entry. It has shrunk last, so it needs the fewest blocks."""
        self._unwanted: dict[str, int] = {}
        self._gapped: set[Pack] = set()
        """Files that are yet to be removed, with their sizes, and packs yet to be compacted."""
        self._lost: list[bytes] = []
        self.unremovable: OSError | None = None
        """Why the last `free` left some of those."""

    def load(self, *, sized: bool) -> None:
        """Unless the cache is `sized`, an entry with its own file counts as empty.

        A crash may leave an entry twice. Its own file is then the one to keep.
        """
        packs = []
        for file in self._listing():
            found = _NAME.fullmatch(file.name)
            if found and found[2] == _PACK:
                packs.append(Pack(file.path))
            elif found or file.name.endswith(TEMPORARY_SUFFIX):
                self._count(None, size := file.stat().st_size if sized else 0)
                if found and (key := self._flip(bytes.fromhex(found[1]))) not in self.entries:
                    self.entries[key] = Location(bytes.fromhex(found[2]), size)
                else:
                    self._unwanted[file.path] = size
        for pack in packs:
            with contextlib.suppress(OSError):  # then it holds nothing, and is removed
                for record in pack.scan():
                    if record.key not in self.entries:
                        self.entries[record.key] = Location(record.checksum, record.size, pack)
                        pack.extents[record.key] = record.start, record.end
            self._count_pack(pack)
            if not 0 < sum([end - start for start, end in pack.extents.values()]) == pack.size:
                self._gapped.add(pack)

    def path_of(self, key: bytes, place: Location) -> str:
        if place.pack:
            return place.pack.path
        return f"{self.path}/{self._flip(key).hex()}.{place.checksum.hex()}"

    def write(self, key: bytes, data: bytes | memoryview, checksum: bytes, pack: bool) -> Location:
        """It is for the caller to put the result in `entries`."""
        write = self._append if pack else self._write_file
        try:
            return write(key, data, checksum)
        except FileNotFoundError:  # the first entry, or someone removed a pack or the whole folder
            os.makedirs(self.path, exist_ok=True)
            for gone in [one for one in self._unfilled if not os.path.exists(one.path)]:
                self._forget(gone)
            return write(key, data, checksum)

    def release(self, key: bytes, place: Location) -> None:
        """Have the next `free` give back the room of this copy of an entry."""
        if place.pack is None:
            self._unwanted[self.path_of(key, place)] = place.size
        elif place.pack in self._packs:
            del place.pack.extents[key]
            self._gapped.add(place.pack)

    def free(self) -> None:
        """What cannot be removed goes on counting, and is tried again next time."""
        self.unremovable = None
        try:
            while self._unwanted:
                _remove(next(reversed(self._unwanted)))
                self._count(self._unwanted.popitem()[1], None)
            for pack in list(self._gapped):
                with self.moving:
                    self._compact(pack)
        except OSError as error:
            self.unremovable = OSError(error.errno, error.strerror)

    def lose(self, key: bytes) -> None:
        """Forget an entry that nobody asked to drop. `vanished` will tell of it."""
        with self.moving:
            del self.entries[key]
            self._lost.append(key)

    def vanished(self) -> list[bytes]:
        with self.moving:
            lost, self._lost = self._lost, []
        expected, packs = list(self.entries), set()
        self._looks += 1
        for file in self._listing():
            if (found := _NAME.fullmatch(file.name)) and found[2] == _PACK:
                packs.add(file.path)
            elif found and (place := self.entries.get(self._flip(bytes.fromhex(found[1])))):
                place.seen = self._looks if place.checksum.hex() == found[2] else place.seen
        for key in expected:
            if place := self.entries.get(key):
                is_there = place.pack.path in packs if place.pack else place.seen == self._looks
                lost += [] if is_there else [key]
        return lost

    def close_spare_packs(self) -> list[bytes]:
        """Returns the entries of the smallest, if the ends of so many packs waste too much."""
        spare = len(self._packs) - 1 - self._packed_bytes // LEAST_MEAN_PACK_BYTES
        smallest = sorted(self._unfilled, key=lambda pack: pack.size)[:spare] if spare > 0 else []
        for pack in smallest:
            pack.is_closed = True
            del self._unfilled[pack]
        return [key for pack in smallest for key in pack.extents]

    def renew(self, tolerated: int) -> None:
        """Make the folder anew if it has more blocks than its files need: ext4 frees none."""
        needed = self._block + NAME_BYTES * self.files + tolerated
        if disk_bytes(self.path) <= max(needed, self._renewed_bytes):
            return
        with self.moving:
            try:
                os.mkdir(new := self.path + RENEWAL_SUFFIX)
                _move_files(self.path, new)
                os.replace(new, self.path)
            finally:
                self.undo_renewal()
        taken = disk_bytes(self.path)
        self._renewed_bytes = taken if taken > needed else 0

    def undo_renewal(self) -> None:
        """If a crash or a full disk has left one unfinished."""
        with contextlib.suppress(OSError):
            _move_files(self.path + RENEWAL_SUFFIX, self.path)
            os.rmdir(self.path + RENEWAL_SUFFIX)

    def _write_file(self, key: bytes, data: bytes | memoryview, checksum: bytes) -> Location:
        path = self.path_of(key, place := Location(checksum, len(data)))
        write_atomically(path, data, durable=False)
        self._count(self._unwanted.pop(path, None), place.size)
        return place

    def _append(self, key: bytes, data: bytes | memoryview, checksum: bytes) -> Location:
        pack = next(reversed(self._unfilled), None)
        pack = pack or Pack(f"{self.path}/{os.urandom(8).hex():0>64}.{_PACK}")
        pack.append(key, checksum, data)
        self._count_pack(pack)
        return Location(checksum, len(data), pack)

    def _compact(self, pack: Pack) -> None:
        """One that cannot be changed is removed, as a full disk that copies on write allows."""
        if pack.extents:
            with contextlib.suppress(OSError):
                pack.compact()
                self._count_pack(pack)
                self._gapped.remove(pack)
                return
        _remove(pack.path)
        self._forget(pack)

    def _forget(self, pack: Pack) -> None:
        """Its file is gone."""
        for key in pack.extents:
            if (place := self.entries.get(key)) and place.pack is pack:
                self.lose(key)
        self._count(size := self._packs.pop(pack), None)
        self._packed_bytes -= size
        self._unfilled.pop(pack, None)
        self._gapped.discard(pack)

    def _count_pack(self, pack: Pack) -> None:
        self._count(before := self._packs.get(pack), pack.size)
        self._packed_bytes += pack.size - (before or 0)
        self._packs[pack] = pack.size
        self._unfilled.pop(pack, None)
        if pack.size < _FULL_PACK_BYTES and not pack.is_closed:
            self._unfilled[pack] = None

    def _count(self, before: int | None, after: int | None) -> None:
        """A file's size has changed. None stands for no file."""
        for size, sign in ((before, -1), (after, 1)):
            if size is not None:
                self.files += sign
                self.size += sign * size
                self.on_disk += sign * (size + -size % self._block)

    def _flip(self, name: bytes) -> bytes:
        """From an entry's key to its stripe's digest, or back."""
        return whole_key(name) if self._whole else name

    def _listing(self) -> Iterator[os.DirEntry[str]]:
        with contextlib.suppress(FileNotFoundError), os.scandir(self.path) as files:
            yield from files


def disk_bytes(path: str | os.PathLike[str]) -> int:
    try:
        return 512 * os.stat(path).st_blocks
    except OSError:
        return 0


def _remove(path: str) -> None:
    try:
        os.unlink(path)
    except OSError:
        if os.path.lexists(path):
            raise


def _move_files(source: str, target: str) -> None:
    for name in os.listdir(source):
        os.replace(f"{source}/{name}", f"{target}/{name}")
