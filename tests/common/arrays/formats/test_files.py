import codecs
import re

import numpy as np
import pytest

import sppda
from sppda import InputError
from sppda.arrays.formats import splitting, table
from sppda.textfile import read_text
from tests.caps import memory_cap
from tests.common.arrays.helpers import paper
from tests.support import MIB

TEXT = "* 1 2\n1 * 3\n2 3 *\n"
ARRAY = paper("example3-p1")


def test_the_suffix_chooses_the_format_and_json_keeps_the_helpers(tmp_path):
    array = sppda.SPPDA(paper("example1-q"), (3, 0, 2), 2)
    for name in ("q.json", "q.tex"):
        sppda.save_array(array, tmp_path / name)
    assert sppda.load_array(tmp_path / "q.json") == array
    assert "{ccc|cc}" in (tmp_path / "q.tex").read_text()


@pytest.mark.parametrize(
    "text",
    [
        "\n# a comment\n* 1 2  # another\n\n1 * 3\n2 3 *",
        "Example 3\n" + TEXT,
        "A (3, 3, 1, 3) PDA & its users\n" + TEXT,
        "3 x 3 array of users\n" + TEXT,
        'sep=;\nMy array;;\n"*";1;2\n;;\n1;*;3,0\n2;3;*\n',
        ",*,1,2,,\n,1,*,3,,\n,2,3,*,,\n",
        ",user 1,user 2,user 3\nW1,*,1,2\nW2,1,*,3\nW3,2,3,*\n",
        "*\t1 2\n1 *\t3\n2\t3\t*\n",
        "*\t1\t2\t\n1\t*\t3\t\n2\t3\t*\t\n",
        "\u2605 1 2\n1 \u22c6 3\n2\u00a03 \uff0a\n",
        "*,1.0,2.00\n1.0,*,3.0\n2,3.0,*\n",
        "* 0 1\n0 * 2\n1 2 *\n",
        "* 10 200\n10 * 99999999999\n200 99999999999 *\n",
        "0 1 2\n1 0 3\n2 3 0\n",
        "[* 1 2;\n 1 * 3;\n 2 3 *]\n",
        "| * | 1 | 2 |\n|---|---|---|\n| 1 | * | 3 |\n| 2 | 3 | * |\n",
        '[["*", 1, 2], [1, null, 3.0], ["2", 3, "*"]]',
        '```json\n{"version": "1", "cells": ["* 1 2", "1 * 3", "2 3 *"]}\n```',
        r"\star & 1 & 2 \\ 1 & \star & 3 \\ 2 & 3 & \star",
        "\\star & 1 & 2\n1 & \\star & 3\n2 & 3 & \\star\n",
        "\\begin{equation}\\mathbf{P}_1=\\left[\\begin{array}{c|*{2}{c}}\n"
        "\\star &1 &2 \\\\[2pt] % first\n\\hline\n\\textcolor{red}{1} & $\\ast$ & 3\\\\\\hline\n"
        "2 & \\mathbf{3} & *\\\\\n\\end{array}\\right].\\end{equation}",
    ],
)
def test_arrays_load_as_people_write_them(text):
    assert sppda.parse_array(text) == ARRAY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no array found"),
        ("* 1 2\n\n1 * 3 4\n", "line 3, column 4: this row has 4 cells, but line 1 has 3"),
        ("*,1,2\n1,,3\n", "line 2, column 2: the cell is empty"),
        ("\t1\t2\n1\t\t3\n2\t3\t\n", "line 1, column 1: the cell is empty"),
        ("* l 2\n1 * 3\n2 3 *\n", "line 1, column 2: 'l' is neither"),
        ("x x 1\n2 3 4\n", "line 1, column 1: 'x'"),
        ("* l\n2 3 4\n", "line 1, column 2: 'l'"),
        ("* 1\n1.5 *\n", "line 2, column 1: '1.5'"),
        ("* 1\n1.05 *\n", "line 2, column 1: '1.05'"),
        ("* 1\n-1 *\n", "line 2, column 1: '-1'"),
        ("* 70 70\n20 * 30\n40 50 *\n", "C3 fails: 70 is at row 1"),
        ("\\begin{bmatrix}\n* & 1\\\\\n1 & \\dots\\end{bmatrix}", "line 3, column 2"),
        ("\\begin{bmatrix}1\\end{bmatrix}\n \\begin{bmatrix}2", "line 2, column 2: a second"),
        ("[[1,\n2 x]]", "line 2, column 3: this is not JSON"),
        ("[[1, true]]", "row 1, column 2"),
        ('{"version": 2, "cells": [[1]]}', "version 2"),
        ('{"cells": [[1]], "profile": [1], "Zh": "many"}', "Zh"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_ambiguous_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        sppda.parse_array(text)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, mark, newline):
    text = "# \u2605\n" + TEXT
    (tmp_path / "a").write_bytes((mark + text.replace("\n", newline)).encode(encoding))
    assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a\ncaf\xe9", "line 2, column 4: byte 0xE9 is not UTF-8"),
        (codecs.BOM_UTF16_LE + b"a\0b", "is not UTF-16"),
        (b"PK\x03\x04", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
    ],
)
def test_other_bytes_are_refused(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a")


def test_a_small_file_needs_little_memory_and_a_large_one_is_read_whole(tmp_path):
    (tmp_path / "small").write_text(TEXT)
    with memory_cap(32 * MIB):
        assert read_text(tmp_path / "small") == TEXT
    (tmp_path / "large").write_text("x" * 2 * MIB)
    assert len(read_text(tmp_path / "large", 2 * MIB)) == 2 * MIB


def test_missing_files_and_folders_are_named(tmp_path):
    with pytest.raises(InputError, match="absent does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="there is no folder"):
        sppda.save_array(ARRAY, tmp_path / "absent" / "a.txt")


@pytest.mark.parametrize("format", ["text", "csv", "tsv", "json", "latex"])
def test_a_file_of_many_pieces_is_read_in_bulk_and_a_slip_is_placed(monkeypatch, format):
    monkeypatch.setattr(splitting, "PIECE", 200)
    monkeypatch.setattr(table, "MOST_STEPS", 11_000 if format == "latex" else 800)
    monkeypatch.setattr(splitting, "_BEGIN_STEPS", 5000)
    text = "# MaN\n" + sppda.format_array(array := sppda.man(11, 5), format=format)
    assert sppda.parse_array(text) == array
    at = re.search(r"(?<!= )\b400\b", text).start()
    line = text.count("\n", 0, at) + 1
    row, column = np.argwhere(array.cells == 400)[0] + 1
    place = f"row {row}" if format == "json" else f"line {line}"
    with pytest.raises(InputError, match=f"{place}, column {column}: '4.5'"):
        sppda.parse_array(text[:at] + "4.5" + text[at + 3 :])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("* " * 600_000, "a row is longer than"),
        ("[[" + '"*",' * 100 + '"' + "*" * 1_200_000 + '"]]', "a row is longer than"),
        ("*\n" * 2000, "too many lines"),
        ("* * * *\n" * 500, "too many cells"),
        ("[" + '["*"],' * 2000 + "[1]]", "too many cells"),
        ("* & * \\\\" * 1000, "too many cells"),
        ("a name,1\n" * 900, "too large for a file with comments, names"),
        ('{"profile": [' + "[]," * 5000 + '1], "cells": [[1]]}', "too large"),
        ("[[" + "9" * 5000 + "]]", "overlong number"),
        ("* " + "9" * 5000, "column 2"),
        ('{"cells": [[1]], "notes": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_limits_hold_before_the_work_is_done(monkeypatch, text, message):
    for name, value in (("MAX_CELLS", 1000), ("_MOST_BESIDE", 0), ("MOST_STEPS", 10_000)):
        monkeypatch.setattr(table, name, value)
    with pytest.raises(InputError, match=message):
        sppda.parse_array(text)


@pytest.mark.parametrize("text", ["#" * 200_000, "\\\\[" * 100_000], ids=lambda text: text[:3])
def test_long_runs_of_one_mark_hold_up_no_pattern(text):
    with pytest.raises(InputError):
        sppda.parse_array(text, uneven=True)
    assert sppda.parse_array(f"%{text}\n1", uneven=True).packets == 1
