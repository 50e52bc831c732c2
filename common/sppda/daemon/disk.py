"""Calls that touch a disk, in threads of their own, so that a slow disk stops nothing else."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Disk:
    """Calls that hang take only these threads, and never those that resolve names."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "disk")
        self._free = asyncio.Semaphore(threads)
        """Callers wait here and not in the pool, which would keep a cancelled call's buffers."""
        self._started: dict[asyncio.Future[Any], float] = {}

    async def call(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """If the caller is cancelled, work that has begun still runs to its end."""
        await self._free.acquire()
        loop = asyncio.get_running_loop()
        result: asyncio.Future[T] = loop.create_future()
        ended: asyncio.Future[None] = loop.create_future()
        self._started[ended] = time.monotonic()

        def end(settle: Callable[[Any], None], outcome: object) -> None:
            del self._started[ended]
            ended.set_result(None)
            self._free.release()
            if not result.cancelled():
                settle(outcome)

        def run() -> None:
            try:
                value = work(*arguments)
            except Exception as error:
                loop.call_soon_threadsafe(end, result.set_exception, error)
            else:
                loop.call_soon_threadsafe(end, result.set_result, value)

        self._pool.submit(run)
        return await result

    async def wait_for_calls_older_than(self, seconds: float) -> None:
        since = time.monotonic() - seconds
        if old := [ended for ended, started in self._started.items() if started < since]:
            await asyncio.wait(old)
