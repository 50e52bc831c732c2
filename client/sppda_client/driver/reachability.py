"""Whether the link to the server is down, found out within seconds for whoever waits on it.

A connection outlasts a longer silence, since downloads lose nothing by waiting. But a new request
is better served from the caches, or refused. A server may be slow to answer without being away, so
after a short silence it is also asked for a sign of life, over connections of their own.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncIterator

import aiohttp

from sppda.daemon.tasks import task_group
from sppda.errors import Unavailable
from sppda.wire.absence import Absence
from sppda.wire.dial import NETWORK_ERRORS, PROXY_FAILURES, silence, unreachable

_PATIENCE_SECONDS, _PATIENCE_ROUND_TRIPS = 4.75, 6
_LOOK_SECONDS, _PROBE_SECONDS = 0.125, 1.0


class LinkDown(Unavailable):
    def __init__(self, message: str) -> None:
        super().__init__(503, message)


class Reachability:
    def __init__(self, http: aiohttp.ClientSession, url: str) -> None:
        self.is_down = False
        self._http, self._url, self._problem = http, url, ""
        self._round_trip, self._is_connected = 0.0, False
        self._answers: deque[float] = deque([0], 3)
        """How long the latest took. If all were slow, the link has a long queue."""
        self._silences: dict[asyncio.Timeout, float] = {}
        """For each who waits, the seconds since it asked or since the server was last heard."""
        self._was_heard, self._awaited = False, asyncio.Event()

    def heard(self) -> None:
        self.is_down, self._was_heard = False, True

    def answered(self, seconds: float) -> None:
        self._answers.append(seconds)

    def connected(self, round_trip: float) -> None:
        self._round_trip, self._is_connected, self._problem = round_trip, True, ""
        self.heard()

    def disconnected(self) -> None:
        self.is_down, self._is_connected = True, False

    def dial_failed(self, absence: Absence, problem: str) -> None:
        self.is_down, self._problem = absence is not Absence.REFUSING, problem

    @contextlib.asynccontextmanager
    async def patience(self) -> AsyncIterator[None]:
        """Ends the block with LinkDown if the server stays silent for about five seconds."""
        try:
            async with asyncio.timeout(None) as limit:
                self._silences[limit] = 0
                self._awaited.set()
                try:
                    yield
                finally:
                    self._silences.pop(limit, None)
        except TimeoutError:
            if limit.expired():
                raise self.failure() from None
            raise

    def failure(self) -> LinkDown:
        problem = self._problem or unreachable("server", self._url, TimeoutError())
        return LinkDown(f"The link is down. {problem}")

    async def watch(self) -> None:
        """Time is counted in looks, so that a daemon which was held up blames no link for that."""
        probe_at = 0.0
        async with task_group() as probes:
            while True:
                if not (self._silences or (self.is_down and self._is_connected)):
                    self._awaited.clear()
                    await self._awaited.wait()
                began, self._was_heard = time.monotonic(), False
                await asyncio.sleep(_LOOK_SECONDS)
                now = time.monotonic()
                longest = self._count(min(now - began, 2 * _LOOK_SECONDS))
                is_long = longest >= _PROBE_SECONDS + 2 * self._round_trip
                if (is_long or self.is_down) and now >= probe_at:
                    probe_at = now + _PROBE_SECONDS
                    probes.create_task(self._probe())

    def _count(self, seconds: float) -> float:
        """Ends the waits that have run out. Returns the longest silence of the others."""
        most = max(
            _PATIENCE_SECONDS,
            _PROBE_SECONDS + _PATIENCE_ROUND_TRIPS * self._round_trip,
            2 * min(self._answers),
        )
        for limit, before in list(self._silences.items()):
            self._silences[limit] = 0 if self._was_heard else before + seconds
            if self._silences[limit] >= most:
                del self._silences[limit]
                limit.reschedule(0)
                self.is_down = True
        return max(self._silences.values(), default=0)

    async def _probe(self) -> None:
        with contextlib.suppress(*NETWORK_ERRORS):
            timeout = silence(_PATIENCE_SECONDS, self._round_trip)
            async with self._http.get(f"{self._url}/healthz", timeout=timeout) as reply:
                if reply.status not in PROXY_FAILURES:
                    self.heard()
