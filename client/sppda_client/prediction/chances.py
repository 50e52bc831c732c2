"""Learns how likely a run is to go on, from its kind and from the hits that it has had so far."""

from enum import Enum
from typing import NamedTuple

# Runs with four hits or more are counted together.
_LONG = 4
# For each count of hits: how many outcomes the prior is worth, and about how many are
# remembered. Long runs need more of both, since their share is raised to a high power.
_PRIOR_WEIGHTS = (4, 4, 4, 4, 16)
_MEMORIES = (50, 50, 50, 50, 400)


class _Rules(NamedTuple):
    least_hits: int
    priors: tuple[float, ...]


class Kind(Enum):
    """A kind of run: the hits that it needs before it predicts, and its prior shares."""

    ONLY_RENDITION = _Rules(0, (0.9, 0.95, 0.97, 0.98, 0.99))
    # ffmpeg probes the first two segments of every rendition, and then plays one of them.
    ALTERNATIVE = _Rules(2, (0.5, 0.5, 0.9, 0.95, 0.99))
    RANGES = _Rules(1, (0.5, 0.6, 0.8, 0.9, 0.98))
    NUMBERED = _Rules(1, (0.5, 0.5, 0.75, 0.9, 0.98))


class Chances:
    """For one kind of run, the share that went on after each count of hits."""

    def __init__(self, kind: Kind) -> None:
        self.least_hits, self._priors = kind.value
        self._reached = [0.0] * (_LONG + 1)
        self._continued = [0.0] * (_LONG + 1)

    def share(self, hits: int) -> float:
        at = hits if hits < _LONG else _LONG
        weight = _PRIOR_WEIGHTS[at]
        return (self._continued[at] + weight * self._priors[at]) / (self._reached[at] + weight)

    def record(self, hits: int, *, continued: bool) -> None:
        """A run is counted only once it has gone on or is overdue."""
        at = hits if hits < _LONG else _LONG
        kept = 1 - 1 / _MEMORIES[at]
        self._reached[at] = self._reached[at] * kept + 1
        self._continued[at] = self._continued[at] * kept + continued

    def correct(self, hits: int) -> None:
        """A run that was counted as having stopped has gone on after all."""
        at = min(hits, _LONG)
        self._continued[at] = min(self._continued[at] + 1, self._reached[at])
