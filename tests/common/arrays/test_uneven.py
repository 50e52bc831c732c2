import pickle
from fractions import Fraction

import pytest
from hypothesis import given

import sppda
from sppda import InputError, UnevenSPPDA
from sppda.arrays.formats.writing import FORMATS
from sppda.arrays.network import as_shares
from sppda.arrays.pda import narrowed
from sppda.coding.layout import Layout
from sppda.wire.packing import pack_array, unpack_array
from tests.common.arrays.helpers import seeded
from tests.common.coding.world import uneven_arrays

CELLS = [[0, 0, 1], [0, 0, 2], [1, 2, 0]]
ARRAY = UnevenSPPDA(CELLS, (2, 1))


def test_each_helper_holds_all_that_its_users_share_unless_told_otherwise():
    assert (ARRAY.stars_by_user, ARRAY.rows_by_helper) == ((2, 2, 1), (2, 1))
    assert (ARRAY.helper_memory, ARRAY.private_memory) == (Fraction(1, 2), 0)
    named = UnevenSPPDA(CELLS, (2, 1), [[2], 0])
    assert (named.helper_cache(1), named.private_cache(1), named.private_cache(3)) == (
        (2,),
        (1,),
        (3,),
    )
    assert named != ARRAY and pickle.loads(pickle.dumps(named)) == named
    assert Layout(named).scheme_id != Layout(UnevenSPPDA(CELLS, (2, 1), [1, 0])).scheme_id


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sppda.PDA(CELLS), "C1 fails.*--uneven.*UnevenSPPDA"),
        (lambda: sppda.SPPDA(ARRAY, (2, 1)), "C1 fails.*uneven"),
        (lambda: sppda.parse_array(sppda.format_array(ARRAY)), "C1 fails.*uneven=True"),
        (lambda: sppda.parse_array(sppda.format_array(ARRAY, format="json")), "C1 fails"),
        (lambda: sppda.UnevenPDA([[0, 1], [2, 1]]), "C3 fails"),
        (lambda: UnevenSPPDA(CELLS, (2, 1), [3, 1]), "D2 fails: helper 1 .* has 2"),
        (lambda: UnevenSPPDA(CELLS, (2, 1), [2, [1]]), "D2 fails: helper 2 .* row 1"),
        (lambda: UnevenSPPDA(CELLS, (2, 1), [2]), "each of the 2 helpers"),
        (lambda: UnevenSPPDA(CELLS, (2, 1), 1), "each of the 2 helpers"),
        (lambda: as_shares("1/2,1/4,0", (2, 1)), "lists 3 values, and the profile has 2"),
        (lambda: as_shares("0,5", (2, 1)), "one number or a list"),
        (lambda: as_shares({1: 0.5, 2: 0.1}, (2, 1)), "as a list"),
        (lambda: sppda.product(ARRAY, sppda.man(2, 1), "2x3"), "C1 fails"),
        (lambda: as_shares("1/2,lots", (2, 1)), "not 'lots'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    "shares",
    ["1/2,1/4,1/4", "50 %; 25 %; 25 %", "[0.5, 1/4 x 2]", "1 / 2 .25 25%,", [0.5, "1/4", 0.25]],
)
def test_a_list_of_memories_reads_as_people_type_it(shares):
    assert as_shares(shares, (1, 1, 1)) == (Fraction(1, 2), Fraction(1, 4), Fraction(1, 4))


@seeded(40)
@given(uneven_arrays())
def test_every_format_and_the_wire_keep_the_helpers(array):
    array, counted = narrowed(array), UnevenSPPDA(array, array.profile, array.rows_by_helper)
    shape, body = pack_array(array)
    assert unpack_array(*shape, body) == array
    for format in FORMATS:
        found = sppda.parse_array(sppda.format_array(array, format=format), uneven=True)
        assert found.cells.tolist() == array.cells.tolist()
        if format == "json" or not isinstance(array, sppda.SPPDA):
            assert found == (array if format == "json" else counted)
    assert sppda.recolour(array).helper_memories == array.helper_memories
