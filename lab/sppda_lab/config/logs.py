"""Requests from an access log in Common or Combined Log Format, or from CSV."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Literal

from sppda.errors import InputError
from sppda.textfile import CutShort, read_lines
from sppda_lab.config.cells import (
    SEPARATORS,
    Moment,
    bytes_of,
    cells_of,
    header_of,
    is_remark,
    moment_of,
    name_of,
)

_LINE = re.compile(
    r"[\s\0]*+(?:[^\s:]+:\d+ (?=\S+ \S+ \S+ \[))?([^\s,]++)[^\[]*+\[([^\]]+)\]\s+"
    r'"([^\s"]*+) ?(.*?)(?: HTTP/[\d.]+)?"\s+(\d{3})\s+(\d{1,16}|-)(?!\S)'
)
"""A virtual host may come first, and anything last."""
_WORDS = {
    "time": ["time", "timestamp", "datetime", "ts", "timelocal", "t", "times", "seconds", "date"],
    "user": ["user", "userid", "username", "visitor", "client", "clientip", "ip", "remoteaddr"],
    "name": ["name", "filename", "file", "path", "url", "uri", "requesturi", "object", "key"],
    "size": ["size", "bytes", "sizebytes", "filesize", "bytessent", "bodybytessent", "length"],
    "status": ["status", "statuscode"],
    "method": ["method", "requestmethod"],
    "date": ["date"],
}
_COLUMNS = {"time": 0, "user": 1, "name": 2, "size": 3}
_SERVED = ("200", "206")
_HEAD_LINES = 200

Request = tuple[Moment, str, bytes, int]
"""When, who, the file's name, and the bytes that were sent."""
_Reading = Request | Literal["other", "unreadable", "remark"]


class Log:
    """Iterate once. The counts are complete after that."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.others = self.unreadable = self.first_unreadable = 0
        """Requests other than a GET with status 200 or 206, lines, and a line's number."""
        self.damage = ""
        self._lines = self._undamaged(read_lines(path))
        self.head = list(itertools.islice(self._lines, _HEAD_LINES))
        self._skipped, self._read = _format(self.head)

    @property
    def is_known(self) -> bool:
        return self._read is not None

    def lines(self) -> Iterator[str]:
        return itertools.chain(self.head, self._lines)

    def __iter__(self) -> Iterator[Request]:
        if (read := self._read) is None:
            raise InputError(
                self.damage
                or f"{self.path} is neither an access log in Common or Combined Log Format "
                "nor CSV of time,user,name,size."
            )
        lines = itertools.islice(enumerate(self.lines(), 1), self._skipped, None)
        for number, line in lines:
            if not isinstance(found := read(line), str):
                yield found
            elif found == "other":
                self.others += 1
            elif found == "unreadable":
                self.unreadable += 1
                self.first_unreadable = self.first_unreadable or number

    def warnings(self) -> list[str]:
        found = [f"{self.damage} The lines before that were read."] if self.damage else []
        if self.unreadable:
            lines = "1 line" if self.unreadable == 1 else f"{self.unreadable:,} lines"
            found.append(
                f"{self.path}: could not read {lines}, the first at line {self.first_unreadable:,}."
            )
        return found

    def _undamaged(self, lines: Iterator[str]) -> Iterator[str]:
        try:
            yield from lines
        except CutShort as error:
            self.damage = str(error)


def _format(head: Sequence[str]) -> tuple[int, Callable[[str], _Reading] | None]:
    """How many lines come before the data, and how to read one."""
    if any(map(_LINE.match, head)):
        return 0, _log_line
    for number, line in enumerate(head, 1):
        for separator in SEPARATORS:
            cells = cells_of(line, separator)
            if (columns := header_of(cells, _WORDS)).keys() >= _COLUMNS.keys():
                return number, partial(_row, separator, columns, len(cells))
    for separator in SEPARATORS:
        read = partial(_row, separator, _COLUMNS, len(_COLUMNS))
        if any(isinstance(read(line), tuple) for line in head):
            return 0, read
    return 0, None


_name = lru_cache(maxsize=4096)(name_of)


@lru_cache(maxsize=4096)
def _address(target: str) -> bytes:
    """Servers log an odd byte as \\xHH."""
    return name_of(re.sub(r"\\x(?=[0-9a-fA-F]{2})", "%", target), is_address=True)


def _log_line(line: str) -> _Reading:
    if not (found := _LINE.match(line)):
        return "remark" if is_remark(cells_of(line, ",")) else "unreadable"
    visitor, time, method, target, status, size = found.groups()
    if method != "GET" or status not in _SERVED:
        return "other"
    if not target or (moment := moment_of(time)) == (None, None):
        return "unreadable"
    return moment, visitor, _address(target), 0 if size == "-" else int(size)


def _row(separator: str, columns: dict[str, int], width: int, line: str) -> _Reading:
    cells = cells_of(line, separator)
    if len(cells) > max(columns.values()) and not any(cells[width:]):
        time, name = cells[columns["time"]], cells[columns["name"]].partition("?")[0]
        if columns.get("date", columns["time"]) != columns["time"]:
            time = f"{cells[columns['date']]} {time}"
        moment, size = moment_of(time), bytes_of(cells[columns["size"]], separator)
        if "status" in columns and cells[columns["status"]] not in _SERVED:
            return "other" if moment != (None, None) else "unreadable"
        if name and size is not None and moment != (None, None) and cells[0][:1] != "#":
            if "method" in columns and cells[columns["method"]].upper() != "GET":
                return "other"
            return moment, cells[columns["user"]], _name(name), size
    is_header = header_of(cells, _WORDS) == columns  # of a file that was appended
    return "remark" if is_header or is_remark(cells) else "unreadable"
