"""Running a daemon as a process: logs, limits, and stopping cleanly."""

import asyncio
import contextlib
import ctypes
import logging
import os
import resource
import signal
import sys
from collections.abc import Coroutine
from typing import Any

from sppda.daemon.web import MOST_CONNECTIONS

log = logging.getLogger("sppda")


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
    loop, task = asyncio.get_running_loop(), asyncio.create_task(main)
    stopping = asyncio.Event()
    task.add_done_callback(lambda _: stopping.set())

    def read_lifeline() -> None:
        if not os.read(0, 4096):
            loop.remove_reader(0)
            stopping.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    if lifeline:
        loop.add_reader(0, read_lifeline)
    await stopping.wait()
    while task.cancel():  # a TaskGroup swallows a cancellation that comes as one of its tasks fails
        await asyncio.wait([task], timeout=1)
    with contextlib.suppress(asyncio.CancelledError):
        await task


def keep_freed_memory() -> None:
    """Let glibc reuse stripe-sized buffers. Faulting in fresh pages costs more than XORing them."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 32 << 20)
        mallopt(arena_max, 1)
