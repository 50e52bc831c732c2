from fractions import Fraction
from itertools import combinations
from math import prod

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sppda
from sppda import InputError, UnevenSPPDA
from sppda.arrays.network import as_shares, in_use
from sppda.arrays.planner.budget import Budget, UnevenBudget
from sppda.arrays.planner.components import Components
from sppda.arrays.planner.products import Products
from tests.common.arrays.helpers import SKEWED, is_pda, profiles, seeded
from tests.support import random_bytes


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("memory", "most", "t"), [("1/4", 256, 2), pytest.param("1/2", 3000, 4, marks=pytest.mark.slow)]
)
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


@pytest.mark.slow
@seeded(8)
@given(profiles(5, 5), SHARES, st.sampled_from([0, "1/10", "1/3"]), st.integers(1, 30), st.data())
def test_no_uneven_plan_is_worse_than_equal_helpers(profile, helper, private, most, data):
    equal = sppda.plan(profile, helper_memory=helper, private_memory=private, max_subfiles=most)
    assert checked_plan(profile, helper, private, most, pooled=True).rate <= equal.array.rate
    larger = [helper + (1 - helper) * data.draw(SHARES) for _ in profile]
    larger[profile.index(max(profile))] = helper
    assert checked_plan(profile, larger, private, most, pooled=False).rate <= equal.array.rate


@pytest.mark.parametrize("pooled", [False, True])
def test_components_are_built_within_the_memory_that_they_were_rated_at(pooled):
    profile, private = (5, 0, 3, 2, 1), Fraction(1, 8)
    budget = UnevenBudget(profile, as_shares("1/2,0,1/3,1/5,0", profile), private, 60, pooled)
    components = Components(budget, Products(Budget(profile, Fraction(0), private, 60)), [])
    for index in range(0, len(components.subfiles), len(components.subfiles) // 150):
        array = UnevenSPPDA(components.build(index)[0], profile)
        assert array.subfiles == components.subfiles[index]
        for n, helper in enumerate((1, 3, 4, 5)):
            (stars,) = {array.stars_by_user[user - 1] for user in array.users_of(helper)}
            assert stars == components.stars[n, index]
            assert stars - array.rows_by_helper[helper - 1] <= components.private[n, index]


def test_helpers_are_sized_from_one_average_and_not_from_a_list():
    with pytest.raises(InputError, match="one average"):
        checked_plan((2, 1), "1/2,1/4", 0, 9, pooled=True)
