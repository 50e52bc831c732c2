"""SIGHUP, upon which the parts of a daemon read their files again."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator

log = logging.getLogger("sppda")


class _Hangups:
    def __init__(self) -> None:
        self.has_come = False
        self.listeners: list[Callable[[], None]] = []


_hangups = _Hangups()


def announce_hangup() -> None:
    log.info("received SIGHUP")
    _hangups.has_come = True
    for listener in _hangups.listeners:
        asyncio.get_running_loop().call_soon(listener)


@contextlib.contextmanager
def on_hangup(listener: Callable[[], None]) -> Iterator[None]:
    """During the block, call `listener` on the event loop after SIGHUP. Several may count as one.

    If one came earlier, as the daemon started, it is called at once: what it would read again may
    have changed since it was first read.
    """
    _hangups.listeners.append(listener)
    try:
        if _hangups.has_come:
            listener()
        yield
    finally:
        _hangups.listeners.remove(listener)
