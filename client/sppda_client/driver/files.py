"""The library's files as the gateway reads them: each reader drives a download of the core."""

import asyncio
import contextlib
import statistics
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from functools import partial

from sppda.errors import Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.names import shown
from sppda_client.core.reading import ByteRange
from sppda_client.driver.runner import Runner
from sppda_client.driver.server_api import MID_BODY_SECONDS, ServerApi
from sppda_client.prediction.playlists import MOST_PLAYLIST_BYTES, may_be_playlist, read_playlist

_LEAST_PIECE_BYTES, _MOST_PIECE_BYTES, _ALL_PIECES_BYTES = 32 << 10, 256 << 10, 12 << 20
"""A connection's buffers hold about two pieces, so pieces shrink where there are many readers."""
_RECENT_READERS = 64
_MOST_UNREAD_BYTES, _ENTRY_BYTES = 2 * MOST_PLAYLIST_BYTES, 16 << 10
"""For playlists that wait to be read."""

Read = Callable[[Sequence[ByteRange]], AsyncGenerator[memoryview]]


class Files:
    def __init__(self, server: ServerApi, runner: Runner, *, keeps: bool = True) -> None:
        """Unless it `keeps` them, no stripe is served again from memory."""
        self._keeps = runner.core.wants.keeps_predicted = keeps
        self._waits: deque[float] = deque(maxlen=_RECENT_READERS)
        self._playlists: dict[bytes, bytes] = {}
        self._learning: asyncio.Task[None] | None = None
        self.served = self.downloads = 0
        self._server, self._runner, self._core = server, runner, runner.core

    @property
    def first_byte_seconds(self) -> float:
        """The median of the recent readers' waits, or 0 if there has been none."""
        return statistics.median(self._waits or [0])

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
        for the arguments. A read that may not be kept is not predicted from, either.
        """
        asked_at = time.monotonic()
        self.downloads += 1
        try:
            async with self._opened(name, likely, ranged=ranged, keep=keep) as (number, found):
                yield found, partial(self._read, number, found, asked_at)
        finally:
            self.downloads -= 1

    @contextlib.asynccontextmanager
    async def _opened(
        self, name: bytes, likely: Sequence[ByteRange], *, ranged: bool, keep: bool
    ) -> AsyncIterator[tuple[int, Manifest]]:
        runner, asked_at = self._runner, time.monotonic()
        number = runner.feed(self._core.open, name, likely, ranged, keep and self._keeps, keep)
        try:
            manifest = await runner.reply(number, Manifest)
            runner.measured(time.monotonic() - asked_at)
            yield number, manifest
        finally:
            runner.feed(self._core.close, number)

    async def _read(
        self, number: int, manifest: Manifest, asked_at: float, ranges: Sequence[ByteRange]
    ) -> AsyncGenerator[memoryview]:
        """The pieces are copies, so that a reader who stalls keeps no stripe in memory."""
        runner, core, left = self._runner, self._core, deque(ranges)
        is_first, playlist = True, list[memoryview]()
        runner.feed(core.read, number, manifest, ranges)
        while left:
            try:
                await runner.reply(number, memoryview)
            except Unavailable as error:
                if error.status != 410:
                    raise
                manifest = await self._cut_anew(manifest)
                runner.feed(core.read, number, manifest, [*left])
                continue
            while piece := memoryview(core.take(number, self._piece_bytes, time.monotonic())):
                if is_first:
                    self._waits.append(time.monotonic() - asked_at)
                if playlist or (is_first and _is_playlist(manifest, ranges, piece)):
                    playlist.append(piece)
                    if sum(map(len, playlist)) == manifest.size:
                        self._note_playlist(manifest.name, b"".join(playlist))
                is_first = False
                yield piece
                if not playlist:  # or reading it would delay the player's first segment
                    self._learn()
                self.served += len(piece)
                start, end = left.popleft()
                if start + len(piece) < end:
                    left.appendleft((start + len(piece), end))
            runner.feed(core.advance, number)

    @property
    def _piece_bytes(self) -> int:
        return max(_LEAST_PIECE_BYTES, min(_MOST_PIECE_BYTES, _ALL_PIECES_BYTES // self.downloads))

    def _learn(self) -> None:
        """Playlists are read in a thread, and only once the user has company to ride with."""

        async def learn() -> None:
            while self._playlists:
                name = next(iter(self._playlists))
                playlist = await asyncio.to_thread(read_playlist, name, self._playlists.pop(name))
                self._runner.feed(self._core.predictions.predictor.learn, name, playlist)

        is_idle = self._learning is None or self._learning.done()
        if self._playlists and is_idle and self._core.predictions.has_company:
            self._learning = asyncio.create_task(learn())

    def _note_playlist(self, name: bytes, data: bytes) -> None:
        playlists = self._playlists
        playlists.pop(name, None)
        if self._core.wants.takes_predictions:
            playlists[name] = data
        while sum(len(one) + _ENTRY_BYTES for one in playlists.values()) > _MOST_UNREAD_BYTES:
            del playlists[next(iter(playlists))]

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


def _is_playlist(manifest: Manifest, ranges: Sequence[ByteRange], first: memoryview) -> bool:
    is_whole = manifest.size <= MOST_PLAYLIST_BYTES and [*ranges] == [(0, manifest.size)]
    return is_whole and may_be_playlist(manifest.name, bytes(first[:512]))
