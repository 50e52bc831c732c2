"""Follows readers that ask for one file in contiguous, closed ranges."""

from sppda_client.prediction.chances import Kind
from sppda_client.prediction.guessed import Histories, History, Progression, candidates
from sppda_client.prediction.runs import Runs
from sppda_client.prediction.segments import END, Segment


class _Ranges(Progression):
    """Ranges of one length. The file's size is not known here, so they go on beyond its end."""

    def __init__(self, first: Segment, history: History) -> None:
        super().__init__(first.start, first.end - first.start, history, previous=first.start)
        self._name = first.name

    def segment(self, position: int) -> Segment | None:
        start = self.origin + position * self.step
        return Segment(self._name, start, start + self.step) if start + self.step < END else None


class ContiguousRanges:
    def __init__(self, runs: Runs) -> None:
        self._runs, self._ends = runs, Histories()

    def observe(self, read: Segment, now: float) -> None:
        name, start, end = read
        if run := self._runs.follow(candidates(self._runs, name, start), now):
            series = run.series
            assert isinstance(series, _Ranges)
            series.note_hit(end)
            if start == series.origin + run.position * series.step:
                series.step = end - start
                series.origin = start - run.position * series.step
        elif (history := self._ends.get(name)) and history.has_just_seen(start, end - start, now):
            self._runs.start(name, _Ranges(read, history), 0, Kind.RANGES, 1, now)
        else:
            self._ends.add(name, end, now)
