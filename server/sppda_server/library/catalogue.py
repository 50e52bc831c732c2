"""What the library holds, kept current while the server runs. A scan makes a new snapshot."""

import asyncio
import logging
import os
import stat
import time
from collections.abc import Callable, Sequence

import numpy as np

from sppda.coding.layout import Blocks, Ints, Layout, Stripe, as_bytes, digest_of
from sppda.daemon.tasks import wait_for_event
from sppda.errors import Unavailable
from sppda.storage.blocks import read_blocks, stacked
from sppda.wire.names import composed, is_safe, shown
from sppda_server.library.folder import Library
from sppda_server.library.ignore_files import UnknownRules
from sppda_server.library.index import Index
from sppda_server.library.naming import is_temporary
from sppda_server.library.scanner import Scanner
from sppda_server.library.snapshot import Location, Snapshot
from sppda_server.library.versions import FileEntry, Signature

log = logging.getLogger("sppda")

_SCAN_SECONDS = 1.0
_SCAN_SHARE = 0.05
_SWAP_SECONDS = 3.0
"""How long requests wait for the folder that a link now leads to, before the old one serves on."""


class StripeGone(OSError):
    def __init__(self, digest: bytes) -> None:
        super().__init__("the file changed or left the library")
        self.digest = digest


class Catalogue:
    def __init__(self, library: Library, index: Index, layout: Layout) -> None:
        self.snapshot = Snapshot({}, layout.stripe_size)
        self.skipped: dict[bytes, str] = {}
        self.scanned = asyncio.Event()
        self.on_scan: Callable[[], None] = lambda: None
        self.layout = layout
        """May be replaced by one with the same stripes."""
        self._library, self._index = library, index
        self._asked, self._next_done = asyncio.Event(), asyncio.Event()
        self._scanner = Scanner(index, layout.stripe_size)
        self._wanted: set[bytes] = set()
        self._scanning_since: float | None = None

    @property
    def readable(self) -> bool:
        return b"" not in self.skipped

    async def run(self) -> None:
        try:
            files = await asyncio.to_thread(self._index.load)
            while True:
                self._asked.clear()
                done, self._next_done = self._next_done, asyncio.Event()
                wanted, self._wanted, self._scanning_since = self._wanted, set(), time.monotonic()
                library, files, skipped = await asyncio.to_thread(
                    self._scanner.scan, self._library, files, wanted
                )
                for name in sorted(skipped.keys() - self.skipped.keys())[:20]:
                    log.warning("not serving %s: %s", shown(name) or "the library", skipped[name])
                self.skipped = skipped
                if files is not self.snapshot.files:
                    self._adopt(await asyncio.to_thread(Snapshot, files, self.layout.stripe_size))
                self._library, self._scanning_since = library, None
                self.on_scan()
                self.scanned.set()
                done.set()
                pause = max(_SCAN_SECONDS, self._scanner.walk_seconds / _SCAN_SHARE)
                await wait_for_event(self._asked, pause)
        finally:
            self._scanner.stop.set()

    async def refresh(self, seconds: float) -> bool:
        """Whether a scan that starts from now on ends within the time."""
        self._asked.set()
        return await wait_for_event(self._next_done, seconds)

    async def lookup(self, name: bytes) -> tuple[FileEntry, bool]:
        """The present version of a file, and whether it is executable. Raises Unavailable.

        A file that is newer than the last scan is waited for.
        """
        if (present := self._library.followed()) is not self._library:
            now = time.monotonic()
            await self.refresh((self._scanning_since or now) + _SWAP_SECONDS - now)
        try:
            name, status = self._find(name, present)
        except UnknownRules as error:
            raise _not_now(name, str(error.strerror)) from None
        entry = self.snapshot.files.get(name)
        if not (entry and entry.digest and entry.signature == Signature.of(status)):
            entry = await self._await_entry(name)
        return entry, bool(status.st_mode & stat.S_IXUSR)

    def _find(self, name: bytes, present: Library) -> tuple[bytes, os.stat_result]:
        """The file's own spelling, and its status."""

        def status_of(name: bytes) -> os.stat_result | None:
            status = self._library.status(name)
            return status if status or present is self._library else present.status(name)

        status = status_of(name) if is_safe(name) else None
        if status is None:
            spellings = self.snapshot.spellings.get(composed(name), [])
            if len(spellings) > 1:
                choices = " and ".join(ascii(shown(other)) for other in sorted(spellings))
                raise Unavailable(409, f"{shown(name)} is ambiguous: the library has {choices}.")
            if not spellings or (status := status_of(spellings[0])) is None:
                raise _absent(name)
            name = spellings[0]
        if stat.S_ISDIR(status.st_mode):
            raise Unavailable(422, f"{shown(name)} is a folder.")
        if not stat.S_ISREG(status.st_mode):
            raise _absent(name)
        return name, status

    async def _await_entry(self, name: bytes) -> FileEntry:
        if is_temporary(name):
            self._wanted.add(name)
        if not await self.refresh(10):
            raise Unavailable(503, f"{shown(name)} is still being catalogued; ask again soon.")
        if name in self.skipped:
            raise _not_now(name, self.skipped[name])
        if (entry := self.snapshot.files.get(name)) is None:
            raise _absent(name)
        if not entry.digest:
            raise _not_now(name, "it is being written")
        return entry

    def read(self, stripes: Sequence[Stripe], used: Sequence[Ints]) -> Blocks:
        """A `Reader` of whole stripes. Blocks; raises StripeGone."""
        subfiles = self.layout.subfiles
        return stacked(stripes, used, subfiles, subfiles, self._read_into)

    def read_checked(self, digest: bytes) -> tuple[Stripe, Blocks]:
        """All of a stripe, checked against its digest. Blocks; raises StripeGone."""
        stripe, entry, _ = self._locate(digest)
        layout = self.layout
        blocks = np.empty((layout.subfiles, layout.width(stripe)), np.uint8)
        self._read_into(stripe, None, blocks)
        if digest_of(as_bytes(blocks)[: stripe.size]) != digest:
            self._wanted.add(entry.name)  # changed through a memory map, or rotted
            raise StripeGone(digest)
        return stripe, blocks

    def _locate(self, digest: bytes) -> Location:
        if place := self.snapshot.stripes.get(digest):
            return place
        raise StripeGone(digest)

    def _read_into(self, stripe: Stripe, used: Ints | None, out: Blocks) -> None:
        _, entry, start = self._locate(stripe.digest)
        try:
            with self._library.open(entry.name, entry.signature) as descriptor:
                read_blocks(descriptor, start, stripe.size, used, out)
        except OSError:
            raise StripeGone(stripe.digest) from None

    def _adopt(self, snapshot: Snapshot) -> None:
        old, self.snapshot = self.snapshot, snapshot
        kept = len(old.stripes.keys() & snapshot.stripes.keys())
        came, went = len(snapshot.stripes) - kept, len(old.stripes) - kept
        log.info(
            "the library has %d files, %d bytes: %d stripes came and %d went",
            *(len(snapshot.files), snapshot.size, came, went),
        )


def _absent(name: bytes) -> Unavailable:
    return Unavailable(404, f"{shown(name)} is not in the library.")


def _not_now(name: bytes, reason: str) -> Unavailable:
    return Unavailable(503, f"{shown(name)} cannot be served now: {reason}.")
