"""Small asyncio tools."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

STOP: ContextVar[asyncio.Event | None] = ContextVar("stop", default=None)
"""Set for good once the daemon is to stop. A cancellation alone can get lost."""


@contextlib.asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """One whose first failure is raised as itself.

    A TaskGroup drops a cancellation that comes as one of its tasks fails. If the daemon is
    stopping, the failure is what is dropped, lest somebody try again.
    """
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except BaseExceptionGroup as failures:
        if (stop := STOP.get()) and stop.is_set():
            raise asyncio.CancelledError from None
        raise failures.exceptions[0] from None


@contextlib.asynccontextmanager
async def alongside(*jobs: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run jobs for as long as the block does. A job's failure is raised in the block."""
    async with task_group() as group:
        tasks = [group.create_task(job) for job in jobs]
        yield
        for task in tasks:
            task.cancel()


async def wait_for_event(event: asyncio.Event, seconds: float | None) -> bool:
    """Whether the event is set within the time."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


async def in_background(work: Callable[[], T]) -> T:
    """In a thread that a daemon which is told to stop does not wait for."""
    result: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)
