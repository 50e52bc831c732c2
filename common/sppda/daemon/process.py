"""Running a daemon as a process: logs, limits, signals, and stopping cleanly."""

import asyncio
import contextlib
import ctypes
import logging
import os
import resource
import signal
import socket
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping
from typing import Any

from sppda.daemon.hangups import announce_hangup
from sppda.daemon.tasks import STOP
from sppda.daemon.web import MOST_CONNECTIONS

log = logging.getLogger("sppda")

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_STOP_SECONDS = 8
"""Docker kills after 10."""


def run_daemon(name: str, main: Coroutine[Any, Any, None], level: str, lifeline: bool) -> None:
    """Run until SIGTERM or SIGINT or, with `lifeline`, until standard input closes.

    SIGHUP goes to the listeners of `on_hangup`, and never ends the process. The command line blocks
    it before its slow imports, so that an early one waits in the kernel until it is handled here.
    """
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

    with _handling(dict.fromkeys(_STOP_SIGNALS, stop.set) | {signal.SIGHUP: announce_hangup}):
        if lifeline:
            loop.add_reader(0, read_lifeline)
        task = asyncio.create_task(main)
        task.add_done_callback(lambda _: stop.set())
        await stop.wait()
    watchdog = threading.Timer(_STOP_SECONDS, _give_up)
    watchdog.daemon = True
    watchdog.start()
    await _end({task})
    await _end(asyncio.all_tasks() - {asyncio.current_task()})
    if not task.cancelled():
        task.result()


@contextlib.contextmanager
def _handling(handlers: Mapping[signal.Signals, Callable[[], None]]) -> Iterator[None]:
    """Handle signals on the event loop during the block, and ignore them from then on.

    The loop's own `add_signal_handler` will not do. Removing a handler restores the fatal default
    for a moment, and a burst of one signal while the loop is busy crowds out the others.
    """
    loop, (reader, writer) = asyncio.get_running_loop(), socket.socketpair()
    arrived: dict[int, object] = {}

    def dispatch() -> None:
        reader.recv(4096)
        for number, handler in handlers.items():
            if number in arrived:
                del arrived[number]
                handler()

    with reader, writer:
        writer.setblocking(False)
        signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        loop.add_reader(reader, dispatch)
        for number in handlers:
            signal.signal(number, arrived.__setitem__)  # not Python code, so calls cannot nest
            signal.siginterrupt(number, False)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, handlers)
        try:
            yield
        finally:
            for number in handlers:
                signal.signal(number, signal.SIG_IGN)
            signal.set_wakeup_fd(-1)
            loop.remove_reader(reader)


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
