"""A video player that keeps a bounded buffer, compares every byte and counts its stalls."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import aiohttp

from sppda import SppdaError
from sppda_lab.workloads.playout import Playout
from sppda_lab.workloads.reading import get, lacking
from sppda_lab.workloads.titles import Segment, Title
from sppda_lab.workloads.traces import Request

_REPORT_SECONDS = 0.2


class Stalled(SppdaError):
    """A player gave up, because its stalls added up to more than its limit."""


@dataclass(frozen=True)
class Playback:
    first_byte_seconds: float
    """From the player's start to the first byte of video. The playlist comes before that."""
    first_segment_seconds: float
    """From the player's start to the start of playback. This is not a stall."""
    stalls: int
    longest_stall_seconds: float
    stalled_seconds: float
    bytes: int
    """Of the playlist and the segments, wherever they came from."""
    requests: tuple[Request, ...]


async def play(
    http: aiohttp.ClientSession,
    files_url: str,
    title: Title,
    *,
    start: float = 0.0,
    buffer_seconds: float = 4.0,
    on_buffer: Callable[[float], None] = lambda seconds: None,
    cached: float = 0.0,
    stall_limit: float = math.inf,
) -> Playback:
    """Start after `start` seconds, and return when the last segment has arrived.

    `files_url` is the top of the library, such as http://127.0.0.1:8702/files. `on_buffer` is told
    the seconds buffered, five times a second. With `cached`, the player asks only for the rest of
    each segment and gets that share free: this is an ordinary server "with the same caches".
    Raises `Stalled` as soon as all stalls together pass `stall_limit`.
    """
    await asyncio.sleep(start)
    player = _Player(http, files_url, title, buffer_seconds, cached)
    fetching = asyncio.create_task(player.fetch())
    try:
        while not fetching.done():
            await asyncio.wait([fetching], timeout=_REPORT_SECONDS)
            playout, now = player.playout, time.monotonic()
            on_buffer(playout.buffered(now))
            if (sum(playout.stalls) if fetching.done() else playout.stalled(now)) > stall_limit:
                raise Stalled(f"A player of {title.name} stalled for over {stall_limit:g} s.")
        return fetching.result()
    finally:
        fetching.cancel()
        await asyncio.gather(fetching, return_exceptions=True)


class _Player:
    def __init__(
        self,
        http: aiohttp.ClientSession,
        files_url: str,
        title: Title,
        buffer_seconds: float,
        cached: float,
    ) -> None:
        self.playout = Playout()
        self._source, self._title = (http, files_url, title.library), title
        self._buffer_seconds, self._cached = buffer_seconds, cached
        self._started = time.monotonic()
        self._first_byte = self._first_segment = math.inf
        self._requests: list[Request] = []

    async def fetch(self) -> Playback:
        title = self._title
        if title.form == "file" and self._cached < 1:
            await self._read_file()
        else:
            if title.playlist:
                await self._get(title.playlist, ranged=False, on_bytes=lambda: None)
            for segment in title.segments:
                await self._wait_for_room()
                await self._get(segment, ranged=title.form == "ranges", on_bytes=self._note_byte)
                self._note_segment(segment)
        stalls = self.playout.stalls
        return Playback(
            first_byte_seconds=self._first_byte - self._started,
            first_segment_seconds=self._first_segment - self._started,
            stalls=len(stalls),
            longest_stall_seconds=max(stalls, default=0.0),
            stalled_seconds=math.fsum(stalls),
            bytes=title.size,
            requests=tuple(self._requests),
        )

    async def _get(self, part: Segment, *, ranged: bool, on_bytes: Callable[[], None]) -> None:
        self._requests.append(Request(time.monotonic(), part.name, part.size))
        if size := lacking(part.size, self._cached):
            span = (part.offset, part.offset + size) if ranged or self._cached else (None, None)
            async with get(*self._source, part.name, *span) as body:
                await body.compare(size, on_bytes)

    async def _read_file(self) -> None:
        """With caches the one range is shorter, and each segment needs its share of it."""
        segments = self._title.segments
        name, sizes = segments[0].name, [lacking(one.size, self._cached) for one in segments]
        self._requests.append(Request(time.monotonic(), name, self._title.size))
        end = sum(sizes) if self._cached else None
        async with get(*self._source, name, 0, end, paced=True) as body:
            for segment, size in zip(segments, sizes, strict=True):
                await self._wait_for_room()
                await body.compare(size, self._note_byte)
                self._note_segment(segment)

    async def _wait_for_room(self) -> None:
        if (excess := self.playout.buffered(time.monotonic()) - self._buffer_seconds) > 0:
            await asyncio.sleep(excess)

    def _note_byte(self) -> None:
        self._first_byte = min(self._first_byte, time.monotonic())

    def _note_segment(self, segment: Segment) -> None:
        self._note_byte()
        self._first_segment = min(self._first_segment, now := time.monotonic())
        self.playout.add(segment.seconds, now)
