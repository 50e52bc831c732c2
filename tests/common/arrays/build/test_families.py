from math import comb

import numpy as np
import pytest

import sppda
from sppda.arrays.planner.factors import FactorTable
from tests.common.arrays.helpers import counts, is_pda, paper


@pytest.mark.parametrize(("q", "m"), [(2, 1), (2, 3), (3, 2), (5, 1), (5, 2)])
def test_the_q_families_have_their_parameters(q, m):
    users, words = q * (m + 1), q**m
    expected = {
        sppda.construction_a(q, m): (users, words, words // q, (q - 1) * words),
        sppda.construction_b(q, m): (users, (q - 1) * words, (q - 1) ** 2 * words // q, words),
    }
    for z in range(1, q):
        rows = (q - 1) // (q - z) * words
        expected[sppda.cheng_jiang_yan_tang(q, m, z)] = (
            users,
            rows,
            rows * z // q,
            (q - z) * words,
        )
    for array, parameters in expected.items():
        assert counts(array) == parameters
        assert is_pda(array.cells)


def test_man_from_no_memory_to_full():
    assert sppda.man(3, 1) == paper("example3-p1")
    for t in range(7):
        array = sppda.man(6, t)
        assert counts(array) == (6, comb(6, t), comb(6, t) * t // 6, comb(6, t + 1))
        assert is_pda(array.cells)


def test_every_factor_matches_the_array_it_builds():
    factors = FactorTable((3, 2), 36).factors
    assert {factor.name.split("(")[0] for factor in factors} == {"MaN", "A", "B", "CJYT", "Subsets"}
    for factor in factors:
        array = factor.build()
        assert counts(array) == counts(factor)
        assert set(np.bincount(array.cells.ravel())[1:]) <= {factor.gain}


def test_grouping_trimming_and_stacking():
    array = sppda.man(4, 2)
    assert counts(sppda.group(array, 3)) == (12, 6, 3, 12)
    assert counts(sppda.trim(array, [4])) == (1, 6, 3, 3)
    assert counts(sppda.stack([array, sppda.man(4, 1)])) == (4, 10, 4, 10)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (sppda.man, (60, 30), "118,264,581,564,861,424 rows"),
        (sppda.man, (4000, 2000), r"e\+1202 rows"),
        (sppda.man, (10**12, 10**11), "1,000,000,000,000 users"),
        (sppda.man, (3, 4), "0 <= t <= K"),
        (sppda.construction_a, (2, 10**9), "users"),
        (sppda.construction_a, (1, 2), "q >= 2"),
        (sppda.construction_b, (9, 9), "rows"),
        (sppda.cheng_jiang_yan_tang, (3, 1, 3), "0 < z < q"),
        (sppda.subset_graph, (5, 2, 2, 3), "does not exist"),
        (sppda.group, (sppda.man(2, 1), 10**9), "users"),
        (sppda.trim, (sppda.man(2, 1), [1, 1]), "different columns"),
        (sppda.stack, ([sppda.man(2, 1), sppda.man(3, 1)],), "same number of columns"),
    ],
)
def test_impossible_and_oversized_requests_are_refused(build, arguments, message):
    with pytest.raises(sppda.InputError, match=message):
        build(*arguments)
