"""Array files give a valid array, or are refused in a sentence."""

from hypothesis import strategies as st

import sppda
from sppda import InputError
from sppda.arrays.formats.writing import FORMATS
from tests.common.arrays.helpers import is_pda, paper, pdas
from tests.parsers.fuzzing import assert_is_clear, fuzzed, spoiled_text

ARRAYS = [
    paper("example3-p1"),
    sppda.SPPDA(paper("example1-q"), (3, 2), 3),
    sppda.UnevenSPPDA([[0, 0, 1], [0, 0, 2], [1, 2, 0]], (2, 1), [[2], 0]),
]
TEXTS = [
    *(sppda.format_array(array, format=format) for array in ARRAYS for format in FORMATS),
    'sep=;\nMy array;user 1;user 2\nW1;"*";1\nW2;1,0;*\n',
    "| * | 1 |\n|---|---|\n| 1 | * |\n",
    "[* 1;\n 1 *]\n",
    '```json\n[["*", 1], [1.0, null]]\n```',
    "\\left[\\begin{array}{c|*{1}{c}}\\star & \\textcolor{red}{1} \\\\[2pt] % a\n"
    "1 & $\\ast$\\end{array}",
]
WORDS = ["\\\\", "\\begin{array}", "\\end{array}", "\\multicolumn{2}{c}{1}", "```", "\u2605", "x"]


def test_the_samples_are_valid_before_they_are_spoiled():
    assert all(sppda.parse_array(text, uneven=True).packets for text in TEXTS)


@fuzzed(600, pdas(), st.sampled_from(list(FORMATS)))
def test_every_format_reads_back(array, format):
    assert sppda.parse_array(sppda.format_array(array, format=format)) == array


@fuzzed(
    4000,
    st.one_of(
        *[spoiled_text(st.sampled_from(TEXTS), WORDS) for _ in range(3)],
        st.text('*12 ,;\t\n&\\[]{}"x#', max_size=30),
    ),
    st.booleans(),
)
def test_any_text_is_a_valid_array_or_is_refused(text, uneven):
    try:
        array = sppda.parse_array(text, uneven=uneven)
    except InputError as error:
        return assert_is_clear(error)
    assert is_pda(array.cells, uneven)
    assert sppda.parse_array(sppda.format_array(array, format="json"), uneven=uneven) == array
    return None
