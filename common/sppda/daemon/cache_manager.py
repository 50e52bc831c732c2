"""Keeps a node's cache as the server wants it, and reports what goes bad in it."""

import asyncio
import errno
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple, Self

from sppda.coding.layout import Ints
from sppda.daemon.disk import Disk
from sppda.daemon.tasks import alongside, wait_for_event
from sppda.daemon.uplink import Connection
from sppda.daemon.web import Metric
from sppda.storage.cache import Cache, CacheFull
from sppda.wire.fields import MOST_DIGESTS
from sppda.wire.messages import Holding, Lost, Message, Writable

log = logging.getLogger("sppda")

UPKEEP_THREADS = 2
"""One changes the cache while another lists it."""
_SCRUB_SECONDS = 6 * 3600
_SCRUB_SHARE = 0.05
"""The share of its time that a node spends on checking its cache unasked."""
_ROOM_SECONDS = 2
"""A plain round may overtake the drop that makes room for it, since they take different paths."""
_PROBE_SECONDS, _MOST_PROBE_SECONDS = 1, 600
_REFILL_SECONDS, _MOST_REFILL_BYTES = 30, 8 << 20
"""The room of a hot stripe that has just been dropped is meant for another, which is on its way."""
_ROUNDING_BYTES = 64 << 10
"""Dropping less than this may free no block."""

Send = Callable[[Message], object]


class Entry(NamedTuple):
    key: bytes
    blocks: memoryview
    whole: bool = False


