"""What the library holds, kept current while the server runs.

A scan makes a new immutable snapshot. A file enters it only once it has rested and nobody has it
open for writing. Until then its previous version stays in, unserved, so that the stripes which turn
out unchanged never leave the caches.
"""

import asyncio
import logging
import stat
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from sppda.coding.layout import Blocks, Ints, Layout, Stripe, as_bytes, digest_of
from sppda.daemon.tasks import wait_for_event
from sppda.errors import Unavailable
from sppda.storage.blocks import read_blocks, stacked
from sppda.wire.names import composed, is_safe, shown
from sppda_server.library.folder import Changing, FileEntry, Library, Signature
from sppda_server.library.index import Index
from sppda_server.library.snapshot import Location, Snapshot

log = logging.getLogger("sppda")

_REST_SECONDS = 0.5
_SCAN_SECONDS = 1.0
_SCAN_SHARE = 0.05


class StripeGone(OSError):
    def __init__(self, digest: bytes) -> None:
        super().__init__("the file changed or left the library")
        self.digest = digest


class Catalogue:
    def __init__(self, library: Library, index: Index, layout: Layout) -> None:
        self.snapshot = Snapshot({}, layout)
        self.skipped: dict[bytes, str] = {}
        self.scanned = asyncio.Event()
        self.on_scan: Callable[[], None] = lambda: None
        self._library, self._index, self._layout = library, index, layout
        self._asked, self._next_done = asyncio.Event(), asyncio.Event()
        self._misread: set[bytes] = set()
        self._departed: dict[bytes, FileEntry] = {}
        """The files that went last, so that a disk which comes back need not be read again."""
        self._stop = threading.Event()
        self._walk_seconds = 0.0

    @property
    def readable(self) -> bool:
        return b"" not in self.skipped

    async def run(self) -> None:
        try:
            files = await asyncio.to_thread(self._index.load)
            while True:
                self._asked.clear()
                done, self._next_done = self._next_done, asyncio.Event()
                files, skipped = await asyncio.to_thread(self._scan, files)
                for name in sorted(skipped.keys() - self.skipped.keys())[:20]:
                    log.warning("not serving %s: %s", shown(name) or "the library", skipped[name])
                self.skipped = skipped
                if files is not self.snapshot.files:
                    self._adopt(await asyncio.to_thread(Snapshot, files, self._layout))
                self.on_scan()
                self.scanned.set()
                done.set()
                pause = max(_SCAN_SECONDS, self._walk_seconds / _SCAN_SHARE)
                await wait_for_event(self._asked, pause)
        finally:
            self._stop.set()

    async def refresh(self, seconds: float) -> bool:
        """Whether a scan that starts from now on ends within the time."""
        self._asked.set()
        return await wait_for_event(self._next_done, seconds)

    async def lookup(self, name: bytes) -> FileEntry:
        """The present version of a file. A file that is newer than the last scan is waited for."""
        absent = Unavailable(404, f"{shown(name)} is not in the library.")
        status = self._library.status(name) if is_safe(name) else None
        if status is None:
            spellings = self.snapshot.spellings.get(composed(name), [])
            if len(spellings) > 1:
                choices = " and ".join(ascii(shown(other)) for other in sorted(spellings))
                raise Unavailable(409, f"{shown(name)} is ambiguous: the library has {choices}.")
            if not spellings or (status := self._library.status(spellings[0])) is None:
                raise absent
            name = spellings[0]
        if stat.S_ISDIR(status.st_mode):
            raise Unavailable(422, f"{shown(name)} is a folder.")
        if not stat.S_ISREG(status.st_mode):
            raise absent
        entry = self.snapshot.files.get(name)
        if entry and entry.signature == Signature.of(status):
            return entry
        if not await self.refresh(10):
            raise Unavailable(503, f"{shown(name)} is still being catalogued; ask again soon.")
        if name in self.skipped:
            raise Unavailable(503, f"{shown(name)} cannot be served now: {self.skipped[name]}.")
        if entry := self.snapshot.files.get(name):
            return entry
        raise absent

    def read(self, stripes: Sequence[Stripe], used: Sequence[Ints]) -> Blocks:
        """A `Reader` of whole stripes. Blocks; raises StripeGone."""
        subfiles = self._layout.subfiles
        return stacked(stripes, used, subfiles, subfiles, self._read_into)

    def read_checked(self, digest: bytes) -> tuple[Stripe, Blocks]:
        """All of a stripe, checked against its digest. Blocks; raises StripeGone."""
        stripe, entry, _ = self._locate(digest)
        blocks = np.empty((self._layout.subfiles, self._layout.width(stripe)), np.uint8)
        self._read_into(stripe, None, blocks)
        if digest_of(as_bytes(blocks)[: stripe.size]) != digest:
            self._misread.add(entry.name)  # changed through a memory map, or rotted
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

    def _scan(
        self, known: dict[bytes, FileEntry]
    ) -> tuple[dict[bytes, FileEntry], dict[bytes, str]]:
        """The files, as the very same dictionary if nothing changed, and the names passed over."""
        started = time.monotonic()
        try:
            found, skipped = self._library.walk()
        except OSError as error:
            found, skipped = {}, {b"": error.strerror or "unreadable"}
            if not isinstance(error, FileNotFoundError):  # the files may well be there
                return known, skipped
        self._walk_seconds = time.monotonic() - started
        misread, self._misread = self._misread, set()
        news = {
            name: signature
            for name, signature in found.items()
            if name not in known or known[name].signature != signature or name in misread
        }
        changed = {
            name: entry
            for name in news.keys() - misread
            if (entry := self._departed.pop(name, None)) and entry.signature == news[name]
        }
        if news := {name: news[name] for name in news if name not in changed}:
            youngest = max(signature.changed for signature in news.values()) / 1e9
            self._stop.wait(min(_REST_SECONDS, youngest + _REST_SECONDS - time.time()))
        for name, signature in news.items():
            try:
                if self._stop.is_set():
                    raise Changing
                entry = self._library.read_entry(
                    name, signature, self._layout.stripe_size, self._stop
                )
                changed[name] = entry
            except OSError as error:
                skipped[name] = error.strerror or "unreadable"
        removed = known.keys() - found.keys()
        if not changed and not removed:
            return known, skipped
        if removed:
            self._departed = {name: known[name] for name in removed}
        self._index.save(changed.values(), removed)
        return {name: known[name] for name in known if name in found} | changed, skipped
