"""Running a daemon as a process: logs, limits, and stopping cleanly."""

import asyncio
import contextlib
import ctypes
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import Coroutine
from typing import Any

from sppda.daemon.tasks import STOP
from sppda.daemon.web import MOST_CONNECTIONS

log = logging.getLogger("sppda")

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_STOP_SECONDS = 8
"""Docker kills after 10."""


def run_daemon(name: str, main: Coroutine[Any, Any, None], level: str, lifeline: bool) -> None:
    """Run until SIGTERM or SIGINT or, with `lifeline`, until standard input closes."""
    label = name.replace("%", "%%")
    logging.basicConfig(
        format=f"%(asctime)s {label} %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S"
    )
    log.setLevel(level.upper())
    keep_freed_memory()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (max(soft, min(2 * MOST_CONNECTIONS, hard)), hard)
        )
    asyncio.run(_until_stopped(main, lifeline))
    log.info("stopped")


async def _until_stopped(main: Coroutine[Any, Any, None], lifeline: bool) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    STOP.set(stop)

    def read_lifeline() -> None:
        if not os.read(0, 4096):
            loop.remove_reader(0)
            stop.set()

    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, stop.set)
    if lifeline:
        loop.add_reader(0, read_lifeline)
    task = asyncio.create_task(main)
    task.add_done_callback(lambda _: stop.set())
    await stop.wait()
    for number in _STOP_SIGNALS:  # a second one, as from a supervisor, finds the work under way
        loop.remove_signal_handler(number)
        signal.signal(number, signal.SIG_IGN)
    watchdog = threading.Timer(_STOP_SECONDS, _give_up)
    watchdog.daemon = True
    watchdog.start()
    await _end({task})
    await _end(asyncio.all_tasks() - {asyncio.current_task()})
    if not task.cancelled():
        task.result()


async def _end(tasks: set[asyncio.Task[Any]]) -> None:
    """Any library may swallow a cancellation, so it is repeated."""
    while tasks := {task for task in tasks if task.cancel()}:
        await asyncio.wait(tasks, timeout=1)


def _give_up() -> None:
    """A thread that hangs on a disk cannot be cancelled. What is stored survives any kill."""
    log.error("stopped by force: something, perhaps a disk, hung for %d s", _STOP_SECONDS)
    os._exit(1)


def keep_freed_memory() -> None:
    """Let glibc reuse stripe-sized buffers. Faulting in fresh pages costs more than XORing them."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 32 << 20)
        mallopt(arena_max, 1)
