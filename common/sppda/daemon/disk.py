"""Calls that touch a disk, in threads of their own, so that a slow disk stops nothing else."""

import asyncio
import atexit
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_MOST_CALLS = 4
"""Further callers wait on the loop, where one that is cancelled lets go of its buffers."""


class Disk:
    """Calls that hang take only these threads, and never those that resolve names.

    A delivery makes a call for each stripe, so these threads do less for one than an executor's.
    """

    def __init__(self, threads: int = 1) -> None:
        """One thread is cheapest: several spend processor time on handing over the GIL."""
        self._loop, self._free = asyncio.get_running_loop(), asyncio.Semaphore(_MOST_CALLS)
        self._queue: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = (
            SimpleQueue()
        )
        self._started: dict[asyncio.Future[Any], float] = {}
        self._ended = asyncio.Event()
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()
        atexit.register(self._stop)

    async def call(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """If the caller is cancelled, work that has been handed over still runs to its end."""
        await self._free.acquire()
        result: asyncio.Future[T] = self._loop.create_future()
        self._started[result] = time.monotonic()
        self._queue.put((partial(work, *arguments), result))
        return await result

    async def wait_for_calls_older_than(self, seconds: float) -> None:
        since = time.monotonic() - seconds
        while any(started < since for started in self._started.values()):
            self._ended.clear()
            await self._ended.wait()

    def _serve(self) -> None:
        if sys.platform == "linux":  # a thread that preempts the loop only waits for the GIL
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        while call := self._queue.get():
            self._run(*call)
            del call  # do not hold buffers while idle

    def _run(self, work: Callable[[], T], result: asyncio.Future[T]) -> None:
        try:
            settle = partial(result.set_result, work())
        except Exception as error:
            settle = partial(result.set_exception, error)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._end, result, settle)

    def _end(self, result: asyncio.Future[Any], settle: Callable[[], None]) -> None:
        del self._started[result]
        self._ended.set()
        self._free.release()
        if not result.cancelled():
            settle()

    def _stop(self) -> None:
        """Python must not shut down under a thread that is inside a library."""
        for _ in self._threads:
            self._queue.put(None)
        for thread in self._threads:
            thread.join()
