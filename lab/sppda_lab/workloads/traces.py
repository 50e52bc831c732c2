"""A workload's requests, as a trace for `sppda replay`."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sppda.atomic import write_atomically


class Request(NamedTuple):
    time: float
    """By `time.monotonic`."""
    name: str
    size: int


def write_trace(path: Path, requests: Iterable[tuple[int, Request]]) -> None:
    """Each request comes with its user's number. The first is made at second 1.

    A replay deals visitors to users as they appear. So at second 0 all ask for an empty file, in
    the order of their numbers.
    """
    ordered = sorted(requests, key=lambda one: one[1].time)
    users = max((user for user, _ in ordered), default=0)
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["time", "user", "name", "size"])
    writer.writerows([0, f"user-{user}", "empty", 0] for user in range(1, users + 1))
    for user, (time, name, size) in ordered:
        writer.writerow([f"{1 + time - ordered[0][1].time:.3f}", f"user-{user}", name, size])
    write_atomically(path, text.getvalue().encode())
