"""What the library holds, kept current while the server runs.

Entries reach the snapshot in three ways, and none waits for another's reading. A scan brings all
that has changed, as one change. A request brings the file that it needs. And files whose metadata
alone seems to have changed stay as they are, until they have been read again one after another.
"""

import asyncio
import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Collection
from itertools import islice
from pathlib import Path

from sppda.daemon.tasks import alongside, wait_for_event
from sppda_server.library.change_log import ChangeLog
from sppda_server.library.folder import Library
from sppda_server.library.index import Index
from sppda_server.library.scanner import SCAN_SECONDS, Asked, Scan, Scanner, is_only_touched
from sppda_server.library.snapshot import Change, FileEntry, Signature, Snapshot
from sppda_server.library.versions import Digester
from sppda_server.library.watcher import Notice, Watcher

log = logging.getLogger("sppda")

_LEAST_PAUSE_SECONDS = 0.25
"""Between two scans that nobody waits for."""
_GATHER_SECONDS = 0.1
"""Most writers have finished so long after their first event."""
_CONFIRMED_AT_ONCE, _CONFIRMING_SECONDS = 2000, 1.0
_SAVED_AT_ONCE = 4000


class Catalogue:
    def __init__(self, library: Library, state: Path, stripe_size: int) -> None:
        self.library, self.stripe_size = library, stripe_size
        self.snapshot, self.digester = Snapshot({}, stripe_size), Digester(stripe_size)
        self.skipped: dict[bytes, str] = {}
        self.scanned = asyncio.Event()
        self.scanned_at = math.inf
        """When the first scan ended."""
        self.scanning_since: float | None = None
        self._index, self._watcher = Index(state, stripe_size), Watcher()
        self._scanner = Scanner(self._watcher, self.digester)
        self._asked, self._noticed, self._next_done = (asyncio.Event() for _ in range(3))
        self._scanning = Asked({}, set(), set())
        self._wanted: set[bytes] = set()
        self._polled: set[bytes] = set()
        self._touched: dict[bytes, None] = {}
        """The files that are yet to be confirmed, in order."""
        self._was_touched, self._updating = asyncio.Event(), asyncio.Lock()
        self._brought: dict[bytes, FileEntry] = {}
        """By requests, and not in the snapshot yet."""
        self._overtaken: set[bytes] = set()
        """The names that requests have brought since the present scan began."""
        self._on_change: Callable[[Change], None] = lambda _: None
        self._log = ChangeLog()
        self._loop, self._thread = asyncio.get_running_loop(), threading.current_thread()

    @property
    def readable(self) -> bool:
        return b"" not in self.skipped

    async def run(self, on_change: Callable[[Change], None]) -> None:
        """`on_change` is called after each update, and about once a second in any case."""
        self._on_change = on_change
        await asyncio.to_thread(self._watcher.open)
        try:
            async with alongside(self._watcher.run(self._noticed.set), self._keep_confirming()):
                await self._keep_scanning()
        finally:
            self.digester.stop.set()

    async def refresh(self, seconds: float, folder: bytes | None = b"") -> bool:
        """Whether a scan that starts from now on ends within the time.

        It covers all that can be watched, and in this `folder` also what cannot.
        """
        self._polled |= set() if folder is None else {folder}
        self._asked.set()
        self._noticed.set()
        return await wait_for_event(self._next_done, seconds)

    def notice(self, name: bytes) -> Notice:
        """What is known to have happened to a file since its entry was made."""
        self._watcher.drain()
        told = [
            one.get(name, Notice.UNKNOWN) for one in (self._watcher.notices, self._scanning.notices)
        ]
        if told[0] >= Notice.WRITTEN:
            return told[0]
        if name in self.skipped:
            return Notice.WRITTEN
        return max(*told, Notice.TOUCHED if name in self._touched else Notice.UNKNOWN)

    def is_only_touched(self, known: FileEntry, signature: Signature) -> bool:
        return is_only_touched(known, signature, self.notice(known.name))

    def suspect(self, name: bytes, *, seems_unchanged: bool = False) -> None:
        """This file does not have its entry's bytes. May be called in any thread.

        One that `seems_unchanged` was written through a memory map, or has rotted.
        """

        def note() -> None:
            if seems_unchanged:
                self._wanted.add(name)
                self.digester.forget([name])
            self._watcher.note(name, Notice.WRITTEN)
            self._noticed.set()

        if threading.current_thread() is self._thread:
            note()
        else:
            self._loop.call_soon_threadsafe(note)

    async def bring(self, entry: FileEntry) -> FileEntry:
        """Enter what a request has read. Returns it as it stands in the snapshot."""
        self._brought[entry.name] = entry
        async with self._updating:
            brought, self._brought = self._brought, {}
            self._overtaken.update(brought)
            if brought:
                await self._update(brought, (), is_partial=True)
            for name in brought:  # it may have changed again, and a scan may have seen that first
                self._watcher.note(name)
            return self.snapshot.files[entry.name]

    async def _keep_scanning(self) -> None:
        snapshot = await asyncio.to_thread(lambda: Snapshot(self._index.load(), self.stripe_size))
        while True:
            self._asked.clear()
            self._noticed.clear()
            self._watcher.drain()
            done, self._next_done = self._next_done, asyncio.Event()
            self._scanning = asked = Asked(self._watcher.notices, self._wanted, self._polled)
            self._watcher.notices, self._wanted, self._polled = {}, set(), set()
            self._overtaken, self.scanning_since = set(), time.monotonic()
            scan = await asyncio.to_thread(self._scanner.scan, self.library, snapshot, asked)
            async with self._updating:
                await self._take(scan, snapshot)
            self._scanning, self.scanning_since = Asked({}, set(), set()), None
            self.scanned.set()
            done.set()
            del scan, asked
            if not await wait_for_event(self._asked, _LEAST_PAUSE_SECONDS):
                await wait_for_event(self._noticed, SCAN_SECONDS - _LEAST_PAUSE_SECONDS)
                await wait_for_event(self._asked, _GATHER_SECONDS)

    async def _take(self, scan: Scan, snapshot: Snapshot) -> None:
        self.skipped = dict(self._scanner.skipped)
        self._log.note_skipped(self.skipped)
        for name in self._overtaken:
            scan.changed.pop(name, None)
            self._watcher.note(name)
        removed = [name for name in scan.removed if name not in self._overtaken]
        if not self.scanned.is_set():  # nobody follows this snapshot yet
            self.digester.forget(scan.changed)
            changed = await asyncio.to_thread(self._save, scan.changed, removed, snapshot)
            await asyncio.to_thread(snapshot.update, changed, removed)
            self.snapshot, self.scanned_at = snapshot, time.monotonic()
            log.info("the library has %d files, %d bytes", len(snapshot.files), snapshot.size)
            scan.changed.clear()
            removed = []
        await self._update(scan.changed, removed, library=scan.library)
        if scan.touched:
            self._touched |= dict.fromkeys(scan.touched)
            self._was_touched.set()

    async def _update(
        self,
        changed: dict[bytes, FileEntry],
        removed: Collection[bytes],
        *,
        library: Library | None = None,
        is_partial: bool = False,
    ) -> None:
        """The caller holds `_updating`."""
        if changed or removed:
            changed = await asyncio.to_thread(self._save, changed, removed, self.snapshot)
        change = self.snapshot.update(changed, removed)._replace(is_partial=is_partial)
        self.library = library or self.library
        for name in change.before:
            self._touched.pop(name, None)
        self.digester.forget(change.before)
        self._log.note(self.snapshot, change)
        self._on_change(change)

    def _save(
        self, changed: dict[bytes, FileEntry], removed: Collection[bytes], snapshot: Snapshot
    ) -> dict[bytes, FileEntry]:
        """Returns the entries with their dates. Blocks."""
        names = [name for name, entry in changed.items() if entry.digest]
        for start in range(0, len(names) or 1, _SAVED_AT_ONCE):
            part = map(changed.__getitem__, names[start : start + _SAVED_AT_ONCE])
            changed |= self._index.save(part, () if start else removed, snapshot.files)
        return changed

    async def _keep_confirming(self) -> None:
        while await self._was_touched.wait():
            self._was_touched.clear()
            while self._touched:
                names = list(islice(self._touched, _CONFIRMED_AT_ONCE))
                found = await asyncio.to_thread(self._confirm, names)
                async with self._updating:
                    same = {}
                    for name, (known, entry) in found.items():
                        self._touched.pop(name, None)
                        if known and self.snapshot.files.get(name) is not known:
                            self._watcher.note(name)
                        elif entry:
                            same[name] = entry
                        elif known:
                            self.suspect(name)
                    await self._update(same, (), is_partial=True)

    def _confirm(self, names: list[bytes]) -> dict[bytes, list[FileEntry | None]]:
        """The entries of the first few files, each with its renewal if it holds. Blocks."""
        found, until = {}, time.monotonic() + _CONFIRMING_SECONDS
        for name in names:
            found[name] = pair = [known := self.snapshot.files.get(name), None]
            with contextlib.suppress(OSError):
                if known:
                    file = self.library.open(name)
                    pair[1] = self.digester.confirm(known, file, self.snapshot.files)
            if time.monotonic() > until:
                break
        return found
