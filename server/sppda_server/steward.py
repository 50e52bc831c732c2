"""Runs the tiers' reviews against the real clock, and keeps what was learned in STATE/tiers."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from sppda.daemon.tasks import in_background
from sppda_server.library.snapshot import Snapshot
from sppda_server.settings import ServerSettings
from sppda_server.state_files import recall, remember
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.forecast import unmatched_warning
from sppda_server.tiers.memory import dump, restore
from sppda_server.tiers.review import Reviews, Verdict
from sppda_server.tiers.sizing import Sizing

log = logging.getLogger("sppda")

_LOOK_SECONDS = 0.02
_REVIEW_SHARE = 0.2
_SAVE_SECONDS, _IDLE_SAVE_SECONDS = 1.0, 10.0
"""After a stripe has moved, and after requests alone."""
_SAVED_A_SECOND = 100_000


class Steward:
    def __init__(self, settings: ServerSettings, sizing: Sizing) -> None:
        self._path, self._sites = settings.state / "tiers", settings.sites
        new = partial(Curator, sizing, settings.array.profile, settings.grace)
        read = partial(restore, new(), self._sites, replan=settings.replan)
        self.curator = recall(self._path, read, "the tiers start afresh") or new()
        self.reviews = Reviews(self.curator)
        self._scanned = asyncio.Event()
        self._saved: tuple[object, int] = None, 0
        self._warned: set[bytes] = set()
        self._writing = threading.Lock()

    def scanned(self, snapshot: Snapshot, *, readable: bool) -> None:
        self.curator.follow(snapshot, time.monotonic(), readable=readable)
        self._scanned.set()

    async def until_another_array(self, moved: Callable[[], None]) -> Verdict:
        """Adopt each verdict that keeps the array, and return the first that does not."""
        await self._scanned.wait()
        while True:
            pause = _LOOK_SECONDS
            if self.reviews.is_due:
                started, verdict = time.monotonic(), await in_background(self.reviews.review)
                if verdict.rated and verdict.rated.split.array != self.curator.split.array:
                    log.info(
                        "changing to %r, which will cost fewer bytes", verdict.rated.split.array
                    )
                    return verdict
                self.adopt(verdict)
                moved()
                pause = min(1, (time.monotonic() - started) / _REVIEW_SHARE)
            await asyncio.sleep(pause)

    def adopt(self, verdict: Verdict) -> None:
        self.reviews.adopt(verdict)
        if strays := [name for name in verdict.unmatched if name not in self._warned]:
            self._warned.update(strays)
            log.warning("%s", unmatched_warning(strays))

    async def keep_saving(self) -> None:
        """A crash forgets the last moves. Their entries are then dropped, or placed again."""
        saved_at, pause = time.monotonic(), _SAVE_SECONDS
        try:
            while True:
                await asyncio.sleep(pause)
                overdue = time.monotonic() - saved_at > _IDLE_SAVE_SECONDS * pause
                if self._changes[0] != self._saved[0] or (overdue and self._changes != self._saved):
                    size = await self.save()
                    saved_at, pause = time.monotonic(), max(_SAVE_SECONDS, size / _SAVED_A_SECOND)
        finally:
            if self._changes != self._saved:
                self._write(self._changes, dump(self.curator, self._sites))

    async def save(self) -> int:
        return await asyncio.to_thread(self._write, self._changes, dump(self.curator, self._sites))

    @property
    def _changes(self) -> tuple[object, int]:
        return (self.curator.moves, self.curator.split), self.curator.requests

    def _write(self, changes: tuple[object, int], encode: Callable[[], bytes]) -> int:
        with self._writing:
            data, self._saved = encode(), changes
            remember(self._path, data)
        return len(data)
