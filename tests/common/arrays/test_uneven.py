import pickle
from fractions import Fraction
from itertools import combinations
from math import prod

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sppda
from sppda import InputError, UnevenSPPDA
from sppda.arrays.network import as_shares, in_use
from sppda.arrays.pda import narrowed
from sppda.arrays.planner.blocks import Blocks
from sppda.arrays.planner.budget import Budget, UnevenBudget
from sppda.arrays.planner.products import Products
from sppda.arrays.writing import FORMATS
from sppda.coding.layout import Layout
from sppda.wire.packing import pack_array, unpack_array
from tests.common.arrays.helpers import SKEWED, is_pda, profiles, seeded
from tests.common.coding.world import uneven_arrays
from tests.support import random_bytes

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
        (lambda: checked_plan((2, 1), "1/2,1/4", 0, 9, pooled=True), "one average"),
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


def checked_plan(profile, helper, private, most, pooled):
    memories = {"helper_memory": helper, "private_memory": private}
    plan = sppda.plan(profile, **memories, max_subfiles=most, size_helpers=pooled)
    shares = as_shares(helper, profile)
    for array in plan.tradeoff:
        assert array.profile == tuple(profile) and array.subfiles <= most
        assert array.private_memory <= Fraction(private)
        assert sum(array.helper_memories) <= sum(in_use(shares, profile))
        assert pooled or all(map(Fraction.__le__, array.helper_memories, shares))
    assert is_pda(plan.array.cells, uneven=True)
    assert sppda.array_bound(profile, **memories, size_helpers=pooled) <= plan.array.rate
    return plan.array


@pytest.mark.parametrize(("memory", "most", "t"), [("1/4", 256, 2), ("1/2", 3000, 4)])
def test_sized_helpers_reach_the_symmetric_polynomials_and_their_shares_plan_the_same(
    memory, most, t
):
    rows, packets = (sum(map(prod, combinations(SKEWED, n))) for n in (t, t + 1))
    array = checked_plan(SKEWED, memory, 0, most, pooled=True)
    assert array.rate <= Fraction(packets, rows)
    assert checked_plan(SKEWED, array.helper_memories, 0, most, pooled=False).rate <= array.rate
    files = [random_bytes(2 * array.subfiles, k) for k in range(24)]
    caches, sent = sppda.place(array, files), sppda.deliver(array, files, range(1, 25))
    assert sent.size == 2 * array.packets
    assert sppda.decode(sent, 11, caches.helper(2), caches.private(11)) == files[10]


SHARES = st.fractions(0, 1, max_denominator=8)


@seeded(8)
@given(profiles(5, 5), SHARES, st.sampled_from([0, "1/10", "1/3"]), st.integers(1, 30), st.data())
def test_no_uneven_plan_is_worse_than_equal_helpers(profile, helper, private, most, data):
    equal = sppda.plan(profile, helper_memory=helper, private_memory=private, max_subfiles=most)
    assert checked_plan(profile, helper, private, most, pooled=True).rate <= equal.array.rate
    larger = [helper + (1 - helper) * data.draw(SHARES) for _ in profile]
    larger[profile.index(max(profile))] = helper
    assert checked_plan(profile, larger, private, most, pooled=False).rate <= equal.array.rate


@pytest.mark.parametrize("pooled", [False, True])
def test_blocks_are_built_within_the_memory_that_they_were_rated_at(pooled):
    profile, private = (5, 0, 3, 2, 1), Fraction(1, 8)
    budget = UnevenBudget(profile, as_shares("1/2,0,1/3,1/5,0", profile), private, 60, pooled)
    blocks = Blocks(budget, Products(Budget(profile, Fraction(0), private, 60)), [])
    for index in range(0, len(blocks.subfiles), len(blocks.subfiles) // 150):
        array = UnevenSPPDA(blocks.build(index)[0], profile)
        assert array.subfiles == blocks.subfiles[index]
        for n, helper in enumerate((1, 3, 4, 5)):
            (stars,) = {array.stars_by_user[user - 1] for user in array.users_of(helper)}
            assert stars == blocks.stars[n, index]
            assert stars - array.rows_by_helper[helper - 1] <= blocks.private[n, index]
