"""Guesses what the readers of one user daemon will ask for next.

Readers cannot be told apart. So a request advances the run that expected it, and any other
request may start a new run. Nothing tells a run that its reader has sought, changed rendition
or hung up: it pauses when it is overdue, and ends some time later.
"""

import math

from sppda_client.prediction.listed import ListedSegments
from sppda_client.prediction.numbered import NumberedNames
from sppda_client.prediction.playlists import Playlist, may_be_playlist
from sppda_client.prediction.ranges import ContiguousRanges
from sppda_client.prediction.runs import Prediction, Run, Runs
from sppda_client.prediction.segments import END, MOST_NAME_BYTES, Segment

__all__ = ["Prediction", "Predictor", "Run"]


class Predictor:
    def __init__(self) -> None:
        self._runs = Runs()
        self._listed = ListedSegments(self._runs)
        self._ranges = ContiguousRanges(self._runs)
        self._numbered = NumberedNames(self._runs)

    def learn(self, name: bytes, playlist: Playlist) -> None:
        """A reader has fetched this playlist. It replaces any older version, and runs carry on."""
        self._listed.learn(name, playlist)

    def observe(self, read: Segment, now: float) -> None:
        """A reader asks for this. A whole file, also as `bytes=0-`, comes as `Segment(name)`."""
        self._runs.expire(now)
        name, start, end = read
        if not 0 <= start < end or len(name) > MOST_NAME_BYTES or self._listed.observe(read, now):
            return
        if end < END:
            self._ranges.observe(read, now)
        # A player opens v0/index.m3u8 and v1/index.m3u8 in a row, but is not going through them.
        elif start == 0 and not may_be_playlist(name, b""):
            self._numbered.observe(name, now)

    def runs(self, now: float) -> list[Run]:
        """The live runs that predict something, paused or not, most recently advanced first."""
        self._runs.expire(now)
        return [run for run in reversed(self._runs.live) if run.predicts]

    @property
    def wake_at(self) -> float:
        """Until then, `runs` does not change by time alone."""
        live = self._runs.live
        if not any(run.predicts for run in live):
            return math.inf
        # A run that predicts nothing may still lower the chances of the others when it pauses.
        return min(run.due_at for run in live if run.hits >= run.chances.least_hits)
