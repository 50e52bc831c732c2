"""Measured points as a table, JSON and CSV."""

import csv
import io
import json
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from rich.console import Console

from sppda_lab.config.deployment import Deployment
from sppda_lab.config.links import describe
from sppda_lab.measure.experiment import Demands, Link
from sppda_lab.measure.meter import Point
from sppda_lab.measure.repeats import Figure, Repeated
from sppda_lab.terminal.display import spell_size, table
from sppda_lab.terminal.provenance import Provenance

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


def setting(deployment: Deployment, link: Link, demands: Demands, seeds: Sequence[int]) -> str:
    profile = ",".join(map(str, deployment.array.profile))
    where = f"a link in network namespaces, {describe(link.shared)}" if link.sealed else "loopback"
    parts = [f"Profile {profile}, {deployment.transport} transport, over {where}."]
    if deployment.sizing is None:
        shares = list(map(str, deployment.array.helper_memories))
        held = shares[0] if len(set(shares)) == 1 else ", ".join(shares)
        parts.append(f"The helpers hold {held} of the library.")
    for node, own in link.own.items():
        parts.append(f"The own link of {node}: {describe(own, shared=False)}.")
    if demands.chosen:
        parts.append(f"Demands: {', '.join(f'{k}={n}' for k, n in demands.chosen.items())}.")
    if demands.starts:
        parts.append(f"Starts: {', '.join(f'{k}={t:g}s' for k, t in demands.starts.items())}.")
    if len(seeds) > 1:
        parts.append(
            f"Figures are means of {len(seeds)} runs with the seeds {seeds[0]} to {seeds[-1]}, "
            "with their standard deviations beneath."
        )
    return " ".join(parts)


def conditions(setting: str, size: int, demands: Demands, window: float | None) -> str:
    """What was measured, and how to read the table."""
    who = "Theory is for all users asking at once, each for" if demands.chosen else "Each user gets"
    waits = "the server's default window" if window is None else f"a window of {window:g} s"
    return (
        f"{setting} {who} its own file of {spell_size(size)}. Rounds have {waits}. Traffic is in "
        "files. The whole bill is placement and one delivery, as written. The last column counts "
        "the deliveries that repay placement."
    )


def rows(points: Sequence[Repeated[Point]]) -> list[list[str]]:
    def in_files(key: str) -> Figure[Point]:
        return lambda one: None if (size := getattr(one, key)) is None else size / one.file_bytes

    columns: list[tuple[Figure[Point], int]] = [
        *((in_files(f"{key}_bytes"), 3) for key in ("payload", "link", "kernel", "repair")),
        (in_files("helper_bytes"), 1),
        (lambda one: one.seconds, 2),
        (in_files("placement_bytes"), 2),
        (in_files("total_bytes"), 2),
        (lambda one: one.repaid_after, 1),
    ]
    found = []
    for point in points:
        mean = point.mean
        memory = Fraction(mean.private_memory).limit_denominator(max(100, round(mean.F)))
        found += point.rows([mean.delivery, str(memory), str(mean.F), f"{mean.rate:.3f}"], columns)
    return found


def print_tables(about: str, points: Sequence[Repeated[Point]], out: Console) -> None:
    """Two tables, so that each fits 80 columns."""
    out.print(f"\n{textwrap.fill(about, 79)}")
    for columns in (range(8), [0, 1, *range(8, len(HEADINGS))]):
        headings, *cells = ([row[n] for n in columns] for row in [HEADINGS, *rows(points)])
        out.print()
        out.print(table(headings, cells, numeric=range(1, len(headings))))


def common(deployment: Deployment, link: Link, made: Provenance) -> dict[str, object]:
    """What holds for all points. JSON has it once, and CSV in every row."""
    return {
        "ok": True,
        "profile": list(deployment.array.profile),
        "transport": deployment.transport.value,
        **link.settings,
        "limitation": link.limitation,
        **made,
    }


def as_csv(records: Sequence[Mapping[str, object]], common: Mapping[str, object]) -> bytes:
    """A cell that holds a list or a dictionary is JSON."""
    text = io.StringIO()
    writer = csv.DictWriter(text, [*records[0], *common])
    writer.writeheader()
    for record in records:
        writer.writerow(
            {
                key: json.dumps(value) if isinstance(value, list | dict) else value
                for key, value in {**record, **common}.items()
            }
        )
    return text.getvalue().encode()


class RoundLines:
    """The rounds of a whole measurement, each marked with its run and its point."""

    def __init__(self) -> None:
        self.lines: list[bytes] = []
        self._points = Counter[int]()

    def add(self, seed: int, delivery: str, rounds: list[dict[str, Any]]) -> None:
        marks = {"seed": seed, "point": self._points[seed], "delivery": delivery}
        self._points[seed] += 1
        self.lines += [f"{json.dumps(one | marks)}\n".encode() for one in rounds]
