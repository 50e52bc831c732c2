"""A helper's or a user's cache on disk.

    STATE/cache/<placement>/<stripe digest>.<checksum>

A file holds the node's blocks of one stripe and nothing else, so the folder's size is the cache's
size and its listing is the index. <placement> names the rows held: blocks of two schemes never
share a folder. Files are not synced: what a power cut damages fails its checksum and comes again.
"""

import contextlib
import io
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sppda.atomic import TEMPORARY_SUFFIX, write_atomically
from sppda.coding.layout import Blocks, Ints, Stripe, as_bytes, digest_of
from sppda.storage.blocks import read_blocks, stacked

_CHECKSUM_BYTES = 8
_ENTRY = re.compile(r"([0-9a-f]{64})\.([0-9a-f]{16})")
_PLACEMENT = re.compile(r"rows-[0-9a-f]{16}")


class Cache:
    """Methods may run in several threads, as long as no two change the same stripe at once."""

    def __init__(self, state: Path, subfiles: int, rows: Ints) -> None:
        self._subfiles, self._held = subfiles, len(rows)
        placement = digest_of(as_bytes(np.array([subfiles, *rows], "<i4").view(np.uint8)))
        folder = state / "cache" / f"rows-{placement[:8].hex()}"
        for other in folder.parent.glob("*"):
            if other != folder and _PLACEMENT.fullmatch(other.name):
                shutil.rmtree(other, ignore_errors=True)
        self._folder = str(folder)
        self._checksums: dict[bytes, bytes] = {}
        for name in self._listing():
            entry = _ENTRY.fullmatch(name)
            if entry and bytes.fromhex(entry[1]) not in self._checksums:
                self._checksums[bytes.fromhex(entry[1])] = bytes.fromhex(entry[2])
            elif entry or name.endswith(TEMPORARY_SUFFIX):
                (folder / name).unlink(missing_ok=True)

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._checksums

    def __len__(self) -> int:
        return len(self._checksums)

    def digests(self) -> list[bytes]:
        return list(self._checksums)

    def put(self, digest: bytes, blocks: memoryview) -> None:
        self.drop(digest)
        checksum = digest_of(blocks)[:_CHECKSUM_BYTES]
        try:
            write_atomically(self._path(digest, checksum), blocks, durable=False)
        except FileNotFoundError:  # the first entry, or someone removed the whole folder
            os.makedirs(self._folder, exist_ok=True)
            write_atomically(self._path(digest, checksum), blocks, durable=False)
        self._checksums[digest] = checksum

    def drop(self, digest: bytes) -> None:
        if checksum := self._checksums.pop(digest, None):
            with contextlib.suppress(OSError):
                os.unlink(self._path(digest, checksum))

    def is_whole(self, digest: bytes) -> bool:
        """Check an entry against its checksum."""
        try:
            checksum = self._checksums[digest]
            with self.open(digest) as file:
                return digest_of(file.readall())[:_CHECKSUM_BYTES] == checksum
        except (KeyError, OSError):
            return False

    def vanished(self) -> list[bytes]:
        """The entries whose files are gone."""
        expected = self.digests()
        present = {name[:64] for name in self._listing()}
        return [digest for digest in expected if digest.hex() not in present]

    def read(self, stripes: Sequence[Stripe], used: Sequence[Ints]) -> Blocks:
        """A `Reader`. Raises OSError for a stripe that is absent or cut short."""
        return stacked(stripes, used, self._held, self._subfiles, self._read_into)

    def open(self, digest: bytes) -> io.FileIO:
        checksum = self._checksums.get(digest)
        if checksum is None:
            raise OSError("a stripe is not in the cache")
        return io.FileIO(self._path(digest, checksum))

    def _read_into(self, stripe: Stripe, used: Ints, out: Blocks) -> None:
        with self.open(stripe.digest) as file:
            read_blocks(file.fileno(), 0, out.size, used, out)

    def _listing(self) -> list[str]:
        try:
            return os.listdir(self._folder)
        except FileNotFoundError:
            return []

    def _path(self, digest: bytes, checksum: bytes) -> str:
        return f"{self._folder}/{digest.hex()}.{checksum.hex()}"
