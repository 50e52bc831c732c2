"""Arrays from text, CSV, TSV, JSON or LaTeX. The content decides the format, not the name."""

import json
import os
import re
import unicodedata
from functools import lru_cache, partial
from typing import Literal, cast, overload

import numpy as np

from sppda.arrays.formats.splitting import Row, is_latex, split_latex, split_table
from sppda.arrays.formats.writing import JSON_FORMAT, JSON_VERSION, UNEVEN_VERSION
from sppda.arrays.limits import check_size
from sppda.arrays.pda import PDA, SPPDA, UnevenPDA, UnevenSPPDA, narrowed
from sppda.arrays.validity import check, check_stars, renumber
from sppda.errors import InputError
from sppda.textfile import read_text

_STAR = -1
_STARS = {*"*\u2605\u2606\u22c6\u2217\u204e\u2731\u2733\u2b50\u066d", "star"}
_STARS |= {r"\star", r"\ast", r"\bigstar", r"\*"}
_LABEL = re.compile(r"\+?([0-9]{1,18})(?:[.,]0{1,2})?")
_HELPER = re.compile(
    r"(?im)^[^\w\n]*[#%][^\w\n]*helper\W+(\d{1,9})"
    r"\W+has\W+(\d{1,9})\W+users?\W+and\W+holds\W+(\d{1,9})\W+rows?"
)


@overload
def load_array(path: str | os.PathLike[str], *, uneven: Literal[False] = False) -> PDA: ...
@overload
def load_array(path: str | os.PathLike[str], *, uneven: bool) -> UnevenPDA: ...
def load_array(path: str | os.PathLike[str], *, uneven: bool = False) -> UnevenPDA:
    """Read and check an array file, as `parse_array` does its text."""
    text = read_text(path)
    try:
        return parse_array(text, uneven=uneven)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@overload
def parse_array(text: str, *, uneven: Literal[False] = False) -> PDA: ...
@overload
def parse_array(text: str, *, uneven: bool) -> UnevenPDA: ...
def parse_array(text: str, *, uneven: bool = False) -> UnevenPDA:
    """Read and check an array. Labels are renumbered 1..S in their order.

    JSON that names a profile gives an `SPPDA`. With `uneven`, C1 may fail and helpers may differ;
    the result has the narrowest type that fits.
    """
    helpers = [tuple(map(int, found)) for found in _HELPER.findall(text)] if uneven else []
    text = re.sub(r"(?m)^[ \t]*(```|//|#).*", "", text)  # Markdown fences and comment lines.
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[\]"])', text):
        return _from_json(text, uneven)
    rows = split_latex(text) if is_latex(text) else split_table(text)
    array = _from_rows(_without_headings(rows), uneven)
    if not helpers:
        return array
    numbers, profile, held = zip(*helpers, strict=True)
    if numbers != tuple(range(1, len(numbers) + 1)):
        raise InputError("the comments must list the helpers in order, from helper 1.")
    return narrowed(UnevenSPPDA(array, profile, held))


@lru_cache(maxsize=1 << 16)
def _value(field: str) -> int | None:
    """A label, `_STAR`, or None for anything else."""
    if field.isascii() and field.isdigit() and len(field) < 19:
        return int(field)
    plain = unicodedata.normalize("NFKC", field).strip("\"'`=$\u2018\u2019\u201c\u201d\ufe0f ")
    if plain.lower() in _STARS:
        return _STAR
    label = _LABEL.fullmatch(plain)
    return int(label[1]) if label else None


def _without_headings(rows: list[Row]) -> list[Row]:
    """Drop titles and column names above the array, row names beside it, and empty columns."""
    width = sum(map(bool, rows[-1].fields)) if rows else 0
    start = next((n for n, row in enumerate(rows) if not _is_title(row, width)), len(rows))
    rows = rows[start:]
    used = sorted({n for row in rows for n, field in enumerate(row.fields) if field})
    if len(used) > 1:
        names = {field for row in rows for field in row.fields[used[0] : used[0] + 1]}
        if len(names) == len(rows) > 1 and all(map(_is_name, names)):
            del used[0]
    if used == list(range(max((len(row.fields) for row in rows), default=0))):
        return rows
    return [Row(row.line, [row.fields[n] for n in used if n < len(row.fields)]) for row in rows]


def _is_name(field: str) -> bool:
    return _value(field) is None and re.search(r"[^\W\d]", field) is not None


