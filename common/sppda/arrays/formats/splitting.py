"""Cutting a typed table or a LaTeX matrix into rows of fields. `reading` gives them meaning."""

import re
from typing import NamedTuple

from sppda.errors import InputError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_COMMENT = re.compile(r'(?:"?#|%|//).*')
_RULE = re.compile(r"[\s,;\"'|+=:_`-]*")
_BEGIN = re.compile(
    r"\\begin\{(?:[pbBvV]?(?:small)?matrix\*?|(?:array|tabular)\}\s*(?:\[\w\])?"
    r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"
)
_DECORATION = re.compile(
    r"\\(?:cline|cmidrule|color|textcolor|cellcolor|rowcolor)\{[^{}]*\}"
    r"|\\(?:hline|hdashline|toprule|midrule|bottomrule|mathbf|textbf|boldsymbol|bm|bf|text"
    r"|mathrm|boxed|underline|q?quad)(?![A-Za-z])|\\[,;!: ]|[{}$~]"
)


class Row(NamedTuple):
    line: int
    fields: list[str]


def split_table(text: str) -> list[Row]:
    """Split at semicolons, commas, tabs or spaces. An empty field between delimiters is kept."""
    rows = []
    for number, raw in enumerate(text.translate(_INVISIBLE).split("\n"), 1):
        line = _COMMENT.sub("", raw)
        if _RULE.fullmatch(line):
            continue
        line = re.sub(r"[|\[\]]", " ", line)
        inside = line.strip().rstrip(";,")
        delimiter = next((mark for mark in ";,\t" if mark in inside), None)
        fields = [field.strip().strip('"') for field in line.rstrip().split(delimiter)]
        if delimiter is None:
            fields = [field.rstrip(";,") for field in fields]
        elif delimiter == "\t" and not re.search(r"[^\W\d]", line):
            # Typed rather than exported: tabs and spaces may be mixed.
            fields = [part for field in fields for part in field.split() or [""]]
        rows.append(Row(number, fields + [""] * (delimiter == "\t" and raw.endswith("\t"))))
    return rows


def is_latex(text: str) -> bool:
    bare = _COMMENT.sub("", text)
    return bool(_BEGIN.search(bare) or re.search(r"\\\\\s*$|&\s*(\\|[*\d$])", bare, re.MULTILINE))


def split_latex(text: str) -> list[Row]:
    """Split the one matrix in `text`, or the bare body of one, at `\\\\` and `&`."""
    text = re.sub(r"%.*", "", text.translate(_INVISIBLE))
    matrices = list(_BEGIN.finditer(text))
    lines = [text.count("\n", 0, matrix.end()) + 1 for matrix in matrices[:2]]
    if len(matrices) > 1:
        column = matrices[1].start() - text.rfind("\n", 0, matrices[1].start())
        raise InputError(
            f"line {lines[1]}, column {column}: a second matrix starts here; keep one to a file."
        )
    body = text[matrices[0].end() :].split("\\end{")[0] if matrices else text
    line = lines[0] if matrices else 1
    rows = []
    body = re.sub(r"(?<=\\\\)\[[^\]\n]*\]", "", body)
    for source in re.split(r"\\\\|\\cr\b|\\tabularnewline" if "\\\\" in body else r"(?=\n)", body):
        plain = _DECORATION.sub(" ", source)
        if plain.strip():
            leading = plain[: len(plain) - len(plain.lstrip())].count("\n")
            rows.append(Row(line + leading, [field.strip() for field in plain.split("&")]))
        line += source.count("\n")
    return rows
