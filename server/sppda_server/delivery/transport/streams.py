"""Rounds to one node over several TCP connections, for a long link.

A new TCP connection sends some 15 KB in its first round trip and doubles that with each, up to a
socket buffer of a few megabytes. Many streams start that many times higher and share the limit.
Together they would swamp a thin link, so a pacer governs them as it does multicast. It learns of
queues from pings on the node's own connection, which no round delays.
"""

import asyncio
import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sppda.daemon.tasks import wait_for_event
from sppda.wire.channel import Channel, Tally
from sppda.wire.chunks import flatten
from sppda.wire.messages import Message, ProtocolError
from sppda.wire.signals import MOST_STREAMS, Chunk, Got, Ping, Pong, clock
from sppda.wire.tcp import restart_bbr, segment_bytes, window_of
from sppda_server.delivery.arrivals import Interval, Sighting
from sppda_server.delivery.congestion import LONG_SECONDS, Estimate, Pacer

_NOISE_SECONDS = 0.01
"""A node reads its clock only when its process gets to the ping."""
_CHUNK_HEADER_BYTES = 24
_LEAST_CHUNK_BYTES, _MOST_CHUNK_BYTES = 6 << 10, 64 << 10
_PING_BYTES, _PING_SECONDS, _MOST_PING_SECONDS = 32 << 10, 0.015, 0.25
_FIRST_WINDOW_SEGMENTS = 10
"""A kernel widens only a window that is being filled, so the first chunks are this large."""
_BBR_SECONDS = 4
"""BBR keeps its window through pauses and random loss. But once it has settled on a stream's share
it spreads out the pacer's bursts, and after 10 s it all but stops for a round trip. So it is
restarted this often, and the pacer alone sets the rate."""
_LOOK_AGAIN_SECONDS = 0.005
_STALLED_SECONDS = 20
_ANSWER_ROUND_TRIPS = 0.75
"""No answer comes sooner. It is under 1, since the estimate may still be too long."""
_PINGS_A_WINDOW, _MOST_PINGS = 10, 1024


@dataclass
class _StreamState:
    used: bool = False
    restarted_at: float = -math.inf
    resent: int = 0
    """Segments, as last counted."""


class _SentPing(NamedTuple):
    clock: int
    total: int
    """The bytes of chunks that had left before it."""
    resent: int
    """Its connection's count of segments sent again, at that time."""


