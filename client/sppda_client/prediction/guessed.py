"""Tells readers that go through numbers in order from those that only happen to.

Numbered names and contiguous ranges are both guessed from numbers. Where readers hop at random,
each number is sooner or later followed by the next. So a request continues an earlier one only
if few unexpected requests came between the two, compared with how many numbers there are.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterator

from sppda_client.prediction.runs import MOST_RUNS, Run, Runs
from sppda_client.prediction.segments import Series

# With this share of the numbers asked for in between, about one run in ten goes on by
# accident, which is well below the least chance. Two are allowed in any case, for short series.
_NUMBERS_PER_MISS, _LEAST_MISSES = 12, 2
# Until a run has this many hits, it must also keep its rhythm: at most twice as many misses
# may come before its next request as came before its last. That ends the runs of readers that
# take two or three numbers and then hop, before one of them lands on such a run.
_HITS_TO_BE_TRUSTED = 4
# The second request of a run comes within this time, even if segments are long.
_SECONDS_IN_A_ROW = 30.0
# Every reader that is starting needs a history for each number in its name.
_MOST_HISTORIES = 512


class History:
    """The numbers that no run expected, for one file or for one pattern of names."""

    __slots__ = ("_high", "_low", "_recent", "misses")

    def __init__(self, number: int) -> None:
        self.misses = 0
        self._low = self._high = number
        self._recent: dict[int, tuple[float, int]] = {}

    def add(self, number: int, now: float) -> None:
        recent = self._recent
        # Viewers who all start at the same number are one miss.
        self.misses += not recent or next(reversed(recent)) != number
        recent.pop(number, None)
        recent[number] = now, self.misses
        if len(recent) > MOST_RUNS:
            del recent[next(iter(recent))]
        self.cover(number)

    def cover(self, number: int) -> None:
        """Note that a number exists."""
        if number > self._high:
            self._high = number
        elif number < self._low:
            self._low = number

    def latest(self) -> int:
        return next(reversed(self._recent))

    def has_just_seen(self, number: int, step: int, now: float) -> bool:
        seen = self._recent.get(number)
        return (
            seen is not None
            and now - seen[0] <= _SECONDS_IN_A_ROW
            and self.few_since(seen[1], step)
        )

    def misses_since(self, number: int) -> int:
        """How many misses have come after a number that was just seen."""
        return self.misses - self._recent[number][1]

    def few_since(self, misses: int, step: int) -> bool:
        """Whether so few misses have come since that count that a hit would be no accident."""
        since = self.misses - misses
        return since <= _LEAST_MISSES or since * _NUMBERS_PER_MISS * step <= self._high - self._low


class Histories:
    """The histories that were added to most recently."""

    def __init__(self) -> None:
        self._histories: OrderedDict[Hashable, History] = OrderedDict()

    def get(self, key: Hashable) -> History | None:
        return self._histories.get(key)

    def add(self, key: Hashable, number: int, now: float) -> None:
        if history := self._histories.get(key):
            self._histories.move_to_end(key)
        else:
            history = self._histories[key] = History(number)
            if len(self._histories) > _MOST_HISTORIES:
                self._histories.popitem(last=False)
        history.add(number, now)


class Progression(Series):
    """A series whose number at each position is `origin + position * step`."""

    is_guessed = True

    def __init__(self, origin: int, step: int, history: History, previous: int) -> None:
        """`previous` is the number in the history that the origin has followed."""
        self.origin, self.step, self._history = origin, step, history
        self._misses_at_hit, self._misses_before_hit = (
            history.misses,
            history.misses_since(previous),
        )
        history.cover(origin)

    def note_hit(self, number: int) -> None:
        self._misses_before_hit = self._history.misses - self._misses_at_hit
        self._misses_at_hit = self._history.misses
        self._history.cover(number)

    def is_left_behind(self, hits: int) -> bool:
        """Whether so many misses have come that a further hit could well be an accident."""
        since = self._history.misses - self._misses_at_hit
        if since <= _LEAST_MISSES:
            return False
        if hits < _HITS_TO_BE_TRUSTED and since > _LEAST_MISSES + 2 * self._misses_before_hit:
            return True
        return not self._history.few_since(self._misses_at_hit, self.step)


def candidates(runs: Runs, key: Hashable, number: int) -> Iterator[tuple[Run, int]]:
    """The runs whose series hold a number, with its position. Those left behind are stopped."""
    for run in tuple(runs.of(key)):
        series = run.series
        assert isinstance(series, Progression)
        if series.is_left_behind(run.hits):
            runs.stop(run)
        elif (number - series.origin) % series.step == 0:
            yield run, (number - series.origin) // series.step
