"""Open downloads: each reads a few stripes ahead, and all share one memory budget."""

import asyncio
import contextlib
import inspect
from collections import deque
from collections.abc import AsyncGenerator, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from sppda.coding.layout import Stripe, stripes_of
from sppda.errors import Unavailable
from sppda.wire.messages import Manifest, Progress
from sppda.wire.names import shown
from sppda_client.core.demands import Appetite
from sppda_client.core.server_api import MID_BODY_SECONDS, ServerApi

MOST_DOWNLOADS = 32
_QUEUE_SECONDS = 60
_READ_AHEAD = 4
_READ_AHEAD_BYTES = 24 << 20


@dataclass
class _Job:
    """One stripe on its way, for every download that needs it."""

    stripe: Stripe
    fetching: Coroutine[Any, Any, memoryview]
    task: asyncio.Task[memoryview]
    holders: int = 0


@dataclass(eq=False)
class _Download:
    name: bytes
    position: int
    size: int
    more: bool = False
    blocked_on: _Job | None = None


class Downloads:
    def __init__(
        self,
        server: ServerApi,
        fetch: Callable[[Stripe], Coroutine[Any, Any, memoryview]],
        changed: Callable[[], None],
    ) -> None:
        self.served = 0
        self._server, self._fetch, self._changed = server, fetch, changed
        self._jobs: dict[bytes, _Job] = {}
        self._open: list[_Download] = []
        self._slots = asyncio.Semaphore(MOST_DOWNLOADS)
        self._cut_stripes: deque[_Job] = deque()

    def __len__(self) -> int:
        return len(self._open)

    def appetite(self) -> Appetite:
        jobs = [download.blocked_on for download in self._open if download.blocked_on]
        more = any(download.more for download in self._open)
        about_to_ask = any(
            inspect.getcoroutinestate(job.fetching) == inspect.CORO_CREATED
            for job in self._jobs.values()
        )
        return Appetite([job.stripe.digest for job in jobs], more or about_to_ask)

    def progress(self) -> list[Progress]:
        return [Progress(one.name, one.position, one.size) for one in self._open[:8]]

    async def read(self, manifest: Manifest, start: int, end: int) -> AsyncGenerator[memoryview]:
        """Verified bytes of one version of a file. Raises Unavailable. The caller closes it."""
        try:
            async with asyncio.timeout(_QUEUE_SECONDS):
                await self._slots.acquire()
        except TimeoutError:
            raise Unavailable(503, f"{MOST_DOWNLOADS} downloads are running already.") from None
        download = _Download(manifest.name, start, manifest.size)
        self._open.append(download)
        try:
            while download.position < end:
                try:
                    async with contextlib.aclosing(self._read(download, manifest, end)) as pieces:
                        async for piece in pieces:
                            yield piece
                except Unavailable as error:
                    if error.status != 410:
                        raise
                    manifest = await self._cut_anew(manifest)
        finally:
            self._open.remove(download)
            self._slots.release()
            self._changed()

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

    async def _read(
        self, download: _Download, manifest: Manifest, end: int
    ) -> AsyncGenerator[memoryview]:
        step = manifest.stripe_size
        stripes = stripes_of(manifest.size, manifest.stripes, step)
        todo = deque(stripes[download.position // step : -(-end // step)])
        ahead: deque[_Job] = deque()
        try:
            while todo or ahead:
                while todo and (not ahead or (len(ahead) < _READ_AHEAD and self._has_budget())):
                    ahead.append(self._hold(todo.popleft()))
                download.more = bool(todo)
                data = await self._result(download, ahead[0])
                first = download.position % step
                piece = data[first : first + end - download.position]
                if len(piece) < len(data):
                    self._remember(ahead[0])
                yield piece
                download.position += len(piece)
                self.served += len(piece)
                self._release(ahead.popleft())
        finally:
            for job in ahead:
                self._release(job)

    async def _result(self, download: _Download, job: _Job) -> memoryview:
        download.blocked_on = None if job.task.done() else job
        self._changed()
        try:
            return await asyncio.shield(job.task)
        finally:
            download.blocked_on = None  # told with the settling of the stripe

    def _has_budget(self) -> bool:
        return sum(job.stripe.size for job in self._jobs.values()) < _READ_AHEAD_BYTES

    def _remember(self, job: _Job) -> None:
        """Players read in small ranges: keep the last stripes that a range cut through."""
        job.holders += 1
        self._cut_stripes.append(job)
        if len(self._cut_stripes) > 2:
            self._release(self._cut_stripes.popleft())

    def _hold(self, stripe: Stripe) -> _Job:
        job = self._jobs.get(stripe.digest)
        if job is None or (job.task.done() and job.task.exception()):
            fetching = self._fetch(stripe)
            job = self._jobs[stripe.digest] = _Job(stripe, fetching, asyncio.create_task(fetching))
        job.holders += 1
        return job

    def _release(self, job: _Job) -> None:
        job.holders -= 1
        if not job.holders:
            if self._jobs.get(job.stripe.digest) is job:
                del self._jobs[job.stripe.digest]
            if not job.task.cancel() and not job.task.cancelled():
                job.task.exception()  # read-ahead that nobody reached may have failed
