"""A trace in the order of time. Its requests wait on disk, so memory grows only with its files."""

import contextlib
import math
import operator
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sppda.errors import InputError, SppdaError
from sppda_lab.config.logs import Log
from sppda_lab.terminal.display import spell_count
from sppda_server.delivery.schedule.wants import GATHER_RENEWALS

Request = tuple[int, int, int, float]
"""The user's number, the file's index, the bytes asked for, and the seconds into its wave."""

_MOST_TOGETHER = 8192
_BURST_GAP_SECONDS, _MOST_BURST_SECONDS = 0.02, 10
"""A visitor who asks again so soon has hardly waited for an answer, as when it fetches a folder."""
_START, _NEVER = operator.itemgetter(3), (-math.inf, 0.0)
_SPREADSHEET_DAYS, _MOST_SPREADSHEET_DAYS = range(40_000, 55_000), 400
"""The years 2009 to 2050, which are unlikely as the seconds of so short a trace."""
_DEAL = """CREATE TABLE visitors (visitor BLOB PRIMARY KEY, user INTEGER) WITHOUT ROWID;
INSERT INTO visitors SELECT visitor, (row_number() OVER (ORDER BY min(rowid)) - 1) % {users} + 1
FROM requests GROUP BY visitor"""
_ORDERED = """SELECT {time}, user, file, size FROM requests CROSS JOIN visitors USING (visitor)
WHERE {time} IS NOT NULL ORDER BY {time}, requests.rowid"""


@dataclass
class Trace:
    database: sqlite3.Connection
    names: list[bytes] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    """The largest that was seen of each file."""
    asked: list[int] = field(default_factory=list)
    """The sum for each file."""
    requests: int = 0
    visitors: int = 0
    other_requests: int = 0
    unreadable_lines: int = 0
    warnings: list[str] = field(default_factory=list)
    time: str = "day_first"

    def __iter__(self) -> Iterator[tuple[float, int, int, int]]:
        return self.database.execute(_ORDERED.format(time=self.time))


@contextlib.contextmanager
def open_trace(path: Path, users: int, folder: Path) -> Iterator[Trace]:
    log = Log(path)
    with contextlib.closing(sqlite3.connect(folder / "trace.sqlite")) as database:
        try:
            database.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
                "CREATE TABLE requests (day_first, month_first, visitor, file, size)"
            )
            yield _load(log, Trace(database), users)
        except sqlite3.OperationalError as error:
            raise SppdaError(
                f"Cannot sort the trace: {error}; TMPDIR may name another disk."
            ) from None


def _load(log: Log, trace: Trace, users: int) -> Trace:
    indices: dict[bytes, int] = {}

    def rows() -> Iterator[tuple[float | None, float | None, bytes, int, int]]:
        for moment, visitor, name, size in log:
            index = indices.setdefault(name, len(indices))
            yield *moment, visitor.encode(errors="surrogateescape"), index, size

    database = trace.database
    database.executemany("INSERT INTO requests VALUES (?, ?, ?, ?, ?)", rows())
    _choose_dates(log, trace)
    trace.names, trace.sizes, trace.asked = list(indices), [0] * len(indices), [0] * len(indices)
    for index, size in database.execute("SELECT file, size FROM requests"):
        trace.requests += 1
        trace.asked[index] += size
        trace.sizes[index] = max(size, trace.sizes[index])
    if not trace.requests:
        raise InputError(
            f"{log.path} has no GET with status 200 or 206, only "
            f"{spell_count(log.others, 'other request')} and "
            f"{spell_count(log.unreadable, 'unreadable line')}."
        )
    database.executescript(_DEAL.format(users=users))
    (trace.visitors,) = database.execute("SELECT count(*) FROM visitors").fetchone()
    trace.other_requests, trace.unreadable_lines = (
        log.others,
        trace.unreadable_lines + log.unreadable,
    )
    trace.warnings += log.warnings()
    return trace


def _choose_dates(log: Log, trace: Trace) -> None:
    """The reading of 01/02/2026 that fits the most lines, and then spans the least time."""
    query = "SELECT count(*) - count({0}), ifnull(max({0}) - min({0}), 0), '{0}' FROM requests"
    readings = [
        trace.database.execute(query.format(one)).fetchone() for one in ("day_first", "month_first")
    ]
    (trace.unreadable_lines, span, trace.time), other = sorted(readings)
    trace.database.execute(f"DELETE FROM requests WHERE {trace.time} IS NULL")
    if other[0] == trace.unreadable_lines and other[1] != span:
        trace.warnings.append(
            f"{log.path}: its dates were read with the {trace.time.replace('_', ' ')}."
        )
    elif trace.unreadable_lines:
        trace.warnings.append(f"{log.path}: could not read {trace.unreadable_lines:,} dates.")
    query = "SELECT min(day_first), total(day_first != round(day_first)) FROM requests"
    first, fractions = trace.database.execute(query).fetchone()
    if fractions and int(first or 0) in _SPREADSHEET_DAYS and span < _MOST_SPREADSHEET_DAYS:
        trace.time = "round(day_first * 86400, 3)"
        trace.warnings.append(f"{log.path}: its times were read as a spreadsheet's days.")


class Timeline:
    """Cuts a trace into waves, between which idle time is skipped.

    A wave has the requests that one gathering of the server's could take in. They keep their times,
    so the server decides which of them it waits for. But a user's burst starts at once, and so do
    the requests that come while the link is busy.
    """

    def __init__(self, trace: Trace, window: float, bits: float | None) -> None:
        self.now = -math.inf
        self._trace, self._window, self._bits = trace, window, bits or math.inf

    def __iter__(self) -> Iterator[list[Request]]:
        wave: list[Request] = []
        latest: dict[int, tuple[float, float]] = {}
        until = last = burst_until = busy_until = moment = 0.0
        for time, user, index, size in self._trace:
            is_over = time >= until and time > self.now and time >= burst_until
            if wave and (is_over or len(wave) == _MOST_TOGETHER):
                yield sorted(wave, key=_START) if moment else wave
                wave = []
            if not wave:
                self.now, latest, moment = max(self.now, time), {}, 0.0
                busy_until, last = self.now, self.now + GATHER_RENEWALS * self._window
            if time > busy_until:
                busy_until, moment = time, time - self.now
            busy_until += 8 * size / self._bits
            until = min(last, time + 0.99 * self._window)
            before, start = latest.get(user, _NEVER)
            if time - before < _BURST_GAP_SECONDS:
                burst_until = min(time + _BURST_GAP_SECONDS, self.now + _MOST_BURST_SECONDS)
            else:
                start = moment
            latest[user] = time, start
            wave.append((user, index, size, start))
        yield sorted(wave, key=_START)

    def carried(self, size: float) -> None:
        self.now += 8 * size / self._bits
