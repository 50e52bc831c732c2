"""Arrays as text, CSV, TSV, JSON and LaTeX. `reading` loads every one of them back."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sppda.arrays.pda import PDA, SPPDA
from sppda.atomic import write_atomically
from sppda.errors import InputError

JSON_FORMAT = "sppda-array"
JSON_VERSION = 1
FORMATS = ("text", "csv", "tsv", "json", "latex")
_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".json": "json", ".tex": "latex"}


def format_array(array: PDA, *, format: str = "text") -> str:
    """The array as "text", "csv", "tsv", "json" or "latex"."""
    match format:
        case "text":
            return _lines(array, "*", " ", len(str(array.packets)))
        case "csv":
            return _lines(array, "*", ",")
        case "tsv":
            return _lines(array, "*", "\t")
        case "json":
            return _json(array)
        case "latex":
            return _latex(array)
    raise InputError(f"There is no array format {format!r}; choose from {', '.join(FORMATS)}.")


def save_array(array: PDA, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write the array atomically, by default in the format that the file's suffix names."""
    path = Path(path)
    check_destination(path)
    format = format or _SUFFIXES.get(path.suffix.lower(), "text")
    write_atomically(path, format_array(array, format=format).encode())


def check_destination(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")


def parameters(array: PDA) -> dict[str, int | float]:
    """The array's parameters under the paper's symbols."""
    result: dict[str, int | float] = {"K": array.users, "F": array.subfiles, "Z": array.stars}
    if isinstance(array, SPPDA):
        result["Zh"] = array.helper_rows
    return result | {"S": array.packets, "rate": float(array.rate)}


def draw(array: PDA) -> str:
    """The array for people: numbered rows and users, a bar between helpers, and their rows."""
    width = len(str(max(array.packets, array.users)))
    groups = [("", tuple(range(1, array.users + 1)), set[int]())]
    if isinstance(array, SPPDA):
        helpers = [helper for helper, size in enumerate(array.profile, 1) if size]
        groups = [(str(h), array.users_of(h), set(array.helper_cache(h))) for h in helpers]
        width = max(width, len(str(helpers[-1])))

    def line(name: object, blocks: list[list[object]]) -> str:
        texts = (" ".join(str(cell).rjust(width) for cell in block) for block in blocks)
        return f"{name!s:>7} | {' | '.join(texts)}".rstrip() + "\n"

    lines = [line("user", [list(users) for _, users, _ in groups])]
    lines.append(re.sub(r"[^|\n]", "-", lines[0]).replace("|", "+"))
    if isinstance(array, SPPDA):
        lines.insert(0, line("helper", [[name] * len(users) for name, users, _ in groups]))
    for row, cells in enumerate(array.cells.tolist(), 1):
        blocks = [
            ["H" if row in held else cells[user - 1] or "*" for user in users]
            for _, users, held in groups
        ]
        lines.append(line(row, blocks))
    return "".join(lines)


def _lines(array: PDA, star: str, separator: str, width: int = 0) -> str:
    return "".join(
        separator.join([str(cell or star).rjust(width) for cell in row.tolist()]) + "\n"
        for row in array.cells
    )


def _json(array: PDA) -> str:
    head: dict[str, object] = {"format": JSON_FORMAT, "version": JSON_VERSION, **parameters(array)}
    if isinstance(array, SPPDA):
        head["profile"] = array.profile
    fields = "".join(f'  "{key}": {json.dumps(value)},\n' for key, value in head.items())
    rows = ",\n".join(f"    [{row}]" for row in _lines(array, '"*"', ", ").splitlines())
    return f'{{\n{fields}  "cells": [\n{rows}\n  ]\n}}\n'


def _latex(array: PDA) -> str:
    groups = array.profile if isinstance(array, SPPDA) else (array.users,)
    layout = "|".join("c" * size for size in groups if size)
    body = " \\\\\n".join(_lines(array, r"\star", " & ").splitlines())
    return f"\\left[\\begin{{array}}{{{layout}}}\n{body}\n\\end{{array}}\\right]\n"


def spell_array(facts: Mapping[str, Any]) -> str:
    """`parameters`, or a server's status, in one line."""
    counts = " ".join(f"{key}={facts[key]}" for key in ("K", "F", "Z", "Zh", "S") if key in facts)
    return f"{counts}, rate {facts['rate']:.4g}"
