"""The hours of the day in which caches may be filled."""

import re
from typing import NamedTuple

from sppda.errors import InputError

DAY = 24 * 3600
_TIME = r"\s*([0-9]{1,2})[:.]([0-5][0-9])\s*"


class Hours(NamedTuple):
    """Times are seconds since midnight. The span may run past the next one."""

    start: int
    length: int

    def __str__(self) -> str:
        end = (self.start + self.length - 1) % DAY + 1
        return "-".join(f"{time // 3600:02}:{time // 60 % 60:02}" for time in (self.start, end))

    def until_open(self, time: float) -> float:
        since = (time - self.start) % DAY
        return 0 if since < self.length else DAY - since

    def until_done(self, time: float, work: float) -> float:
        """How long so many seconds of work take from this time on, with the pauses between."""
        wait = self.until_open(time)
        open_for = self.length if wait else self.length - (time - self.start) % DAY
        pauses = max(0, -((open_for - work) // self.length))
        return wait + work + pauses * (DAY - self.length)


ALL_DAY = Hours(0, DAY)


def parse_hours(text: str) -> Hours:
    found = re.fullmatch(rf"{_TIME}(?:[-\u2010-\u2015\u2212]|to){_TIME}", text)
    times = [3600 * int(found[n]) + 60 * int(found[n + 1]) for n in (1, 3)] if found else []
    if not times or max(times) > DAY:
        raise InputError(f"{text!r} is not a span of hours; write it like 22:00-06:00.")
    start, end = times
    if start % DAY == end:
        raise InputError(f"The hours {text!r} start as they end; for all day, write 00:00-24:00.")
    return Hours(start % DAY, (end - start) % DAY or DAY)
