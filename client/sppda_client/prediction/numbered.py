"""Follows readers that go through numbered names, such as s998.ts, s999.ts and s1000.ts.

Any one number in a name may be the one that counts, also in a folder's name. The text before
and after that number is the name's pattern.
"""

import re

from sppda_client.prediction.chances import Kind
from sppda_client.prediction.guessed import Histories, History, Progression, candidates
from sppda_client.prediction.runs import Runs
from sppda_client.prediction.segments import Segment

# Only the last few numbers are tried, since a name that holds a digest has dozens.
_MOST_NUMBERS = 6
# The digit in an extension such as .mp4 or .m4s never counts, and trying it would take time.
_NUMBER = re.compile(rb"[0-9](?<!\.m[0-9])(?<!\.mp[0-9])[0-9]*")

Pattern = tuple[bytes, bytes]


class _Names(Progression):
    def __init__(self, pattern: Pattern, digits: bytes, step: int, history: History) -> None:
        super().__init__(int(digits), step, history, previous=int(digits) - step)
        # Numbers only grow, so this width is right whether or not they are padded with zeros.
        self._pattern, self._width = pattern, len(digits)

    def segment(self, position: int) -> Segment:
        before, after = self._pattern
        number = self.origin + position * self.step
        return Segment(b"%b%0*d%b" % (before, self._width, number, after))


class NumberedNames:
    def __init__(self, runs: Runs) -> None:
        self._runs, self._histories = runs, Histories()

    def observe(self, name: bytes, now: float) -> None:
        runs, numbers = self._runs, []
        for match in [*_NUMBER.finditer(name)][: -_MOST_NUMBERS - 1 : -1]:
            pattern, number = (name[: match.start()], name[match.end() :]), int(match[0])
            if runs.of(pattern) and (run := runs.follow(candidates(runs, pattern, number), now)):
                assert isinstance(run.series, _Names)
                run.series.note_hit(number)
                return
            numbers.append((pattern, number, match[0]))
        # The last number that follows an earlier one starts a run. That may be the wrong number,
        # as when sound follows picture, so the others are remembered all the same.
        has_started = False
        for pattern, number, digits in numbers:
            history = None if has_started else self._histories.get(pattern)
            if history and (step := _step(history, number, now)):
                series = _Names(pattern, digits, step, history)
                runs.start(pattern, series, 0, Kind.NUMBERED, 1 if step == 1 else 2, now)
                has_started = True
            else:
                self._histories.add(pattern, number, now)


def _step(history: History, number: int, now: float) -> int | None:
    """A step of one needs two numbers in a row, and any other step needs three."""
    if history.has_just_seen(number - 1, 1, now):
        return 1
    second = history.latest()
    step = number - second
    first = second - step
    if step > 1 and history.has_just_seen(first, step, now) and history.misses_since(first) == 1:
        return step
    return None
