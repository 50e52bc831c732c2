"""What the library holds, kept current while the server runs. A scan makes a new snapshot."""

import asyncio
import logging
import os
import stat
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sppda.coding.layout import Blocks, Ints, Span, Spans, as_bytes, block_size, digest_of
from sppda.daemon.tasks import wait_for_event
from sppda.errors import Unavailable
from sppda.storage.blocks import StoredBlocks, stacked
from sppda.wire.bodies import Manifest
from sppda.wire.names import is_safe, shown
from sppda_server.library.folder import Library, UnknownRules
from sppda_server.library.index import Index
from sppda_server.library.names import is_temporary
from sppda_server.library.scanner import Scanner
from sppda_server.library.snapshot import FileEntry, Location, Signature, Snapshot

log = logging.getLogger("sppda")

_SCAN_SECONDS = 1.0
_SCAN_SHARE = 0.05
_SWAP_SECONDS = 3.0
"""How long requests wait for the folder that a link now leads to, before the old one serves on."""

_Found = tuple[bytes, os.stat_result] | None
"""None if the library's link leads to a folder that has not been scanned."""


class StripeGone(OSError):
    def __init__(self, digest: bytes) -> None:
        super().__init__("the file changed or left the library")
        self.digest = digest


class Catalogue:
    def __init__(self, library: Library, state: Path, stripe_size: int) -> None:
        self.stripe_size, self.snapshot = stripe_size, Snapshot({}, stripe_size)
        self.skipped: dict[bytes, str] = {}
        self.scanned = asyncio.Event()
        self._library, self._index = library, Index(state, stripe_size)
        self._asked, self._next_done = asyncio.Event(), asyncio.Event()
        self._scanner = Scanner(self._index, stripe_size)
        self._wanted: set[bytes] = set()
        self._scanning_since: float | None = None
        self._questions: list[tuple[bytes, asyncio.Future[_Found | Exception]]] = []
        self._asking: asyncio.Task[None] | None = None

    @property
    def readable(self) -> bool:
        return b"" not in self.skipped

    async def run(self, on_scan: Callable[[], None]) -> None:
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
                for name, entry in files.items():
                    if entry.executable != (name in library.executables):
                        files[name] = entry._replace(executable=not entry.executable)
                if files != self.snapshot.files:
                    shape = (files, self.stripe_size)
                    self._adopt(await asyncio.to_thread(Snapshot, *shape))
                self._library, self._scanning_since = library, None
                on_scan()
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

    async def manifest(self, name: bytes) -> Manifest:
        """Of the file as it is on the disk now. Raises Unavailable.

        A file that is newer than the last scan is waited for.
        """
        found = await self._ask_disk(name)
        if found is None:
            now = time.monotonic()
            await self.refresh((self._scanning_since or now) + _SWAP_SECONDS - now)
            found = await asyncio.to_thread(lambda: self._find(name, self._library.followed()))
        name, status = found
        entry = self.snapshot.files.get(name)
        if not (entry and entry.digest and entry.signature == Signature.of(status)):
            entry = await self._await_entry(name)
        return self.snapshot.manifest(entry)

    async def _ask_disk(self, name: bytes) -> _Found:
        """Names that are asked for together share one turn of a thread, and so one round."""
        self._questions.append((name, answer := asyncio.get_running_loop().create_future()))
        if self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(self._answer_questions())
        found: _Found | Exception = await answer
        if isinstance(found, Exception):
            raise found
        return found

    async def _answer_questions(self) -> None:
        def look(name: bytes) -> _Found | Exception:
            try:
                present = self._library.followed()
                return self._find(name, present) if present is self._library else None
            except Exception as error:
                return error

        while questions := self._questions:
            self._questions, names = [], [name for name, _ in questions]
            answers = await asyncio.to_thread(list, map(look, names))
            for (_, future), found in zip(questions, answers, strict=True):
                if not future.cancelled():
                    future.set_result(found)

    def _find(self, name: bytes, present: Library) -> tuple[bytes, os.stat_result]:
        """The file's own spelling, and its status. Blocks."""

        def status_of(name: bytes) -> os.stat_result | None:
            try:
                status = self._library.status(name)
                return status if status or present is self._library else present.status(name)
            except UnknownRules as error:
                raise _not_now(name, str(error.strerror)) from None

        status = status_of(name) if is_safe(name) else None
        if status is None:
            spellings = self.snapshot.names.spellings(name)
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

    def read(self, matrices: Sequence[Spans], used: Sequence[Ints], subfiles: int) -> Blocks:
        """As a `Reader` that holds all rows. Blocks; raises StripeGone."""
        return stacked(matrices, used, subfiles, self._read_into)

    def read_checked(self, digest: bytes, subfiles: int = 1) -> Blocks:
        """All of a stripe, checked against its digest. Blocks; raises StripeGone."""
        stripe, entry, _ = self._locate(digest)
        blocks = np.empty((subfiles, block_size(stripe.size, subfiles)), np.uint8)
        self._read_into(Span(stripe, 0, blocks.shape[1]), None, blocks)
        if digest_of(as_bytes(blocks)[: stripe.size]) != digest:
            self._wanted.add(entry.name)  # changed through a memory map, or rotted
            raise StripeGone(digest)
        return blocks

    def _locate(self, digest: bytes) -> Location:
        if place := self.snapshot.stripes.get(digest):
            return place
        raise StripeGone(digest)

    def _read_into(self, span: Span, used: Ints | None, out: Blocks) -> None:
        stripe, entry, start = self._locate(span.stripe.digest)
        width = block_size(stripe.size, len(out))
        try:
            with self._library.open(entry.name, entry.signature) as descriptor:
                StoredBlocks(descriptor, start, stripe.size, width).read(span.start, used, out)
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
