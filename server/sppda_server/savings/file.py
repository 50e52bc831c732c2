"""STATE/savings.json on the disk. Blocking. No fault of this file stops the server.

While it cannot be written, the counts are kept in memory. A restart then loses the link's bytes but
not the served ones, which users report again, so the savings read too high.
"""

import contextlib
import itertools
import logging
import threading
from pathlib import Path

from sppda.atomic import TEMPORARY_SUFFIX, write_atomically
from sppda_server.savings.record import Record, decode, encode
from sppda_server.versioned import NewerFormat

log = logging.getLogger("sppda")

_CONSEQUENCE = "A restart would forget the savings counted meanwhile."


class SavingsFile:
    def __init__(self, folder: Path) -> None:
        self.problem = ""
        """Why the savings are not being stored."""
        self._path, self._writing, self._is_closed = (
            folder / "savings.json",
            threading.Lock(),
            False,
        )

    def load(self) -> Record | None:
        """A file that can be neither read nor set aside is never written to."""
        for leftover in self._path.parent.glob(f".*{TEMPORARY_SUFFIX}"):  # of a killed server
            with contextlib.suppress(OSError):
                leftover.unlink()
        try:
            try:
                return decode(self._path.read_bytes())
            except ValueError as error:
                self._set_aside(error)
        except FileNotFoundError:
            pass
        except NewerFormat:
            self._leave_alone("is from a later sppda")
        except OSError as error:
            self._leave_alone(f"cannot be used ({error.strerror})")
        return None

    def store(self, record: Record, *, last: bool = False) -> bool:
        """Says whether it was stored. A thread that comes late cannot undo the `last` record."""
        with self._writing:
            if self._is_closed:
                return False
            self._is_closed = last
            try:
                write_atomically(self._path, encode(record))
            except OSError as error:
                self._complain(f"Cannot write {self._path}: {error.strerror}.")
                return False
            if self.problem:
                log.info("the savings are being stored again")
            self.problem = ""
            return True

    def _set_aside(self, error: ValueError) -> None:
        names = (self._path.with_name(f"savings.damaged-{n}.json") for n in itertools.count(1))
        aside = self._path.rename(next(name for name in names if not name.exists()))
        log.warning("moved damaged savings to %s (%s); they start again from zero", aside, error)

    def _leave_alone(self, reason: str) -> None:
        self._is_closed = True
        self._complain(f"{self._path} {reason}, and is left alone.")

    def _complain(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s %s", problem, _CONSEQUENCE)
        self.problem = problem
