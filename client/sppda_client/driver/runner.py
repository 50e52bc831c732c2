"""Runs the core: it is told the time, its jobs become tasks, and its replies wake readers."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

from sppda.coding.layout import Blocks
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.errors import SppdaError
from sppda.wire.absence import Absence
from sppda.wire.bodies import Manifest
from sppda.wire.channel import Channel
from sppda.wire.messages import Demand, Open
from sppda.wire.names import shown
from sppda_client.core.actions import (
    Cancel,
    DecodeSpans,
    FetchManifest,
    FetchStripe,
    Job,
    ReadCaches,
    Reply,
)
from sppda_client.core.budget import Budget
from sppda_client.core.downloads import Downloads
from sppda_client.core.lru import Lru
from sppda_client.driver.caches import Caches
from sppda_client.driver.server_api import ServerApi

log = logging.getLogger("sppda")

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_REPAIRED_AT_ONCE = 4
_LOG_SECONDS, _MOST_REASONS = 60, 32
_LEAST_LINGER_SECONDS, _MOST_LINGER_SECONDS = 0.002, 0.03


class Session(NamedTuple):
    """What lasts for one connection."""

    channel: Channel
    server: ServerAdapter
    manager: CacheManager


class _RepairLog:
    """Each reason gets a line a minute at most. A repair that fails is its reader's to report."""

    def __init__(self) -> None:
        self._reasons = Lru[tuple[float, int]]()
        """When each was last told, and how often it has come up since."""

    def note(self, name: bytes | None, reason: str) -> None:
        told_at, untold = self._reasons.get(key := ascii(reason).encode()) or (-math.inf, 0)
        if time.monotonic() - told_at < _LOG_SECONDS:
            untold += 1
        else:
            more = f" ({untold} more since the last such line)" if untold else ""
            what = shown(name) if name else "a file that is no longer being read"
            log.info("repaired a stripe of %s from the server: %s%s", what, reason, more)
            told_at, untold = time.monotonic(), 0
        self._reasons.put(key, (told_at, untold), 1)
        self._reasons.trim(_MOST_REASONS)


class Runner:
    def __init__(self, server: ServerApi, budget: Budget | None = None) -> None:
        self._loop, self._server = asyncio.get_running_loop(), server
        self.core = Downloads(self._loop.time(), budget)
        self.session: Session | None = None
        self.caches: Caches | None = None
        self._jobs: dict[Job, asyncio.Task[None]] = {}
        self._replies: dict[int, asyncio.Future[Manifest | memoryview | SppdaError]] = {}
        self._is_soon = False
        self._timer: asyncio.TimerHandle | None = None
        self._repairing = asyncio.Semaphore(_REPAIRED_AT_ONCE)
        self._repairs = _RepairLog()

    def feed(self, event: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Call a method of the core. The events of one turn of the loop are acted on together."""
        if not self._is_soon:
            self._is_soon = True
            self._loop.call_soon(self._act)
        return event(*arguments)

    async def reply(self, download: int, kind: type[T]) -> T:
        """The core's next reply to a reader. Call it straight after the event that asks for one."""
        self._replies[download] = future = self._loop.create_future()
        try:
            result = await future
        finally:
            del self._replies[download]
        if isinstance(result, SppdaError):
            raise result
        assert isinstance(result, kind)
        return result

    def measured(self, round_trip: float) -> None:
        """The time that the server's latest answer took, with whatever queue there was."""
        self.core.round_trip = self._server.round_trip = round_trip
        if self.session:
            linger = min(_MOST_LINGER_SECONDS, round_trip / 20)
            self.session.channel.linger = linger if linger >= _LEAST_LINGER_SECONDS else 0

    def restore(self, caches: Caches) -> None:
        self.caches = caches
        self.feed(self.core.wants.restored, caches.scheme)

    def connect(self, session: Session, caches: Caches) -> None:
        self.session, self.caches = session, caches
        self.feed(self.core.connected, caches.scheme, session.server.answers_open)

    def disconnect(self) -> None:
        self._act()  # what is due belongs to the session that ends
        self.session = None
        self.feed(self.core.disconnected, self._loop.time())

    def dial_failed(self, absence: Absence, problem: str) -> None:
        self.feed(self.core.wants.dial_failed, absence, problem, self._loop.time())

    def _act(self) -> None:
        self._is_soon, wants = False, self.core.wants
        for action in self.core.poll(self._loop.time()):
            match action:
                case Demand() | Open():
                    assert self.session
                    for answer in self.session.server.send(action):
                        self.feed(wants.declined, answer.digest, "this server cannot repair it")
                case Reply(download, result):
                    if (future := self._replies.get(download)) and not future.done():
                        future.set_result(result)
                case Cancel(job):
                    if task := self._jobs.pop(job, None):
                        task.cancel()
                case _:
                    self._jobs[action] = asyncio.create_task(self._run(action, self.caches))
        if (wake_at := self.core.wake_at) < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(wake_at, self._wake)

    def _wake(self) -> None:
        self._timer = None
        self._act()

    async def _run(self, job: Job, caches: Caches | None) -> None:
        result: Any
        try:
            result = await self._work(job, caches)
        except SppdaError as error:
            result = error
        except Exception as error:  # a reader must not wait for ever because of a bug
            log.exception("a job failed unexpectedly")
            result = SppdaError(f"The user daemon failed: {error}.")
        self._jobs.pop(job, None)
        if isinstance(job, FetchManifest):
            self.feed(self.core.manifest_fetched, job, result)
        elif isinstance(job, DecodeSpans):
            blocks = None if isinstance(result, SppdaError) else result
            self.feed(self.core.wants.spans_decoded, job, blocks)
        elif isinstance(result, SppdaError):
            self.feed(self.core.wants.failed, job, result)
        else:
            self.feed(self.core.wants.succeeded, job, result)

    async def _work(self, job: Job, caches: Caches | None) -> Manifest | memoryview | Blocks:
        if isinstance(job, FetchManifest):
            return await self._server.manifest(job.name)
        if isinstance(job, FetchStripe):
            name = self.core.name_of(job.stripe.digest)
            async with self._repairing:
                data = await self._server.stripe(job.stripe)
            self._repairs.note(name, job.reason)
            return data
        assert caches
        if isinstance(job, DecodeSpans):
            return await caches.decode_spans(job)
        return await (caches.read(job) if isinstance(job, ReadCaches) else caches.decode(job))
