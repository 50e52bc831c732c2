"""A popularity file: CSV rows of name,weight, or an access log."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from sppda.errors import InputError
from sppda.wire.names import as_name, shown
from sppda_lab.config.cells import SEPARATORS, cells_of, header_of, is_remark, name_of, number_of
from sppda_lab.config.logs import Log
from sppda_lab.terminal.notes import note
from sppda_server.caching.forecast import FileWeights

_WORDS = {
    "name": ["name", "filename", "file", "path", "url", "uri"],
    "weight": ["weight", "popularity", "count", "requests", "hits", "downloads", "share"],
}
_MOST_TITLE_LINES = 10
_ONLY_FILES = "# Each name is one file."


def load_weights(path: Path) -> dict[bytes, float]:
    log = Log(path)
    weights = _from_log(log) if log.is_known else _from_table(log)
    if log.is_known or _ONLY_FILES in (line.strip() for line in log.head[:1]):
        weights = FileWeights(weights)  # the page /blog/ says nothing of the files below it
    for warning in log.warnings():
        note(warning)
    if not any(weights.values()):
        raise InputError(
            f"{path} gives no file a weight; write rows of name,weight, or give an access log."
        )
    return weights


def format_weights(weights: Mapping[bytes, float]) -> bytes:
    """Names are written as addresses, so that any name reads back as it is."""
    text = io.StringIO()
    text.write(f"{_ONLY_FILES}\n" * isinstance(weights, FileWeights))
    rows = ((f"/{quote(name)}", str(weight)) for name, weight in weights.items())
    csv.writer(text, lineterminator="\n").writerows([("name", "weight"), *rows])
    return text.getvalue().encode()


def _from_log(log: Log) -> dict[bytes, float]:
    """How many times over each file was sent."""
    sent: Counter[bytes] = Counter()
    sizes: dict[bytes, int] = {}
    for _, _, name, size in log:
        sent[name] += size
        sizes[name] = max(size, sizes.get(name, 1))
    return {name: sent[name] / size for name, size in sizes.items()}


def _from_table(log: Log) -> dict[bytes, float]:
    if any("\0" in line.strip("\0") for line in log.head):
        raise InputError(f"{log.path} is a binary file, not text.")
    separator = max(SEPARATORS, key=lambda one: _layout(log.head, one)[0])
    _, start, (name_at, weight_at), width = _layout(log.head, separator)
    rows = [(number, cells_of(line, separator)) for number, line in enumerate(log.lines(), 1)][
        start:
    ]
    texts = [cells[weight_at] for _, cells in rows if len(cells) > weight_at]
    comma = any(re.search(r"^0,|,(\d\d?|\d{4,})\D*$|\.\d{3}[.,]", text) for text in texts)
    weights: dict[bytes, float] = {}
    for number, cells in rows:
        name, text = ([*cells, *[""] * width][n] for n in (name_at, weight_at))
        weight = number_of(text, decimal_comma=comma)
        if (weight is None or cells[0].startswith("# ")) and is_remark(cells):
            continue
        if not name or any(cells[width:]) or (text and weight is None) or len(cells) < 2:
            row = shown(as_name(separator.join(cells)))[:80]
            hint = f"; a name with {separator!r} in it needs quotes" * any(cells[width:])
            raise InputError(
                f"{log.path}, line {number}: {row!r} is not a name and a weight of 0 or more{hint}."
            )
        weights[name_of(name)] = weights.get(name_of(name), 0) + (weight or 0)
    return weights


def _layout(head: Sequence[str], separator: str) -> tuple[int, int, tuple[int, int], int]:
    """How many rows fit, the lines before the data, the two columns, and the cells of a row."""
    rows = [cells_of(line, separator) for line in head]
    for start, cells in enumerate(rows[:_MOST_TITLE_LINES], 1):
        if len(columns := header_of(cells, _WORDS)) == 2:
            return len(head) + 1, start, (columns["name"], columns["weight"]), len(cells)
    fits = [
        len(cells) > 1 and number_of(cells[1]) is not None and not any(cells[2:]) for cells in rows
    ]
    start = fits.index(True) if any(fits[:_MOST_TITLE_LINES]) else 0
    # Only a header or titles come first. A row with a digit where its weight belongs is data.
    while start and re.search(r"\d", "".join(rows[start - 1][1:])) and separator != " ":
        start -= 1
    preferred = separator in ";\t"  # 0,5 may be a decimal
    return sum(fits) + preferred * any(fits), start, (0, 1), 2
