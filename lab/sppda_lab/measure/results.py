"""Measured points as a table, JSON and CSV."""

import csv
import dataclasses
import io
import textwrap
from collections.abc import Mapping, Sequence
from fractions import Fraction

from rich.console import Console

from sppda_lab.config.deployment import Deployment
from sppda_lab.config.links import NamedLink, describe
from sppda_lab.measure.meter import Link, Point
from sppda_lab.measure.workload_meter import WorkloadPoint
from sppda_lab.terminal.display import spell_size, table

HEADINGS = [
    "delivery",
    "Mp",
    "F",
    "theory",
    "payload",
    "written",
    "kernel",
    "repair",
    "helpers",
    "seconds",
    "placement",
    "whole bill",
    "repaid after",
]


def setting(deployment: Deployment, link: Link) -> str:
    profile = ",".join(map(str, deployment.array.profile))
    figures = describe(NamedLink(link.bits, link.round_trip, link.loss, link.queue))
    where = f"a sealed link, {figures}" if link.sealed else "loopback"
    return f"Profile {profile}, {deployment.transport} transport, over {where}."


def conditions(deployment: Deployment, points: Sequence[Point], link: Link) -> str:
    """One sentence that says what was measured, and how to read the table."""
    return (
        f"{setting(deployment, link)} Each user gets its "
        f"own file of {spell_size(points[0].file_bytes)}. Traffic is in files. The whole bill is "
        "placement and one delivery, as written. Placement is repaid after so many deliveries."
    )


def rows(points: Sequence[Point]) -> list[list[str]]:
    def in_files(point: Point, size: int | None, digits: int = 3) -> str:
        return "-" if size is None else f"{size / point.file_bytes:.{digits}f}"

    return [
        [
            point.delivery,
            str(Fraction(point.private_memory).limit_denominator(max(100, point.F))),
            str(point.F),
            f"{point.rate:.3f}",
            in_files(point, point.payload_bytes),
            in_files(point, point.link_bytes),
            in_files(point, point.kernel_bytes),
            in_files(point, point.repair_bytes),
            in_files(point, point.helper_bytes, 1),
            f"{point.seconds:.2f}",
            in_files(point, point.placement_bytes, 2),
            in_files(point, point.total_bytes, 2),
            "-" if point.repaid_after is None else f"{point.repaid_after:.1f}",
        ]
        for point in points
    ]


def print_tables(about: str, points: Sequence[Point], out: Console) -> None:
    """Two tables, so that each fits 80 columns."""
    out.print(f"\n{textwrap.fill(about, 79)}")
    for columns in (range(8), [0, 1, *range(8, len(HEADINGS))]):
        headings, *cells = ([row[n] for n in columns] for row in [HEADINGS, *rows(points)])
        out.print()
        out.print(table(headings, cells, numeric=range(1, len(headings))))


def as_json(
    deployment: Deployment, points: Sequence[Point] | Sequence[WorkloadPoint], link: Link
) -> dict[str, object]:
    return {
        "ok": True,
        "profile": list(deployment.array.profile),
        "transport": deployment.transport.value,
        "sealed": link.sealed,
        "link_rate": link.bits,
        "loss": link.loss,
        "delay": link.round_trip,
        "queue": link.queue,
        "limitation": link.limitation,
        "points": [dataclasses.asdict(point) for point in points],
    }


def as_csv(records: Sequence[Mapping[str, object]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]))
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue().encode()
