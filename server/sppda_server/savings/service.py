"""Drives the accounting with the real clock, and keeps its record stored."""

import asyncio
import time
from collections.abc import Callable, Iterable
from datetime import date
from functools import partial
from pathlib import Path

from sppda.coding.plain import Peer
from sppda.daemon.tasks import alongside, in_background
from sppda_server.delivery.sites import Sites
from sppda_server.delivery.transport.link import Traffic
from sppda_server.savings.accounting import Accounting
from sppda_server.savings.file import SavingsFile
from sppda_server.savings.record import Record, total_of

_ENTER_SECONDS = 1
_STORE_SECONDS, _IDLE_STORE_SECONDS = 2, 30
_IDLE_BYTES = 16 << 10
"""Keep-alives never stop. So few bytes alone are stored less often, which spares flash memory."""


class Savings:
    def __init__(
        self, folder: Path, traffic: Traffic, members: Callable[[], tuple[Sites, Iterable[Peer]]]
    ) -> None:
        """`members` gives the present sites, and the nodes that are connected."""
        self._file, self._members = SavingsFile(folder), members
        record = self._file.load() or Record.empty(date.today())
        self._accounting, self._stored = Accounting(record, traffic), record.copy()

    @property
    def problem(self) -> str:
        return self._file.problem

    def current(self) -> Record:
        """The record, with all that has been counted until now."""
        self._accounting.enter(date.today(), *self._members())
        return self._accounting.record

    def lasting(self) -> Record:
        """The record that a crash would leave, or the current one if none can be stored."""
        return self.current() if self.problem else self._stored

    async def run(self) -> None:
        """A disk that hangs holds up only the storing, so bytes still go to the right day."""
        try:
            async with alongside(self._keep_storing()):
                while True:
                    self.current()
                    await asyncio.sleep(_ENTER_SECONDS)
        finally:
            if (record := self.current()) != self._stored:
                self._file.store(record, last=True)

    async def _keep_storing(self) -> None:
        stored_at = time.monotonic()
        while True:
            await asyncio.sleep(_STORE_SECONDS)
            record, stored = self.current().copy(), self._stored
            gained = total_of(record.total.values()).link - total_of(stored.total.values()).link
            overdue = time.monotonic() - stored_at >= _IDLE_STORE_SECONDS
            is_due = gained >= (1 if overdue else _IDLE_BYTES) or record.users != stored.users
            if is_due and await in_background(partial(self._file.store, record)):
                self._stored, stored_at = record, time.monotonic()
