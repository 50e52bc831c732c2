"""The library's files as the gateway reads them: each reader drives a download of the core."""

import asyncio
import contextlib
import math
import statistics
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from sppda.errors import Unavailable
from sppda.wire.bodies import Manifest, Page
from sppda.wire.listings import Query, page_from
from sppda.wire.names import shown
from sppda_client.core.reading import WHOLE_FILE, ByteRange
from sppda_client.driver.reachability import LinkDown, Reachability
from sppda_client.driver.runner import Runner
from sppda_client.driver.server_api import MID_BODY_SECONDS, ServerApi
from sppda_client.driver.site import SiteFiles, Version
from sppda_client.prediction.playlists import MOST_PLAYLIST_BYTES, may_be_playlist, read_playlist

_LEAST_PIECE_BYTES, _MOST_PIECE_BYTES, _ALL_PIECES_BYTES = 32 << 10, 256 << 10, 12 << 20
"""A connection's buffers hold about two pieces, so pieces shrink where there are many readers."""
_FEW_READERS, _WHOLE_PIECE_BYTES = 4, 1 << 20
_RECENT_READERS = 64
_MOST_UNREAD_BYTES, _ENTRY_BYTES = 2 * MOST_PLAYLIST_BYTES, 16 << 10
"""For playlists that wait to be read."""


class Changed(Unavailable):
    """The version that a reader was given has left the library."""


Read = Callable[[Sequence[ByteRange]], AsyncGenerator[memoryview]]


class Request(NamedTuple):
    name: bytes
    likely: Sequence[ByteRange]
    """What will probably be read. It sets out while the version is being confirmed."""
    ranges_of: Callable[[Manifest], Sequence[ByteRange]]
    """What the answer is about, if this is the version."""
    keep: bool = True
    """See `Wants.hold`. A read that may not be kept is not predicted from, either."""
    reads: bool = True
    """Otherwise only the version is asked for."""
    max_age: float = math.inf
    only_cached: bool = False


class Source(Enum):
    FRESH = auto()
    """The server was not asked."""
    STALE = auto()
    """It could not be."""
    CONFIRMED = auto()
    """It only confirmed the version."""
    LINK = auto()


@dataclass
class Reading:
    manifest: Manifest
    source: Source
    """This is final once the first bytes have been read."""
    age: float = 0
    read: Read = field(init=False)
    """Gives verified bytes of some ranges, and raises Unavailable. Close what it returns."""


