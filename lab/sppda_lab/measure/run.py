"""`sppda measure`: every run of a measurement, and the files that tell its result."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path

from rich.console import Console

from sppda import InputError, UnevenSPPDA
from sppda.atomic import write_atomically
from sppda_lab.config.deployment import Deployment
from sppda_lab.measure import results, workload_results
from sppda_lab.measure.experiment import Demands, Link, as_measured
from sppda_lab.measure.meter import OnRounds, Point, measure
from sppda_lab.measure.repeats import P, Repeated, repeat
from sppda_lab.measure.workload_meter import Folders, Players, WorkloadPoint, measure_workload
from sppda_lab.terminal.notes import note
from sppda_lab.terminal.provenance import Provenance, provenance


@dataclass(frozen=True)
class Outputs:
    csv: Path | None = None
    html: Path | None = None
    trace: Path | None = None
    round_log: Path | None = None
    plot: Path | None = None

    def __post_init__(self) -> None:
        """Fail now, and not after the measurement."""
        for path in filter(None, vars(self).values()):
            if path.is_dir() or not path.parent.is_dir():
                raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
        if self.html or self.plot:
            import_module("sppda_lab.measure.charts")


@dataclass(frozen=True)
class Measurement:
    """Each `of_` method measures, prints its tables, writes its files, and returns the JSON."""

    deployment: Deployment
    arrays: Sequence[UnevenSPPDA]
    scheme: Mapping[str, str]
    """The flags that chose the arrays."""
    link: Link
    demands: Demands
    seeds: Sequence[int]
    """One for each run. A run has daemons and files of its own, so none learns from another."""
    baselines: bool
    _rounds: results.RoundLines = field(default_factory=results.RoundLines, init=False)

    def of_files(self, size: int, outputs: Outputs, out: Console) -> dict[str, object]:
        def run(seed: int) -> list[Point]:
            return measure(
                *(self.deployment, self.arrays, size, self.link),
                baselines=self.baselines,
                demands=self.demands,
                seed=seed,
                on_rounds=self._begin(seed, outputs),
            )

        points, asked = repeat(run, self.seeds), {"workload": "files", "size": size}
        together = self.demands.are_together(self.deployment.array.users)
        measured = as_measured(self.deployment, together=together)
        made = self._made(asked, measured)
        about = results.conditions(self._setting, size, self.demands, measured.server.window)
        results.print_tables(about, points, out)
        result = self._write(points, asked, made, outputs)
        if outputs.html:
            from sppda_lab.measure.charts import measurement_chart, page

            figure, cells = measurement_chart(points), [results.HEADINGS, *results.rows(points)]
            report = page("sppda measurement", [about, self.link.limitation], figure, cells, made)
            write_atomically(outputs.html, report)
        if outputs.plot:
            from sppda_lab.measure.charts import measurement_chart
            from sppda_lab.terminal.plots import save

            save(measurement_chart(points), outputs.plot, made)
        return result

    def of_workload(
        self, workload: Folders | Players, outputs: Outputs, out: Console
    ) -> dict[str, object]:
        def run(seed: int) -> list[WorkloadPoint]:
            return measure_workload(
                *(self.deployment, self.arrays, dataclasses.replace(workload, seed=seed)),
                self.link,
                baselines=self.baselines,
                trace=outputs.trace if seed == self.seeds[0] else None,
                demands=self.demands,
                on_rounds=self._begin(seed, outputs),
            )

        points = repeat(run, self.seeds)
        asked = {"workload": "folders" if isinstance(workload, Folders) else "players"}
        asked |= {key: value for key, value in vars(workload).items() if key != "seed"}
        workload_results.print_table(self._setting, workload, points, out)
        made = self._made(asked, as_measured(self.deployment, together=False))
        return self._write(points, asked, made, outputs)

    @property
    def _setting(self) -> str:
        return results.setting(self.deployment, self.link, self.demands, self.seeds)

    def _begin(self, seed: int, outputs: Outputs) -> OnRounds | None:
        if len(self.seeds) > 1:
            note(f"Run {self.seeds.index(seed) + 1} of {len(self.seeds)}, with seed {seed}:")
        return partial(self._rounds.add, seed) if outputs.round_log else None

    def _made(self, asked: Mapping[str, object], measured: Deployment) -> Provenance:
        settings = {
            "scheme": dict(self.scheme),
            **measured.settings,
            **asked,
            **self.link.settings,
            **self.demands.settings,
            "baselines": self.baselines,
            "repeats": len(self.seeds),
        }
        return provenance(self.seeds[0], settings)

    def _write(
        self,
        points: Sequence[Repeated[P]],
        asked: Mapping[str, object],
        made: Provenance,
        outputs: Outputs,
    ) -> dict[str, object]:
        """JSON and CSV come from the same records, so neither can lack a figure."""
        records = [point.record() for point in points]
        common = {
            **asked,
            "repeats": len(self.seeds),
            **results.common(self.deployment, self.link, made),
        }
        if outputs.csv:
            write_atomically(outputs.csv, results.as_csv(records, common))
        if outputs.round_log:
            write_atomically(outputs.round_log, b"".join(self._rounds.lines))
        return {**common, "points": records}
