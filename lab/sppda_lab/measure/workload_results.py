"""A measured workload as a table."""

import textwrap
from collections.abc import Sequence

from rich.console import Console

from sppda_lab.config.deployment import Deployment
from sppda_lab.measure.meter import Link
from sppda_lab.measure.results import setting
from sppda_lab.measure.workload_meter import Folders, Players, WorkloadPoint
from sppda_lab.terminal.display import spell_size, table


def print_table(
    deployment: Deployment,
    workload: Folders | Players,
    points: Sequence[WorkloadPoint],
    link: Link,
    out: Console,
) -> None:
    if isinstance(workload, Folders):
        what, times = f"gets its own folder of {spell_size(workload.size)}", ["seconds"]
    else:
        what = (
            f"plays its own title ({workload.form}) of {workload.duration:g} s "
            f"at {workload.bitrate / 1e6:g} Mbit/s"
        )
        times = ["stalls", "stalled", "first byte"]
    about = (
        f"{setting(deployment, link)} Each user {what}. Traffic and placement are over theory, "
        "which is the coded rate times the most that one user read. Times are in seconds."
    )
    headings = ["delivery", "F", "written", "kernel", *times, "placement"]
    out.print(f"\n{textwrap.fill(about, 79)}\n")
    out.print(table(headings, map(_row, points), numeric=range(1, len(headings))))


def _row(point: WorkloadPoint) -> list[str]:
    def over_theory(size: int | None) -> str:
        return "-" if size is None or not point.theory_bytes else f"{size / point.theory_bytes:.2f}"

    times = (
        [f"{point.seconds:.2f}"]
        if point.stalls is None
        else [str(point.stalls), f"{point.stalled_seconds:.1f}", f"{point.first_byte_seconds:.2f}"]
    )
    traffic = map(over_theory, (point.link_bytes, point.kernel_bytes))
    return [point.delivery, str(point.F), *traffic, *times, over_theory(point.placement_bytes)]