class Files:
    def __init__(
        self,
        server: ServerApi,
        runner: Runner,
        link: Reachability,
        site: SiteFiles,
        *,
        keeps: bool = True,
    ) -> None:
        """Unless it `keeps` them, no stripe is served again from memory."""
        self._link, self._site, self.freshness = link, site, site.freshness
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

    async def listing(self, query: Query) -> tuple[Page, Source]:
        """In an outage it has only what can be read. Raises Unavailable."""
        caches, folder = self._runner.caches, query.folder
        try:
            if not (self._link.is_down and (listing := await self._site.listing(folder)).files):
                async with self._link.patience():
                    user = caches.scheme.user if caches else 0
                    return await self._server.listing(query, user), Source.LINK
        except LinkDown as error:
            if not (listing := await self._site.listing(folder)).files:
                raise self._refusal(error, f"Nothing in /{shown(folder)} is") from None
        return await asyncio.to_thread(page_from, query, listing), Source.STALE

    def unchanged_since(self, manifest: Manifest) -> float:
        """The time, by this host's calendar, from which the file is known to have this version."""
        return time.time() - self._core.versions.lifetime(manifest, time.monotonic())

    async def may_have(self, name: bytes) -> bool:
        """False where an outage is known to keep this file from being served."""
        is_alone = self._link.is_down and self.freshness.stale_if_error > 0
        return not is_alone or await self._site.stale(name) is not None

    @contextlib.asynccontextmanager
    async def open(self, request: Request) -> AsyncIterator[Reading]:
        """The version to serve, with its bytes. Raises Unavailable."""
        asked_at, runner = time.monotonic(), self._runner
        self.downloads += 1
        try:
            number, reading = await self._version(request)
            try:
                if reading.source is Source.CONFIRMED and (
                    request.only_cached or not request.reads
                ):
                    await self._check_source(number, request, reading)
                if request.only_cached and reading.source is Source.LINK:
                    name = shown(request.name)
                    raise Unavailable(504, f"{name} is not whole in this site's caches.")
                reading.read = partial(self._read, number, request, reading, asked_at)
                yield reading
            finally:
                runner.feed(self._core.close, number)
        finally:
            self.downloads -= 1

    async def _version(self, request: Request) -> tuple[int, Reading]:
        """With the number of a download that is open."""
        site, name = self._site, request.name
        if found := await self._unasked(request, site.fresh(name, request.max_age), Source.FRESH):
            return found
        if self._link.is_down and (found := await self._stale(request)):
            return found
        try:
            return await self._ask(request)
        except LinkDown as error:
            if found := await self._stale(request):
                return found
            refusal = self._refusal(error, f"{shown(name)} is not")
            raise Unavailable(504, str(refusal)) if request.only_cached else refusal from None

    async def _stale(self, request: Request) -> tuple[int, Reading] | None:
        return await self._unasked(request, await self._site.stale(request.name), Source.STALE)

    async def _unasked(
        self, request: Request, version: Version | None, source: Source
    ) -> tuple[int, Reading] | None:
        """If bytes have to cross the link anyway, confirming the version costs no more time."""
        if version is None:
            return None
        manifest, keep = version.manifest, request.keep and self._keeps
        ranges, needs_bytes = request.ranges_of(manifest), request.reads or request.only_cached
        if (needs_bytes or source is Source.STALE) and not await self._site.holds(
            manifest, ranges, keep=keep
        ):
            return None
        number = self._runner.feed(self._core.open_version, manifest, keep, request.keep)
        return number, Reading(manifest, source, version.age)

    async def _ask(self, request: Request) -> tuple[int, Reading]:
        runner, asked_at, keep = self._runner, time.monotonic(), request.keep and self._keeps
        likely = request.likely if request.reads and not request.only_cached else []
        shape = (likely, likely is not WHOLE_FILE, keep, request.keep and not request.only_cached)
        number = runner.feed(self._core.open, request.name, *shape)
        try:
            async with self._link.patience():
                manifest = await runner.reply(number, Manifest)
        except BaseException:
            runner.feed(self._core.close, number)
            raise
        runner.measured(seconds := time.monotonic() - asked_at)
        self._link.answered(seconds)
        return number, Reading(manifest, Source.CONFIRMED)

    async def _check_source(self, number: int, request: Request, reading: Reading) -> None:
        manifest, keep = reading.manifest, request.keep and self._keeps
        is_held = not self._core.crosses(number) and await self._site.holds(
            manifest, request.ranges_of(manifest), keep=keep
        )
        if not is_held or self._core.crosses(number):
            reading.source = Source.LINK

    def _refusal(self, error: LinkDown, absent: str) -> LinkDown:
        if not self.freshness.stale_if_error:
            return error
        if problem := self._site.helper_problem:
            return LinkDown(f"{error} {problem}")
        return LinkDown(
            f"{error} {absent} whole in this site's caches, or else --stale-if-error has run out."
        )

    async def _read(
        self,
        number: int,
        request: Request,
        reading: Reading,
        asked_at: float,
        ranges: Sequence[ByteRange],
    ) -> AsyncGenerator[memoryview]:
        runner, core, left, manifest = self._runner, self._core, deque(ranges), reading.manifest
        is_first, playlist = True, list[memoryview]()
        runner.feed(core.read, number, manifest, ranges)
        while left:
            try:
                if is_first and reading.source is Source.STALE:  # a cache may fail its check
                    async with self._link.patience():
                        await runner.reply(number, memoryview)
                else:
                    await runner.reply(number, memoryview)
            except Unavailable as error:
                if error.status != 410:
                    raise
                manifest = await self._cut_anew(manifest)
                runner.feed(core.read, number, manifest, [*left])
                continue
            if is_first and reading.source is Source.CONFIRMED:
                await self._check_source(number, request, reading)
            while piece := self._take(number):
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

    def _take(self, number: int) -> memoryview:
        """Among many readers a piece is a short copy, so that one who stalls keeps no stripe."""
        if self.downloads <= _FEW_READERS:
            return self._core.take(number, _WHOLE_PIECE_BYTES, time.monotonic())
        size = max(_LEAST_PIECE_BYTES, min(_MOST_PIECE_BYTES, _ALL_PIECES_BYTES // self.downloads))
        return memoryview(bytes(self._core.take(number, size, time.monotonic())))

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
            raise Changed(503, f"{changed}; ask again.")
        return new


def _is_playlist(manifest: Manifest, ranges: Sequence[ByteRange], first: memoryview) -> bool:
    is_whole = manifest.size <= MOST_PLAYLIST_BYTES and [*ranges] == [(0, manifest.size)]
    return is_whole and may_be_playlist(manifest.name, bytes(first[:512]))