class CacheManager:
    """The cache, for the length of one connection. Make one with `open`, and let it `run`.

    Only the `disk`'s threads touch files, and only one at a time changes the cache.
    """

    def __init__(self, cache: Cache, rows: int, disk: Disk, send: Send, round_trip: float) -> None:
        self.cache, self.rows = cache, rows
        self.problem = ""
        """Why an entry could not be stored, until one of its size could be."""
        self.is_full = False
        """Whether that was for want of room, which dropping other entries would make."""
        self._failed = asyncio.Event()
        self._failed_size = self._most_hot = 0
        """The bytes of that entry, and the most of hot stripes since the problem began."""
        self._dropped_at = self._tidied_at = -math.inf
        self._pause = _PROBE_SECONDS
        """Before the disk is first probed. It grows if no entry bears out what a probe found."""
        self._disk, self._send = disk, send
        self._room_seconds = _ROOM_SECONDS + 3 * round_trip
        self._changing = asyncio.Lock()
        self._unwanted: list[bytes] = []
        """Entries to drop before any other is stored."""
        self._untidy, self._room_made = asyncio.Event(), asyncio.Event()
        self._untidy.set()
        self._suspects: set[bytes] = set()
        self._suspected = asyncio.Event()
        self._damaged = 0

    @classmethod
    async def open(
        cls,
        state: Path,
        rows: Ints,
        disk: Disk,
        connection: Connection,
        send: Send,
        manifests: list[bytes],
    ) -> Self:
        """Open the cache of these rows, and tell the server of it and of the kept `manifests`."""
        subfiles, welcome = connection.layout.subfiles, connection.welcome
        await disk.wait_for_calls_older_than(0)  # the last connection's may still change a pack
        opened = partial(Cache, state, subfiles, rows, welcome.capacity, packs=welcome.packs)
        cache = await disk.call(opened)
        held = cache.keys()
        for start in range(0, (most := max(len(held), len(manifests))) + 1, MOST_DIGESTS):
            part = slice(start, start + MOST_DIGESTS)
            send(Holding(held[part], part.stop > most, manifests[part]))
        return cls(cache, len(rows), disk, send, connection.round_trip)

    def metrics(self) -> list[Metric]:
        return [
            Metric("cache_stripes", "Stripes of which the cache holds blocks.", len(self.cache)),
            Metric("cache_damaged_total", "Cache entries found damaged or gone.", self._damaged),
        ]

    async def store(self, entries: Sequence[Entry], came_at: float | None = None) -> int:
        """How many of these entries were stored, from the first on.

        Tell the server before awaiting anything, so that no later loss of them is told first.
        """
        came_at, stored = came_at or time.monotonic(), 0
        while True:
            async with self._changing:
                self._room_made.clear()
                await self._drop_unwanted()
                stored = self._count_held(entries[:stored])
                more, error = await self._disk.call(self._put, entries[stored:])
            if more:
                stored, self._pause = stored + more, _PROBE_SECONDS
                self._most_hot = max(self._most_hot, self.cache.hot_bytes)
            if error is None:
                return stored
            is_replacing = self.is_full and entries[stored].whole and _lacks_room(error)
            seconds = max(came_at, self._tidied_at) + self._room_seconds - time.monotonic()
            may_wait = seconds > 0 and (is_replacing or isinstance(error, CacheFull))
            if not (may_wait and await wait_for_event(self._room_made, seconds)):
                self._fail(len(entries[stored].blocks), error)
                return self._count_held(entries[:stored])

    def drop(self, keys: Iterable[bytes]) -> None:
        """Have these entries removed soon. The server's next messages do not wait for that."""
        self._unwanted += keys
        self._untidy.set()
        self._room_made.set()

    def suspect(self, keys: Iterable[bytes]) -> None:
        """Have these entries checked soon. Bad ones are dropped, and placed again."""
        self._suspects.update(keys)
        self._suspected.set()

    async def run(self) -> None:
        async with alongside(self._keep_checking(), self._keep_probing()):
            while True:
                await self._untidy.wait()
                async with self._changing:
                    self._untidy.clear()
                    await self._drop_unwanted()
                    if await self._disk.call(self.cache.tidy):
                        self._tidied_at = time.monotonic()
                        self._untidy.set()
                        self._room_made.set()

    async def _drop_unwanted(self) -> None:
        unwanted, self._unwanted = self._unwanted, []
        if unwanted:
            self._dropped_at = time.monotonic()
            await self._disk.call(self.cache.drop, unwanted)

    def _count_held(self, entries: Sequence[Entry]) -> int:
        """From the first on. Some may have been dropped or found lost since they were stored."""
        return len(list(takewhile(lambda entry: entry.key in self.cache, entries)))

    def _fail(self, size: int, error: OSError) -> None:
        """If drops have not helped, other programs take what is freed, and the rest is to stay."""
        if not self.problem:
            self._most_hot = self.cache.hot_bytes
        was_in_vain = self._most_hot - self.cache.hot_bytes >= size + _ROUNDING_BYTES
        self.is_full, self._failed_size = _lacks_room(error) and not was_in_vain, size
        if (problem := f"cannot write to the cache: {error.strerror}") != self.problem:
            log.error("%s; it serves what it holds, and fills again once it can", problem)
        self.problem = problem
        self._failed.set()

    async def _keep_probing(self) -> None:
        """Tell the server when the disk has room again, so that it need not try with stripes."""
        while True:
            await self._failed.wait()
            await asyncio.sleep(self._pause)
            while self.problem:
                async with self._changing:
                    await self._probe()
                await asyncio.sleep(_PROBE_SECONDS if self.problem else 0)

    async def _probe(self) -> None:
        is_awaiting = time.monotonic() < self._dropped_at + _REFILL_SECONDS
        promised = (
            min(max(0, self._most_hot - self.cache.hot_bytes), _MOST_REFILL_BYTES) * is_awaiting
        )
        if await self._disk.call(self.cache.can_store, self._failed_size, promised):
            log.info("the cache can be written again")
            self.problem, self.is_full = "", False
            self._pause = min(2 * self._pause, _MOST_PROBE_SECONDS)
            self._failed.clear()
            self._untidy.set()
            self._send(Writable())

    async def _keep_checking(self) -> None:
        """Check suspects at once, look for deleted files often, and scrub everything slowly."""
        unscrubbed: list[bytes] = []
        scrub_at = scan_at = time.monotonic()
        while True:
            await wait_for_event(self._suspected, scan_at - time.monotonic())
            self._suspected.clear()
            suspects, self._suspects = list(self._suspects), set()
            await self._check(suspects)
            if (started := time.monotonic()) < scan_at:
                continue
            if started >= scrub_at and not unscrubbed:
                unscrubbed, scrub_at = self.cache.keys(), started + _SCRUB_SECONDS
            await self._check(await self._disk.call(self.cache.vanished))
            while unscrubbed and time.monotonic() - started < 0.25:
                await self._check(unscrubbed[-16:])
                del unscrubbed[-16:]
            scan_at = started + max(2, (time.monotonic() - started) / _SCRUB_SHARE)

    async def _check(self, digests: list[bytes]) -> None:
        for start in range(0, len(digests), MOST_DIGESTS):
            async with self._changing:
                part = digests[start : start + MOST_DIGESTS]
                if bad := await self._disk.call(self._drop_bad, part):
                    log.warning("%d cache entries were damaged or gone; asking again", len(bad))
                    self._damaged += len(bad)
                    self._untidy.set()
                # A drop can overtake a plain round, and leave the server believing in an entry.
                if absent := [one for one in part if one not in self.cache]:
                    self._send(Lost(absent))

    def _drop_bad(self, digests: list[bytes]) -> list[bytes]:
        bad = [one for one in digests if one in self.cache and not self.cache.is_sound(one)]
        self.cache.drop(bad)
        return bad

    def _put(self, entries: Sequence[Entry]) -> tuple[int, OSError | None]:
        for stored, entry in enumerate(entries):
            try:
                self.cache.put(*entry)
            except OSError as error:
                return stored, error
        return len(entries), None


def _lacks_room(error: OSError) -> bool:
    return isinstance(error, CacheFull) or error.errno in (errno.ENOSPC, errno.EDQUOT)
