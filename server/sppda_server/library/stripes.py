"""Reading stripes from the library, and keeping the versions that readers are midway through.

A stripe is its digest. While its file has the signature that it was read with, its blocks are sent
unchecked. After any change of that, even of a mode, they are sent only if they still have the
digest. So a download outlasts whatever leaves its bytes alone, and never gets other bytes.

A file that is being downloaded is kept open, so its version can be read to the end after another
has taken its name. An open file holds disk space and keeps its disk mounted, so it is closed soon.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sppda.coding.layout import Blocks, Ints, Span, Spans, as_bytes, block_size, digest_of
from sppda.storage.blocks import StoredBlocks, stacked
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.snapshot import Change, FileEntry, Location
from sppda_server.library.versions import OpenFile

_IDLE_SECONDS, _MOST_IDLE_SECONDS = 4, 600
"""Users name their downloads every 2 s. One that reads nothing is given up in the end."""
_MOST_OPEN = 256
"""Of files of one stripe, and as many of longer ones, so that neither kind pushes the other out.
Beyond that, those that have been idle longest are closed, and are read by name from then on."""
_MOST_TRIED = 8


class StripeGone(OSError):
    def __init__(self, digest: bytes) -> None:
        super().__init__("the file changed or left the library")
        self.digest = digest


@dataclass(eq=False)
class _Kept:
    entry: FileEntry
    file: OpenFile
    used_at: float
    needed_at: float = 0.0
    is_retained: bool = False
    """Its name has had another version, or none."""


class StripeReader:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._kept: dict[tuple[bytes, bytes], _Kept] = {}
        """By the file's name and digest."""

    def prolong(self, entry: FileEntry) -> bool:
        """If this version is kept, it stays for a while longer. Says whether it is."""
        if kept := self._kept.get((entry.name, entry.digest)):
            kept.used_at = time.monotonic()
        return kept is not None

    def keep(self, entry: FileEntry, file: OpenFile) -> None:
        key, now, is_long = (entry.name, entry.digest), time.monotonic(), self._is_long(entry)
        kept = self._kept.setdefault(key, _Kept(entry, file, now))
        kept.file, kept.used_at = file, now
        if len(self._kept) > _MOST_OPEN:
            alike = [one for one in self._kept.values() if self._is_long(one.entry) == is_long]
            if len(alike) > _MOST_OPEN:
                self._close(sorted(alike, key=lambda one: one.used_at)[: _MOST_OPEN // 8])

    def follow(self, change: Change) -> None:
        snapshot = self._catalogue.snapshot
        for (name, digest), kept in self._kept.items() if change.before else ():
            is_current = name in snapshot.files and snapshot.files[name].digest == digest
            if name in change.before and not (is_current or kept.is_retained):
                kept.is_retained = True
                snapshot.retain(kept.entry)

    def close(self) -> None:
        self._close(list(self._kept.values()))

    def expire(
        self, downloads: Container[tuple[bytes, int]], wanted: Callable[[], set[bytes]]
    ) -> None:
        """Users have open `downloads` of these names and sizes, and some stripes are `wanted`."""
        now, idle, snapshot = time.monotonic(), [], self._catalogue.snapshot
        digests = wanted() if self._kept else ()
        locations = (one for n in digests for one in islice(snapshot.locations(n), _MOST_TRIED))
        awaited = {(one.file.name, one.file.digest) for one in locations}
        for key, kept in self._kept.items():
            if key in awaited or (key[0], kept.entry.signature.size) in downloads:
                kept.needed_at = min(now, kept.used_at + _MOST_IDLE_SECONDS)
            if now - max(kept.used_at, kept.needed_at) > _IDLE_SECONDS:
                idle.append(kept)
        self._close(idle)

    def read(self, matrices: Sequence[Spans], used: Sequence[Ints], subfiles: int) -> Blocks:
        """As a `Reader` that holds all rows. Blocks; raises StripeGone."""
        return stacked(matrices, used, subfiles, self._read_into)

    def read_checked(self, digest: bytes, subfiles: int = 1) -> Blocks:
        """All of a stripe, checked against its digest. Blocks; raises StripeGone."""
        for location, file in self._sources(digest):
            with contextlib.suppress(OSError):
                return self._checked(location, file, subfiles)
        raise StripeGone(digest)

    def _read_into(self, span: Span, used: Ints, out: Blocks) -> None:
        width = block_size(span.stripe.size, len(out))
        for location, file in self._sources(span.stripe.digest):
            with contextlib.suppress(OSError):
                if file.signature() == location.file.signature:
                    blocks = StoredBlocks(file.descriptor, location.start, span.stripe.size, width)
                    return blocks.read(span.start, used, out)
                whole = self._checked(location, file, len(out))
                out[:] = whole[:, span.start : span.start + out.shape[1]]
                return None
        raise StripeGone(span.stripe.digest)

    def _checked(self, location: Location, file: OpenFile, subfiles: int) -> Blocks:
        (digest, size), entry, start = location
        blocks = np.empty((subfiles, width := block_size(size, subfiles)), np.uint8)
        StoredBlocks(file.descriptor, start, size, width).read(0, None, blocks)
        if digest_of(as_bytes(blocks)[:size]) == digest:
            return blocks
        is_current = self._catalogue.snapshot.files.get(entry.name) is entry
        if is_current and (signature := file.signature()).inode == entry.signature.inode:
            self._catalogue.suspect(entry.name, seems_unchanged=signature == entry.signature)
        raise StripeGone(digest)

    def _sources(self, digest: bytes) -> Iterator[tuple[Location, OpenFile]]:
        for location in islice(self._catalogue.snapshot.locations(digest), _MOST_TRIED):
            if kept := self._kept.get((location.file.name, location.file.digest)):
                kept.used_at = time.monotonic()
                yield location, kept.file
            with contextlib.suppress(OSError):
                yield location, self._catalogue.library.open_unchecked(location.file.name)

    def _is_long(self, entry: FileEntry) -> bool:
        return entry.signature.size > self._catalogue.stripe_size

    def _close(self, idle: list[_Kept]) -> None:
        """In a thread, since closing a deleted file frees its blocks."""
        for kept in idle:
            del self._kept[kept.entry.name, kept.entry.digest]
            if kept.is_retained:
                self._catalogue.snapshot.release(kept.entry)
        if idle:
            asyncio.get_running_loop().call_soon(threading.Thread(target=idle.clear).start)
