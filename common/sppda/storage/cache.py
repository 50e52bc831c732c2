"""A helper's or a user's cache on disk.

    STATE/cache/<placement>/<stripe digest>.<checksum>
    STATE/cache/whole/<stripe digest>.<checksum>

A file holds the node's blocks of one stripe and nothing else, so the folders' size is the cache's
size and their listing is the index. <placement> names the rows held: blocks of two schemes never
share a folder. Hot stripes are whole under any array, so they stay when it changes. Files are not
synced: what a power cut damages fails its checksum and comes again.
"""

import contextlib
import io
import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sppda.atomic import TEMPORARY_SUFFIX, write_atomically
from sppda.coding.layout import (
    Blocks,
    Ints,
    Span,
    Spans,
    as_bytes,
    block_size,
    digest_of,
    whole_key,
)
from sppda.storage.blocks import StoredBlocks, stacked

_CHECKSUM_BYTES = 8
_ENTRY = re.compile(r"([0-9a-f]{64})\.([0-9a-f]{16})")
_PLACEMENT = re.compile(r"rows-[0-9a-f]{16}")


class CacheFull(OSError):
    def __init__(self) -> None:
        super().__init__(0, "it would outgrow its size")


class _Entry(NamedTuple):
    checksum: bytes
    whole: bool
    size: int
    """Known only in a cache that has a capacity."""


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
        tidy: bool = True,
    ) -> None:
        """It is `tidy` to remove what is left of other schemes and of unfinished writes."""
        self._subfiles, self._held = subfiles, len(rows)
        placement = digest_of(as_bytes(np.array([subfiles, *rows], "<i4").view(np.uint8)))
        folder = state / "cache" / f"rows-{placement[:8].hex()}"
        for other in folder.parent.glob("*") if tidy else ():
            if other != folder and _PLACEMENT.fullmatch(other.name):
                shutil.rmtree(other, ignore_errors=True)
        self._folders = str(folder), str(folder.with_name("whole"))
        self._entries: dict[bytes, _Entry] = {}
        for whole, file in self._listing():
            found = _ENTRY.fullmatch(file.name)
            if found and (key := _key(found[1], whole)) not in self._entries:
                size = 0 if capacity is None else file.stat().st_size
                self._entries[key] = _Entry(bytes.fromhex(found[2]), whole, size)
            elif tidy and (found or file.name.endswith(TEMPORARY_SUFFIX)):
                Path(file).unlink(missing_ok=True)
        taken = sum(entry.size for entry in self._entries.values())
        self._room = math.inf if capacity is None else capacity - taken

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def __len__(self) -> int:
        return len(self._entries)

    def keys(self) -> list[bytes]:
        return list(self._entries)

    def put(self, key: bytes, blocks: memoryview, whole: bool = False) -> None:
        self.drop(key)
        if len(blocks) > self._room:
            raise CacheFull
        entry = _Entry(digest_of(blocks)[:_CHECKSUM_BYTES], whole, len(blocks))
        try:
            write_atomically(self._path(key, entry), blocks, durable=False)
        except FileNotFoundError:  # the first entry, or someone removed the whole folder
            os.makedirs(self._folders[whole], exist_ok=True)
            write_atomically(self._path(key, entry), blocks, durable=False)
        self._entries[key] = entry
        self._room -= entry.size

    def drop(self, key: bytes) -> None:
        if entry := self._entries.pop(key, None):
            with contextlib.suppress(OSError):
                os.unlink(self._path(key, entry))
            self._room += entry.size

    def is_sound(self, key: bytes) -> bool:
        """Check an entry against its checksum."""
        try:
            checksum = self._entries[key].checksum
            with self.open(key) as file:
                return digest_of(file.readall())[:_CHECKSUM_BYTES] == checksum
        except (KeyError, OSError):
            return False

    def vanished(self) -> list[bytes]:
        """The entries whose files are gone."""
        expected = list(self._entries.items())
        present = {file.path for _, file in self._listing()}
        return [key for key, entry in expected if self._path(key, entry) not in present]

    def read(self, matrices: Sequence[Spans], used: Sequence[Ints]) -> Blocks:
        """A `Reader`. Raises OSError for a stripe that is absent or cut short."""
        return stacked(matrices, used, self._held, self._read_into)

    def open(self, key: bytes) -> io.FileIO:
        entry = self._entries.get(key)
        if entry is None:
            raise OSError("a stripe is not in the cache")
        return io.FileIO(self._path(key, entry))

    def _read_into(self, span: Span, used: Ints, out: Blocks) -> None:
        width = block_size(span.stripe.size, self._subfiles)
        with self.open(span.stripe.digest) as file:
            StoredBlocks(file.fileno(), 0, self._held * width, width).read(span.start, used, out)

    def _listing(self) -> Iterator[tuple[bool, os.DirEntry[str]]]:
        for whole in (False, True):
            with contextlib.suppress(FileNotFoundError), os.scandir(self._folders[whole]) as files:
                yield from ((whole, file) for file in files)

    def _path(self, key: bytes, entry: _Entry) -> str:
        digest = whole_key(key) if entry.whole else key
        return f"{self._folders[entry.whole]}/{digest.hex()}.{entry.checksum.hex()}"


def _key(name: str, whole: bool) -> bytes:
    digest = bytes.fromhex(name)
    return whole_key(digest) if whole else digest
