"""A helper's or a user's cache on disk.

    STATE/cache/<placement>/<stripe digest>.<checksum>
    STATE/cache/whole/<stripe digest>.<checksum>

A file holds the node's blocks of one stripe and nothing else, or it is a pack of small entries, so
the folders are their own index. <placement> names the rows held: blocks of two schemes never share
a folder. Hot stripes are whole under any array, so they stay when it changes. New entries are not
synced: what a power cut damages fails its checksum and comes again.

<checksum> is the first 8 bytes of the file's BLAKE3 digest. <placement> is `rows-` and the same of
F and the rows held (from 0), as 32-bit little-endian integers. A pack has the hex of `sppdapk1` in
place of a checksum. A folder that ends in `.new` is left from an interrupted rebuild, and is merged
back.
"""

import contextlib
import io
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from sppda.atomic import TEMPORARY_SUFFIX
from sppda.coding.layout import (
    Blocks,
    Ints,
    Span,
    Spans,
    as_blocks,
    as_bytes,
    block_size,
    digest_of,
)
from sppda.storage.blocks import StoredBlocks, stacked
from sppda.storage.folder import RENEWAL_SUFFIX, Folder, Location, disk_bytes
from sppda.storage.footprint import BLOCK_BYTES, HEADER_BYTES, MOST_ON_DISK, Footprint
from sppda.storage.packs import checksum_of
from sppda.storage.state import MARKER

_PLACEMENT = re.compile(r"rows-[0-9a-f]{16}")
_MOST_MOVED = 256
"""In one step of `tidy`, for which other changes wait."""


class CacheFull(OSError):
    def __init__(self) -> None:
        super().__init__(0, "it would outgrow its size")


