"""One point measured several times: its means, and their spread.

In JSON and CSV, a measured key such as `link_bytes` is the mean. Beside it, `link_bytes_stdev` is
the sample standard deviation and `link_bytes_runs` has the value of each run.
"""

import dataclasses
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from sppda_lab.measure.meter import Point
from sppda_lab.measure.workload_meter import WorkloadPoint

P = TypeVar("P", Point, WorkloadPoint)
Figure = Callable[[P], float | None]

_OF_THE_SCHEME = ("delivery", "helper_memory", "private_memory", "K", "F", "Z", "Zh", "S", "rate")
"""These fields are not measured, so they have no spread."""


@dataclass(frozen=True)
class Repeated(Generic[P]):
    runs: Sequence[P]

    @property
    def mean(self) -> P:
        means: dict[str, Any] = {}
        for key, values in self._values().items():
            if len(set(values)) > 1:
                mean = _mean(values)
                means[key] = round(mean) if mean is not None and key.endswith("_bytes") else mean
        return dataclasses.replace(self.runs[0], **means)

    def stdev(self, figure: Figure[P]) -> float | None:
        return _stdev([figure(run) for run in self.runs])

    def record(self) -> dict[str, object]:
        """For JSON and CSV alike. A single run has only the point's own fields."""
        record = dataclasses.asdict(self.mean)
        for key, values in self._values().items():
            if len(values) > 1 and key not in _OF_THE_SCHEME:
                record |= {f"{key}_stdev": _stdev(values), f"{key}_runs": values}
        return record

    def rows(self, labels: list[str], columns: Sequence[tuple[Figure[P], int]]) -> list[list[str]]:
        """A table's row of means, and one of their spread. Each column has its decimal places."""
        means, spreads = [*labels], [""] * len(labels)
        for figure, digits in columns:
            values = [figure(run) for run in self.runs]
            mean, stdev = _mean(values), _stdev(values)
            means.append("-" if mean is None else f"{mean:.{digits}f}")
            spreads.append("" if stdev is None else f"±{stdev:.{digits}f}")
        return [means, spreads] if len(self.runs) > 1 else [means]

    def _values(self) -> dict[str, list[Any]]:
        keys = (one.name for one in dataclasses.fields(self.runs[0]))
        return {key: [getattr(run, key) for run in self.runs] for key in keys}


def repeat(measure: Callable[[int], Sequence[P]], seeds: Sequence[int]) -> list[Repeated[P]]:
    """`measure` is given each seed, and returns the same points in the same order."""
    return [Repeated(runs) for runs in zip(*map(measure, seeds), strict=True)]


def _mean(values: Sequence[Any]) -> float | None:
    """A figure that one run lacks has none."""
    return None if None in values else statistics.fmean(values)


def _stdev(values: Sequence[Any]) -> float | None:
    return None if None in values or len(values) < 2 else float(statistics.stdev(values))
