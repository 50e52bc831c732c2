"""The limits as the manual states them. Tests take their figures from here, not from the code."""

import re

from tests.support import MIB, ROOT

_PAGE = (ROOT / "docs/topics/security.md").read_text()
_SECTION = _PAGE.partition("\n## Limits\n")[2].partition("\n## ")[0]
_UNITS = {"MiB": MIB, "minutes": 60}

ROWS = dict(re.findall(r"(?m)^\| (?!what \|)(.+?) \| (.+?) \|", _SECTION))


def limit(row):
    """The row's figure in bytes, seconds or pieces, or a list if it has several."""
    found = re.findall(r"(\d[\d,]*) ?(\w*)", ROWS[row])
    figures = [int(number.replace(",", "")) * _UNITS.get(unit, 1) for number, unit in found]
    return figures[0] if len(figures) == 1 else figures
