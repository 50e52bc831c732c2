"""Takes up changed settings on SIGHUP, by making a new hub beside the one that runs.

The old hub serves until the new one has its array and has read the library. Then the nodes are
cut off, connect again, and want their stripes again, as after any break. If the new hub cannot
be made, the old one never notices.
"""

import asyncio
import contextlib
import dataclasses
import logging
import signal
from collections.abc import Callable
from functools import partial

from sppda.daemon.tasks import alongside, in_background, task_group
from sppda.errors import SppdaError
from sppda_server import usher
from sppda_server.hub import Hub
from sppda_server.settings import ServerSettings

log = logging.getLogger("sppda")

Loader = Callable[[], ServerSettings]
"""Reads the settings again. It may take seconds, and raises if they are bad."""


class Hangups:
    """From the moment this is made, SIGHUP no longer ends the process, and none is missed."""

    def __init__(self) -> None:
        self.pending = False
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "pending", True))


class Succession:
    def __init__(self, settings: ServerSettings, load: Loader, hangups: Hangups) -> None:
        self.hub, self._load, self._asked = Hub(settings), load, asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._ask)
        if hangups.pending:
            self._ask()

    async def run(self) -> None:
        async with task_group() as group:
            scanning = group.create_task(self.hub.catalogue.run())
            while True:
                self._record()
                async with alongside(self.hub.run()):
                    successor = await self._successor()
                    stale, scanning = scanning, group.create_task(successor.catalogue.run())
                    await successor.catalogue.scanned.wait()
                    self.hub.close()
                    self.hub = successor
                    self.hub.reload.busy = self._asked.is_set()
                    stale.cancel()

    def _ask(self) -> None:
        self.hub.reload.busy = True
        self._asked.set()

    def _record(self) -> None:
        log.info("serving %r", self.hub.layout.array)
        if self.hub.usher:
            return self.hub.usher.save()
        with contextlib.suppress(OSError):  # the caches no longer hold its rows
            return (self.hub.settings.state / usher.FILE).unlink()

    async def _successor(self) -> Hub:
        hub, reload = self.hub, self.hub.reload
        while True:
            await self._asked.wait()
            self._asked.clear()
            try:
                settings = await in_background(self._load)
                reload.problem = ""
                if settings != dataclasses.replace(hub.settings, replan=False):
                    if hub.steward:
                        await hub.steward.save()
                    return await in_background(partial(Hub, settings, hub))
                log.info("the settings are as they were")
            except Exception as error:
                expected = isinstance(error, SppdaError | OSError)
                reload.problem = str(error) or type(error).__name__
                log.error(
                    "refused the new settings, and goes on with the old: %s",
                    reload.problem,
                    exc_info=not expected,
                )
            reload.busy = self._asked.is_set()
