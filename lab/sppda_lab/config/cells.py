"""The rows and cells of a table, as people and spreadsheets write them."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache

from sppda_lab.config.units import size_of

SEPARATORS = ",;\t| "
_BLANKS = " \t\r\n\0\x1a\u00a0\u202f\u3000\u200b\ufeff"
_QUOTES = str.maketrans("\u201c\u201d\u201e", '"""')
_GROUPED = re.compile(
    r"[1-9]\d{0,2}([,.'\u2019 _\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?"
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MOMENT = re.compile(
    r"\[?(?:(?P<date>.*?)[T:, _]+(?:at )?)??(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?:Z|UTC|GMT|[A-Z]{1,4}T)?"
    r"\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?\]?",
    re.IGNORECASE,
)
_SECONDS = re.compile(r"(.*\d:[0-5]\d:)(\d\d(?:\.\d+)?)(Z?| ?[-+]\d\d:?\d\d)")
_LONGEST_MOMENT = 64
_LATEST = 10**11
"""A larger number of seconds must be milliseconds, or finer."""

Moment = tuple[float | None, float | None]
"""Seconds if the date has its day first, and if its month. Mostly they are the same."""


def cells_of(line: str, separator: str) -> list[str]:
    line = line.strip(_BLANKS if separator == " " else "\r\n\0\x1a")
    if not line.isascii() and f"{separator}\u201c" in separator + line:
        line = line.translate(_QUOTES)
    if '"' in line or separator == " ":
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    cells = [cell.strip(_BLANKS) for cell in cells]
    return cells[1:-1] if separator == "|" and len(cells) > 2 and not cells[0] else cells


def is_remark(cells: Sequence[str]) -> bool:
    """A blank row, a comment, a code fence, or the rule below a table's header."""
    return not "".join(cells).strip("-=:+") or cells[0].startswith(("#", "```"))


def word_of(heading: str) -> str:
    """Its letters, those in brackets included: "Size (MB)" is "sizemb"."""
    return re.sub(r"[^a-z]", "", heading.lower())


def header_of(cells: Sequence[str], words: Mapping[str, Collection[str]]) -> dict[str, int]:
    """The column of each field that a row names."""
    named = [*map(word_of, cells)]
    found = {
        field: [named.index(one) for one in own if one in named] for field, own in words.items()
    }
    return {field: columns[0] for field, columns in found.items() if columns}


def number_of(text: str, *, decimal_comma: bool = False) -> float | None:
    """1,234 is a thousand and more, and 1.234 is not, unless commas mark the decimals."""
    text = text.removesuffix("%").strip(_BLANKS).lstrip("'")
    if (grouped := _GROUPED.fullmatch(text)) and (
        grouped[1] != ".,"[decimal_comma] or grouped[2] or text.count(grouped[1]) > 1
    ):
        text = text.replace(grouped[1], "")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    return number if 0 <= number < 1e300 else None


def bytes_of(text: str, separator: str = ",") -> int | None:
    """Bytes are whole, so 1.234 is a thousand and more too. Among commas, 1.000 is one."""
    if text.isdecimal() and len(text) < 17:
        return int(text)
    if text == "-":
        return 0
    thousands = re.fullmatch(r"\d+\.\d{3}", text) and (separator != "," or text[-3:] != "000")
    number = number_of(text, decimal_comma=bool(thousands))
    if number is None:
        number = size_of(re.sub(r",(?=\d{3}(?!\d))", "", text).replace(",", "."))
    return None if number is None or number >= 1e16 else round(number)


@lru_cache(maxsize=16)
def moment_of(text: str) -> Moment:
    if len(text) > _LONGEST_MOMENT:
        return None, None
    if ":" not in text or not (found := _SECONDS.fullmatch(text)):
        return _moment(text)
    # The lines of a log share their minutes, so each minute is read only once.
    (first, second), seconds = _moment(f"{found[1]}00{found[3]}"), float(found[2])
    return None if first is None else first + seconds, None if second is None else second + seconds


@lru_cache(maxsize=64)
def _moment(text: str) -> Moment:
    if ":" in text and (found := _MOMENT.fullmatch(text)):
        hours = int(found["h"])
        if half := found["half"]:
            hours = hours % 12 + 12 * (half[0] in "pP")
        seconds = 3600 * hours + 60 * int(found["m"]) + float((found["s"] or "0").replace(",", "."))
        if sign := found["sign"]:
            seconds -= int(sign + "1") * (3600 * int(found["zh"]) + 60 * int(found["zm"] or 0))
        first, second = _days(found["date"]) if found["date"] else (0.0, 0.0)
        return (
            None if first is None else first + seconds,
            None if second is None else second + seconds,
        )
    if (number := number_of(text, decimal_comma="." not in text)) is None:
        return _days(text)
    while number > _LATEST:
        number /= 1000
    return number, number


@lru_cache(maxsize=64)
def _days(text: str) -> Moment:
    words = re.findall(r"\d+|[a-z]+", text.lower())
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    numbers = [word for word in words if word.isdecimal() and len(word) <= 4]
    if len(months) == 1 and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return (_midnight(year, str(months[0]), day),) * 2
    if len(numbers) != 3:
        return None, None
    a, b, c = numbers
    return (_midnight(a, b, c),) * 2 if len(a) == 4 else (_midnight(c, b, a), _midnight(c, a, b))


def _midnight(year: str, month: str, day: str) -> float | None:
    try:
        return datetime(
            int(year) + 2000 * (len(year) == 2), int(month), int(day), tzinfo=UTC
        ).timestamp()
    except ValueError:
        return None