def _is_title(row: Row, width: int) -> bool:
    """Whether a line is words. A row with a typing slip is not: it must be reported."""
    values = [_value(field) for field in row.fields if field]
    cells = len(values) - values.count(None)
    if not cells:
        return True
    if _STAR in values and (len(values) == width or 2 * cells >= len(values)):
        return False
    if len(values) == width:
        return 2 * cells <= width and any(re.search(r"[^\W\d]{3}", field) for field in row.fields)
    return any(map(_is_name, row.fields))


def _from_rows(rows: list[Row], uneven: bool, unit: str = "line") -> UnevenPDA:
    if not rows or not rows[0].fields:
        raise InputError("no array found; write one row a line, of * and integers.")
    width = len(rows[0].fields)
    check_size("the array", width, len(rows))
    values = np.empty((len(rows), width), np.int64)
    for n, row in enumerate(rows):
        parsed = list(map(_value, row.fields))
        if None in parsed:
            column = parsed.index(None)
            field = row.fields[column]
            fault = f"{field[:30]!r} is neither" if field else "the cell is empty, so it is neither"
            raise InputError(
                f"{unit} {row.line}, column {column + 1}: {fault} a star (*) nor a whole number."
            )
        if len(parsed) != width:
            raise InputError(
                f"{unit} {row.line}, column {min(width, len(parsed)) + 1}: this row has "
                f"{len(parsed)} cells, but {unit} {rows[0].line} has {width}."
            )
        values[n] = cast("list[int]", parsed)
    if values.min() == 0 and np.count_nonzero(values == 0) > 1:
        # With no stars, a repeated label breaks C3. So these zeros are stars, as in `PDA.cells`.
        values[values == 0] = _STAR
    cells = renumber(values + 1)
    stars = np.count_nonzero(cells == 0, axis=0).tolist()
    if not uneven:
        check_stars(stars)
    if not np.array_equal(cells, np.where(values == _STAR, 0, values)):
        check(cells, names=np.union1d(values, [_STAR]))
    return PDA(cells) if min(stars) == max(stars) else UnevenPDA(cells)


def _from_json(text: str, uneven: bool) -> UnevenPDA:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: this is not JSON ({error.msg})."
        ) from None
    except (RecursionError, ValueError):
        raise InputError("this JSON is nested too deeply or holds an overlong number.") from None
    head = document if isinstance(document, dict) else {"cells": document}
    kind = (head.get("format", JSON_FORMAT), head.get("version", JSON_VERSION))
    marked = head.keys() & {"stars_by_user", "rows_by_helper"}
    versions = (JSON_VERSION, UNEVEN_VERSION) if marked else (JSON_VERSION,)
    if kind[0] != JSON_FORMAT or _value(str(kind[1])) not in versions:
        raise InputError(
            f"this is format {kind[0]!r}, version {kind[1]!r}, but this sppda reads "
            f"{JSON_FORMAT!r}, version {JSON_VERSION}, or {UNEVEN_VERSION} with "
            '"rows_by_helper" or "stars_by_user".'
        )
    grid = head.get("cells", head.get("array", head.get("rows")))
    if not isinstance(grid, list) or not all(isinstance(row, list | str) for row in grid):
        raise InputError('JSON must be a list of rows, or an object with one under "cells".')
    rows = [
        Row(n, row.split() if isinstance(row, str) else ["*" if c is None else str(c) for c in row])
        for n, row in enumerate(grid, 1)
    ]
    array = _from_rows(rows, uneven, "row")
    if head.get("profile") is None:
        return array
    profile = head["profile"]
    if isinstance(profile, list):
        profile = [_whole("profile", size) for size in profile]
    held = head.get("rows_by_helper")
    if uneven and (held is not None or not isinstance(array, PDA)):
        if isinstance(held, list):
            whole = partial(_whole, "rows_by_helper")
            held = [[*map(whole, one)] if isinstance(one, list) else whole(one) for one in held]
        return narrowed(UnevenSPPDA(array, profile, held))
    if held is not None:
        raise InputError(
            "its helpers differ, so it is an uneven array: use `array check --uneven` or "
            "load_array(uneven=True)."
        )
    return SPPDA(array, profile, None if head.get("Zh") is None else _whole("Zh", head["Zh"]))


def _whole(key: str, item: object) -> int:
    number = _value(str(item))
    if number is None or number == _STAR:
        raise InputError(f'"{key}" holds {item!r}, which is not a whole number.')
    return number
