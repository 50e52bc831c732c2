"""The library's files as the gateway reads them: a queue for readers, and the core behind it."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from functools import partial

from sppda.errors import Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.names import shown
from sppda_client.core.downloads import SMALL_BYTES
from sppda_client.core.reading import ByteRange
from sppda_client.driver.runner import Runner
from sppda_client.driver.server_api import MID_BODY_SECONDS, ServerApi

MOST_DOWNLOADS, MOST_LARGE_DOWNLOADS = 128, 32
_QUEUE_SECONDS = 60

Read = Callable[[Sequence[ByteRange]], AsyncGenerator[memoryview]]


class Files:
    def __init__(self, server: ServerApi, runner: Runner) -> None:
        self.served = self.downloads = 0
        self._server, self._runner, self._core = server, runner, runner.core
        self._slots = asyncio.Semaphore(MOST_DOWNLOADS)
        self._large_slots = asyncio.Semaphore(MOST_LARGE_DOWNLOADS)

    async def describe(self, name: bytes) -> Manifest:
        """The file's present version. Raises Unavailable."""
        async with self._opened(name, [], ranged=False, keep=False) as (_, manifest):
            return manifest

    @contextlib.asynccontextmanager
    async def open(
        self, name: bytes, likely: Sequence[ByteRange], *, ranged: bool, keep: bool
    ) -> AsyncIterator[tuple[Manifest, Read]]:
        """The file's present version, and a function that gives verified bytes of its ranges.

        Both raise Unavailable. The caller closes what the function returns. See `Downloads.open`
        for the arguments.
        """
        async with _slot(self._slots, MOST_DOWNLOADS):
            self.downloads += 1
            try:
                async with self._opened(name, likely, ranged=ranged, keep=keep) as (number, found):
                    yield found, partial(self._read, number, found)
            finally:
                self.downloads -= 1

    @contextlib.asynccontextmanager
    async def _opened(
        self, name: bytes, likely: Sequence[ByteRange], *, ranged: bool, keep: bool
    ) -> AsyncIterator[tuple[int, Manifest]]:
        runner, asked_at = self._runner, time.monotonic()
        number = runner.feed(self._core.open, name, likely, ranged, keep)
        try:
            manifest = await runner.reply(number, Manifest)
            runner.measured(time.monotonic() - asked_at)
            yield number, manifest
        finally:
            runner.feed(self._core.close, number)

    async def _read(
        self, number: int, manifest: Manifest, ranges: Sequence[ByteRange]
    ) -> AsyncGenerator[memoryview]:
        runner, core, left = self._runner, self._core, deque(ranges)
        async with contextlib.AsyncExitStack() as stack:
            if manifest.size > SMALL_BYTES:
                if self._large_slots.locked():
                    runner.feed(core.pause, number)
                await stack.enter_async_context(_slot(self._large_slots, MOST_LARGE_DOWNLOADS))
            runner.feed(core.read, number, manifest, ranges)
            while left:
                try:
                    piece = await runner.reply(number, memoryview)
                except Unavailable as error:
                    if error.status != 410:
                        raise
                    manifest = await self._cut_anew(manifest)
                    runner.feed(core.read, number, manifest, [*left])
                    continue
                yield piece
                self.served += len(piece)
                start, end = left.popleft()
                if start + len(piece) < end:
                    left.appendleft((start + len(piece), end))
                runner.feed(core.advance, number)

    async def _cut_anew(self, old: Manifest) -> Manifest:
        """A stripe is gone. If only the scheme changed, the same bytes are there in new stripes."""
        changed = f"{shown(old.name)} changed during delivery"
        try:
            new = await self._server.manifest(old.name, MID_BODY_SECONDS)
        except Unavailable as error:
            raise Unavailable(error.status, f"{changed}. {error}") from None
        if new.digest != old.digest or new.stripe_size == old.stripe_size:
            raise Unavailable(503, f"{changed}; ask again.")
        return new


@contextlib.asynccontextmanager
async def _slot(slots: asyncio.Semaphore, count: int) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(_QUEUE_SECONDS):
            await slots.acquire()
    except TimeoutError:
        raise Unavailable(503, f"{count} downloads are running already.") from None
    try:
        yield
    finally:
        slots.release()
