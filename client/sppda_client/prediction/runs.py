"""Runs, each of which is one reader going through a series: how they advance, pause and end."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from sppda_client.prediction.chances import Chances, Kind
from sppda_client.prediction.segments import Segment, Series

MOST_RUNS = 64
"""That is enough for some thirty viewers whose sound and picture come apart."""
MOST_DEPTH = 48
"""That is more than a minute and a half of two-second segments."""
LEAST_CHANCE = 0.25
"""Below this, a prediction would not repay the packets that it adds to a round."""
# A player that has missed three turns has sought, changed rendition or hung up.
_INTERVALS_TO_PAUSE, _LEAST_SECONDS_TO_PAUSE = 3, 2.0
_SECONDS_TO_END = 120.0
# Where durations are unknown, the interval is the longest recent gap. It starts at a common
# duration and fades with time, not with hits, so that a player's first burst does not shorten it.
_FIRST_INTERVAL, _INTERVAL_HALF_LIFE = 3.0, 20.0
# A longer gap was a pause by the viewer, and says nothing about the pace.
_LONGEST_GAP = 15.0
# These are the ways in which a request can fit a run, the likeliest first.
_NEXT, _SWAPPED, _REPEATED, _SKIPPING = range(4)


class Prediction(NamedTuple):
    segment: Segment
    chance: float
    """The chance that it will be read, from 0 to 1."""


class Run:
    """Outside this package, only `predictions` and `is_paused` are meant to be used."""

    def __init__(
        self, key: Hashable, series: Series, position: int, chances: Chances, hits: int, now: float
    ) -> None:
        self.key, self.series, self.position = key, series, position
        self.chances, self.hits = chances, hits
        self.is_paused = False
        self.advanced_at = self.due_at = now
        """The run pauses at `due_at`, or ends then if it is paused already."""
        # A player asks for its first two segments together, so the second may come first.
        self._passed_over = position - 1 if hits == 0 else None
        self._interval = series.duration(position) or _FIRST_INTERVAL
        self._counted_as_stopped = False
        self._note_time(now)

    def predictions(self) -> Iterator[Prediction]:
        """The segments that come next, nearest first. A paused run still names them."""
        series, position, chances, hits = self.series, self.position, self.chances, self.hits
        if hits < chances.least_hits:
            return
        chance = 1.0
        for ahead in range(min(2 + 2 * hits, MOST_DEPTH)):
            chance *= chances.share(hits + ahead)
            if chance < LEAST_CHANCE or not (segment := series.segment(position + ahead + 1)):
                return
            yield Prediction(segment, chance)

    @property
    def predicts(self) -> bool:
        """Whether `predictions` yields anything."""
        return (
            self.hits >= self.chances.least_hits
            and self.chances.share(self.hits) >= LEAST_CHANCE
            and self.series.segment(self.position + 1) is not None
        )

    def fit(self, position: int) -> int | None:
        """How a request for a position fits this run, if it does."""
        ahead = position - self.position
        if ahead == 1:
            return _NEXT
        # Two guessed requests in a row may be an accident, so a third must follow exactly.
        if ahead == 2 and (self.hits > 1 or not self.series.is_guessed):
            return _SKIPPING
        if ahead == 0 and (self.hits or not self.is_paused):
            return _REPEATED
        return _SWAPPED if position == self._passed_over and not self.is_paused else None

    def advance(self, position: int, now: float) -> None:
        # An init segment is no sign of playing, since probing a rendition reads it too.
        is_hit = not self.series.is_init(min(position, self.position))
        if self._counted_as_stopped:
            self.chances.correct(self.hits)
        elif is_hit:
            self.chances.record(self.hits, continued=True)
        self.hits += is_hit
        self._passed_over = position - 1 if position == self.position + 2 else None
        self.position = max(position, self.position)
        self.is_paused = self._counted_as_stopped = False
        self._note_time(now)

    def move(self, series: Series, position: int) -> None:
        """Go on in another series, in which the present position has another number."""
        if self._passed_over is not None:
            self._passed_over += position - self.position
        self.series, self.position = series, position

    def pause(self) -> None:
        self.is_paused, self.due_at = True, self.advanced_at + _SECONDS_TO_END
        self.count_as_stopped()

    def count_as_stopped(self) -> None:
        """A reader at the end of its playlist could not have gone on, so it is not counted."""
        if not self._counted_as_stopped and self.series.segment(self.position + 1):
            self._counted_as_stopped = True
            self.chances.record(self.hits, continued=False)

    def _note_time(self, now: float) -> None:
        gap = max(0.0, now - self.advanced_at)
        faded = self._interval * 0.5 ** (gap / _INTERVAL_HALF_LIFE)
        self._interval = self.series.duration(self.position) or max(faded, min(gap, _LONGEST_GAP))
        self.advanced_at = now
        self.due_at = now + max(_LEAST_SECONDS_TO_PAUSE, _INTERVALS_TO_PAUSE * self._interval)


class Runs:
    """All live runs of a daemon. Runs that the same requests could advance share a key."""

    def __init__(self) -> None:
        self.chances = {kind: Chances(kind) for kind in Kind}
        self.live: dict[Run, None] = {}
        """The least recently advanced is first."""
        self._by_key: dict[Hashable, list[Run]] = {}
        self._nothing_due_before = math.inf

    def of(self, key: Hashable) -> Sequence[Run]:
        return self._by_key.get(key, ())

    def start(
        self, key: Hashable, series: Series, position: int, kind: Kind, hits: int, now: float
    ) -> None:
        if len(self.live) >= MOST_RUNS:
            self.stop(next(iter(self.live)))
        run = Run(key, series, position, self.chances[kind], hits, now)
        self.live[run] = None
        self._by_key.setdefault(key, []).append(run)
        self._nothing_due_before = min(self._nothing_due_before, run.due_at)

    def follow(self, candidates: Iterable[tuple[Run, int]], now: float) -> Run | None:
        """Give a request to the run that it fits best, and return that run if there is one.

        Each candidate comes with the position that the request has in its series.
        """
        best = None
        for run, position in candidates:
            if (fit := run.fit(position)) is not None:
                rank = fit, run.is_paused, -run.advanced_at
                if best is None or rank < best[0]:
                    best = rank, run, position
        if best is None:
            return None
        (fit, _, _), run, position = best
        if fit != _REPEATED:
            run.advance(position, now)
            self.live[run] = self.live.pop(run)
            self._nothing_due_before = min(self._nothing_due_before, run.due_at)
        return run

    def expire(self, now: float) -> None:
        """Pause the runs that are overdue, and end those that have been so for long."""
        if now < self._nothing_due_before:
            return
        for run in [run for run in self.live if run.due_at <= now]:
            run.pause()
            if run.due_at <= now:
                self.remove(run)
        self._nothing_due_before = min((run.due_at for run in self.live), default=math.inf)

    def rekey(self, run: Run, key: Hashable) -> None:
        self._unlist(run)
        run.key = key
        self._by_key.setdefault(key, []).append(run)

    def stop(self, run: Run) -> None:
        """End a run whose reader did not go on."""
        run.count_as_stopped()
        self.remove(run)

    def remove(self, run: Run) -> None:
        del self.live[run]
        self._unlist(run)

    def _unlist(self, run: Run) -> None:
        self._by_key[run.key].remove(run)
        if not self._by_key[run.key]:
            del self._by_key[run.key]
