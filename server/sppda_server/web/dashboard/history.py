"""The latest burst of traffic, for the chart. No clock: time is an argument.

A delivery can be over between two polls of the page, or before the page is opened. So the server
samples its own counters, and keeps a burst until the next one begins.
"""

from collections import deque
from typing import NamedTuple

from sppda_server.delivery.transport.link import Traffic

_KEPT_SECONDS = 60
_QUIET_SECONDS = 3
_FLOWING_SECONDS = 1
_MOST_SAMPLES = 200


class Sample(NamedTuple):
    seconds: float
    link: int
    theoretical: int
    uncoded: int
    repair: int


class History:
    def __init__(self, traffic: Traffic, now: float) -> None:
        self._traffic = traffic
        self._previous = self._read(now)
        self._burst: deque[Sample] = deque()
        self._open = False
        self._busy_at = now

    def record(self, now: float, downloading: bool) -> None:
        """`downloading` holds a burst open through the pauses of a slow link."""
        previous, sample = self._previous, self._read(now)
        self._previous = sample
        if now - self._busy_at > _QUIET_SECONDS:
            self._open = False
        # Listings and control messages also move the link's counter, but are no delivery.
        delivered = (sample.uncoded, sample.repair) != (previous.uncoded, previous.repair)
        if delivered and not self._open:
            self._burst, self._open = deque([previous]), True
        moved = self._open and (delivered or sample.link != previous.link)
        if moved or downloading:
            self._busy_at = now
        if moved:
            if self._burst[-1] is not previous:
                self._burst.append(previous)  # keeps a pause flat
            self._burst.append(sample)
            while now - self._burst[1].seconds > _KEPT_SECONDS:
                self._burst.popleft()

    def end_burst(self) -> None:
        self._open = False

    def flowing(self, now: float) -> bool:
        return bool(self._burst) and now - self._burst[-1].seconds < _FLOWING_SECONDS

    def samples(self) -> list[dict[str, float]]:
        """The burst's last minute, thinned out, and counted from its first sample."""
        if not self._burst:
            return []
        *earlier, last = self._burst
        first, step = earlier[0], -(-len(earlier) // _MOST_SAMPLES)
        return [
            {key: end - start for key, start, end in zip(Sample._fields, first, one, strict=True)}
            for one in (*earlier[::step], last)
        ]

    def _read(self, now: float) -> Sample:
        traffic = self._traffic
        return Sample(
            now, traffic.links.total(), traffic.theoretical, traffic.uncoded, traffic.repair
        )