class Cache:
    """An entry's key is its stripe's digest, or the `whole_key` of that.

    Methods may run in several threads, as long as only one at a time changes the cache.
    """

    def __init__(
        self,
        state: Path,
        subfiles: int,
        rows: Ints,
        capacity: int | None = None,
        *,
        packs: bool = False,
        tidy: bool = True,
    ) -> None:
        """With `packs`, the server leaves room for the headers of small entries, which are packed.

        It is `tidy` to remove what is left of other schemes and of unfinished writes.
        """
        self._subfiles, self._held = subfiles, len(rows)
        self._capacity = math.inf if capacity is None else capacity
        self._packs = packs and capacity is not None
        self._block = max(BLOCK_BYTES, disk_bytes(state / MARKER) if self._packs else 0)
        """What a small file takes. Some file systems tell of far larger blocks than they use."""
        self._footprint = Footprint(capacity or 0)
        self._tolerated = self._footprint.spare_bytes() // 4
        """What each folder may waste itself, and in small files from an earlier release."""
        placement = digest_of(as_bytes(np.array([subfiles, *rows], "<i4").view(np.uint8)))
        self._root, own = state / "cache", f"rows-{placement[:8].hex()}"
        for other in self._root.glob("*") if tidy else ():
            name = other.name.removesuffix(RENEWAL_SUFFIX)
            if name != own and _PLACEMENT.fullmatch(name):
                shutil.rmtree(other, ignore_errors=True)
        self._rows = Folder(str(self._root / own), self._block, whole=False)
        self._whole = Folder(str(self._root / "whole"), self._block, whole=True)
        self._to_move: dict[Folder, list[bytes]] = {}
        """Entries that belong in a pack, or in a file of their own, or in another pack."""
        for folder in self._folders:
            if tidy:
                folder.undo_renewal()
            folder.load(sized=capacity is not None)
            if tidy:
                folder.free()
            self._to_move[folder] = self._to_migrate(folder)

    def __contains__(self, key: object) -> bool:
        return key in self._rows.entries or key in self._whole.entries

    def __len__(self) -> int:
        return len(self._rows.entries) + len(self._whole.entries)

    def keys(self) -> list[bytes]:
        return [*self._rows.entries, *self._whole.entries]

    @property
    def hot_bytes(self) -> int:
        return self._whole.size

    def put(self, key: bytes, blocks: memoryview, whole: bool = False) -> None:
        self.drop([key])
        if not self._fits(len(blocks)):
            raise self._rows.unremovable or self._whole.unremovable or CacheFull()
        folder, pack = self._whole if whole else self._rows, self._is_packed(len(blocks))
        folder.entries[key] = folder.write(key, blocks, checksum_of(blocks), pack)

    def drop(self, keys: Iterable[bytes]) -> None:
        """Their room is free on return, unless the disk cannot be written."""
        for key in keys:
            if key in (folder := self._folder_of(key)).entries:
                with folder.moving:
                    folder.release(key, folder.entries.pop(key))
        for folder in self._folders:
            folder.free()

    def tidy(self) -> bool:
        """Take a step towards the fewest blocks. Says whether another may follow at once."""
        for folder, keys in self._to_move.items():
            with contextlib.suppress(OSError):
                if not keys:
                    keys += folder.close_spare_packs()
                if keys and self._move(folder, keys):
                    return True
                if self._packs and not keys:
                    folder.renew(self._tolerated)
        if self._packs:
            self._remove_empty_folders()
        return False

    def can_store(self, size: int, spare: int = 0) -> bool:
        """Whether an entry of this size would fit the cache, and its disk with bytes to `spare`.

        Only writing tells of a quota or a read-only disk. The file for that has no name.
        """
        self.drop([])
        if not self._fits(size):
            return False
        size += spare + 4 * self._block
        with contextlib.suppress(OSError):
            self._root.mkdir(exist_ok=True)
            disk = os.statvfs(self._root)
            free = disk.f_frsize * (disk.f_bavail if os.geteuid() else disk.f_bfree)
            if disk.f_blocks and free < size:
                return False  # and other programs keep the little that is left
            folders = [one.path for one in self._folders if os.path.isdir(one.path)]
            for folder in folders or [str(self._root)]:
                with tempfile.TemporaryFile(dir=folder, suffix=TEMPORARY_SUFFIX) as file:
                    file.write(os.urandom(size))  # zeros may take no room
            return True
        return False

    def is_sound(self, key: bytes) -> bool:
        return self._checked(key) is not None

    def vanished(self) -> list[bytes]:
        """The entries whose files are gone, and those that were lost in a move."""
        return self._rows.vanished() + self._whole.vanished()

    def read(self, matrices: Sequence[Spans], used: Sequence[Ints]) -> Blocks:
        """A `Reader`. Raises OSError for a stripe that is absent or cut short."""
        return stacked(matrices, used, self._held, self._read_into)

    def open(self, key: bytes) -> io.FileIO | io.BytesIO:
        """An entry in a pack is read at once, since it may move at any time."""
        folder = self._folder_of(key)
        if (place := folder.entries.get(key)) and not place.pack:
            try:
                return io.FileIO(folder.path_of(key, place))
            except FileNotFoundError:
                pass  # it may be moving
        with folder.moving:
            if (place := folder.entries.get(key)) is None:
                raise OSError("a stripe is not in the cache")
            if place.pack:
                return io.BytesIO(place.pack.read(key))
            return io.FileIO(folder.path_of(key, place))

    @property
    def _folders(self) -> tuple[Folder, Folder]:
        return self._rows, self._whole

    @property
    def _size(self) -> int:
        return self._rows.size + self._whole.size

    def _folder_of(self, key: bytes) -> Folder:
        return self._whole if key in self._whole.entries else self._rows

    def _read_into(self, span: Span, used: Ints, out: Blocks) -> None:
        width = block_size(span.stripe.size, self._subfiles)
        size = self._held * width
        with self.open(span.stripe.digest) as file:
            if isinstance(file, io.FileIO):
                StoredBlocks(file.fileno(), 0, size, width).read(span.start, used, out)
            elif len(data := file.read()) == size:
                out[:] = as_blocks(data, width)[:, span.start : span.end]
            else:
                raise OSError("an entry has the wrong size")

    def _checked(self, key: bytes) -> bytes | None:
        """An entry's bytes, if they match its checksum."""
        with contextlib.suppress(KeyError, OSError), self.open(key) as file:
            if checksum_of(data := file.read()) == self._folder_of(key).entries[key].checksum:
                return data
        return None

    def _is_packed(self, size: int) -> bool:
        return self._packs and self._footprint.is_packed(size)

    def _is_misplaced(self, place: Location) -> bool:
        if place.pack:
            return place.pack.is_closed or not self._is_packed(place.size)
        return self._is_packed(place.size)

    def _to_migrate(self, folder: Folder) -> list[bytes]:
        """Small files are left as they are if the size holds in spite of them."""
        places = {key: one for key, one in folder.entries.items() if self._is_misplaced(one)}
        excess = sum(self._footprint.excess_bytes(one.size) for one in places.values())
        return [key for key, one in places.items() if one.pack or excess > self._tolerated]

    def _fits(self, size: int) -> bool:
        """The server has allowed for the usual blocks. Only the node knows of larger ones."""
        size += HEADER_BYTES * self._is_packed(size)
        if self._block > BLOCK_BYTES:
            files = self._rows.on_disk + self._whole.on_disk + size + -size % self._block
            if files + (1 + len(self._folders)) * self._block > MOST_ON_DISK * self._capacity:
                return False
        return self._size + size <= self._capacity

    def _move(self, folder: Folder, keys: list[bytes]) -> bool:
        """Store the last of these entries anew, and take them off the list. Says if any were.

        The copies are synced before the old ones go, so that a power cut loses none.
        """
        before, copies = len(keys), dict[bytes, Location]()
        with contextlib.suppress(OSError):
            while keys and before - len(keys) < _MOST_MOVED:
                old = folder.entries.get(key := keys[-1])
                if old and self._is_misplaced(old) and key not in copies:
                    if not self._fits(old.size):
                        break
                    if (data := self._to_be_moved(folder, key)) is not None:
                        pack = self._is_packed(old.size)
                        copies[key] = folder.write(key, data, old.checksum, pack)
                keys.pop()
        with contextlib.suppress(OSError):
            for written in {place.pack for place in copies.values() if place.pack}:
                written.sync()
        with folder.moving:
            for key, place in copies.items():
                if old := folder.entries.get(key):
                    folder.release(key, old)
                folder.entries[key] = place
        folder.free()
        return len(keys) < before or self._move_through_memory(folder, keys[-1])

    def _move_through_memory(self, folder: Folder, key: bytes) -> bool:
        """For a cache or a disk that has no room for a copy."""
        if (old := folder.entries.get(key)) is None:
            return True
        pack = self._is_packed(old.size)
        if pack and not old.pack and self._size + HEADER_BYTES > self._capacity:
            return False  # until the server has said what to drop
        if not os.access(folder.path, os.W_OK):
            return False
        if (data := self._to_be_moved(folder, key)) is not None:
            with folder.moving:
                folder.release(key, old)
                folder.free()
                try:
                    folder.entries[key] = folder.write(key, data, old.checksum, pack)
                except OSError:
                    folder.lose(key)
                    raise
        return True

    def _to_be_moved(self, folder: Folder, key: bytes) -> bytes | None:
        """An entry's bytes. A damaged one is lost instead."""
        if (data := self._checked(key)) is None:
            with folder.moving:
                folder.release(key, folder.entries[key])
                folder.lose(key)
        return data

    def _remove_empty_folders(self) -> None:
        """From a cache that is too small even for those."""
        paths = [self._rows.path, self._whole.path, str(self._root)]
        for path in paths:
            taken = self._rows.on_disk + self._whole.on_disk + sum(map(disk_bytes, paths))
            if taken <= MOST_ON_DISK * self._capacity:
                return
            with contextlib.suppress(OSError):
                os.rmdir(path)