class Streams:
    def __init__(self, channel: Channel, path: Estimate, has_room: asyncio.Event) -> None:
        self.pacer = Pacer(path, _NOISE_SECONDS)
        self.asked = 0
        """The streams that the node was asked to open."""
        self._channel, self._path, self._has_room = channel, path, has_room
        self._open: dict[Channel, _StreamState] = {}
        """Least recently used first."""
        self._queue: deque[tuple[memoryview, Tally]] = deque()
        self._backlog = self._sent = self._got = 0
        self._pings: deque[_SentPing] = deque(maxlen=_MOST_PINGS)
        self._pinged_total = self._resent = 0
        self._judged: tuple[Sighting, int] | None = None
        """Where loss was last judged, and the bytes that had been sent again by then."""
        self._surplus: deque[int] = deque(maxlen=8)
        """Bytes heard beyond those of whole chunks, lately. The least of them is mostly framing."""
        self._pinged_at = self._chunk_at = self._progress_at = -math.inf
        self._numbers = itertools.count()
        self._work = asyncio.Event()

    @property
    def is_busy(self) -> bool:
        return bool(self._queue) or self._got < self._sent

    @property
    def are_in_use(self) -> bool:
        return bool(self._open) and (self.is_busy or self._path.round_trip >= LONG_SECONDS)

    @property
    def _unchunked(self) -> int:
        """The path's bytes that went by the connection itself, which the node does not count."""
        return self._path.total - self._sent

    def room_at(self) -> float:
        return self.pacer.room_at(self._backlog)

    def send(self, message: Message, body: memoryview, count: Tally) -> None:
        if not self._queue:
            self.pacer.begin(time.monotonic(), self._path.round_trip)
        self._queue.append((data := flatten(message, body), count))
        self._backlog += len(data)
        self._work.set()

    @contextlib.contextmanager
    def using(self, stream: Channel) -> Iterator[None]:
        """If chunks may have gone with the stream at the end, the node starts afresh."""
        if len(self._open) >= 2 * MOST_STREAMS:  # some may have died unnoticed
            raise ProtocolError("it has too many streams")
        self._open = {stream: _StreamState()} | self._open
        self._work.set()
        try:
            yield
        finally:
            used = self._open.pop(stream).used
            self.asked = min(self.asked, len(self._open))
            if (used and self._got < self._sent) or (self._queue and not self._open):
                self._channel.cut()

    async def listen(self, stream: Channel) -> None:
        while isinstance(message := (await stream.receive())[0], Got):
            self._confirm(message.size)

    def close(self) -> None:
        for stream in self._open:
            stream.cut()

    def pong(self, pong: Pong) -> None:
        if self._got < self._sent:
            self._count_resent()
        if sighting := self._sighting(pong):
            self.pacer.observe("node", [sighting], time.monotonic(), lossy=False)
            self._judge(sighting)
        self._confirm(pong.got)

    async def run(self) -> None:
        while True:
            self._work.clear()
            now, flying = time.monotonic(), self._got < self._sent
            if not flying:
                self._progress_at = now
            elif now - self._progress_at > _STALLED_SECONDS + 10 * self._path.round_trip:
                self._channel.cut()  # a stream has died without a word, as behind a NAT
            ping_in = self._ping(now) if flying else None
            if not self._queue:
                self.pacer.rest(now)
                await wait_for_event(self._work, ping_in)
            elif not (wait := self.pacer.wait(now)) and (choice := self._with_room()):
                self._send_chunk(*choice, now)
                await asyncio.sleep(0)  # the stream's writer takes it
            else:
                await wait_for_event(self._work, min(wait or _LOOK_AGAIN_SECONDS, ping_in or 1))

    def _count_resent(self) -> None:
        for stream, state in self._open.items():
            if (window := window_of(stream.socket)) and window.resent > state.resent:
                size = (window.resent - state.resent) * segment_bytes(stream.socket)
                state.resent, self._resent = window.resent, self._resent + size
                self.pacer.resent(size, time.monotonic())

    def _sighting(self, pong: Pong) -> Sighting | None:
        """What a pong says of the link's queue. A ping may be late for two other reasons.

        If it or one before it was lost, it says nothing. If the node was busy, chunks that left
        after it have come too, and it stands for the last ping that those followed.
        """
        self._surplus.append(pong.heard - pong.got)
        arrived = pong.heard - min(self._surplus) - _PING_BYTES
        while self._pings and self._pings[0].clock < pong.ping:
            self._pings.popleft()
        if not self._pings or self._pings[0].clock != pong.ping:
            return None
        if self._may_have_waited(ping := self._pings[0]):
            return None
        *_, ping = ping, *itertools.takewhile(lambda one: one.total < arrived, self._pings)
        return Sighting(
            ping.clock / 1e6, pong.clock / 1e6, ping.total + self._unchunked, pong.heard
        )

    def _may_have_waited(self, ping: _SentPing) -> bool:
        """For a segment that was sent again, and early enough for this answer to follow it."""
        if not (window := window_of(self._channel.socket)):
            return False
        too_late = clock(time.monotonic() - _ANSWER_ROUND_TRIPS * self._path.round_trip)
        counts = (one.resent for one in self._pings if one.clock > max(too_late, ping.clock))
        return next(counts, window.resent) != ping.resent

    def _judge(self, sighting: Sighting) -> None:
        """A queue too shallow to tell from jitter shows as loss.

        Bytes that have not come may only be held up, and those sent again may have been lost long
        ago. So only the lesser of the two counts.
        """
        first, resent = self._judged or (sighting, self._resent)
        not_resent = first.heard + sighting.sent - first.sent - (self._resent - resent)
        interval = Interval(first, sighting._replace(heard=max(sighting.heard, not_resent)))
        if (
            self.pacer.starting
            or interval.sent <= 0
            or self.pacer.judge("node", interval, time.monotonic())
        ):
            self._judged = sighting, self._resent

    def _confirm(self, size: int) -> None:
        if size > self._got:
            self._got, self._progress_at = size, time.monotonic()
            self.pacer.confirm(size + self._unchunked, self._progress_at)
            self._work.set()

    def _with_room(self) -> tuple[Channel, float] | None:
        """A stream that can send at once, and how many segments. Unable to tell, take turns.

        What a kernel holds back for its own pacing is a queue that no ping meets. It would shut
        latecomers out of rounds, and be stranded when that stream's window shrinks.
        """
        for stream in self._open:
            if stream.is_idle:
                if not (window := window_of(stream.socket)):
                    return stream, math.inf
                if window.allowed - window.used >= 2 and window.unsent <= _LEAST_CHUNK_BYTES:
                    return stream, window.allowed - window.used
        return None

    def _send_chunk(self, stream: Channel, room: float, now: float) -> None:
        """It fills whole segments, so that no header is spent on a sliver."""
        self._open[stream] = state = self._open.pop(stream)
        state.used = True
        if now - state.restarted_at > _BBR_SECONDS:
            state.restarted_at = now
            restart_bbr(stream.socket)
        data, count = self._queue.popleft()
        segment = segment_bytes(stream.socket)
        spread = min(self.pacer.batch, self.pacer.window / len(self._open) / 4)
        least = _FIRST_WINDOW_SEGMENTS * segment if self.pacer.starting else _LEAST_CHUNK_BYTES
        most = min(_MOST_CHUNK_BYTES, max(least, spread))
        size = int(min(room, max(1, most / segment))) * segment - _CHUNK_HEADER_BYTES
        chunk, rest = bytes(data[:size]), data[size:]
        if rest:
            self._queue.appendleft((rest, count))
        stream.send(Chunk(next(self._numbers), not rest, chunk), count=count)
        self.pacer.sent(len(chunk), now)
        self._sent += len(chunk)
        self._chunk_at = now
        self._backlog -= len(chunk)
        if not self.room_at():
            self._has_room.set()

    def _ping(self, now: float) -> float:
        """Ping if it is time, and return the time to the next.

        A ping that waited for its own connection's window would look like one that met a queue.
        At the start, pings also go in among a burst, whose own queue then gives the rate.
        """
        window, round_trip = window_of(self._channel.socket), self._path.round_trip
        gap = max(_PING_SECONDS, round_trip / (2 * window.allowed if window else 8))
        gap = max(gap, min(_MOST_PING_SECONDS, _PING_BYTES / self.pacer.pace))
        if now - self._chunk_at > 2 * gap:
            gap = max(gap, _MOST_PING_SECONDS)
        amid = self._sent - self._pinged_total >= self.pacer.window / _PINGS_A_WINDOW
        if now - self._pinged_at >= gap or (self.pacer.starting and amid):
            self._pinged_at, self._pinged_total = now, self._sent
            if not window or window.used < window.allowed:
                self._pings.append(
                    _SentPing(clock(now), self._sent, window.resent if window else 0)
                )
                self._channel.send(Ping(clock(now)))
        return self._pinged_at + gap - now
