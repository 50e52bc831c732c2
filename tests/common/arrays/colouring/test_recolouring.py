"""Recolouring, and the bounds that say how far it could go."""

from fractions import Fraction
from itertools import permutations
from random import Random

import numpy as np
from hypothesis import given

import sppda
from sppda.arrays.colouring import recolouring
from tests.common.arrays.helpers import EXAMPLE_4, SKEWED, is_pda, paper, pdas, seeded


def test_example_4_goes_from_18_packets_to_16_with_the_same_caches():
    before = sppda.SPPDA(paper("example4-q-permuted"), EXAMPLE_4)
    after = sppda.recolour(before)
    assert after.packets <= paper("example4-q-recoloured").packets == 16
    assert np.array_equal(after.cells == 0, before.cells == 0)
    assert (after.profile, after.helper_rows) == (EXAMPLE_4, 6)
    assert sppda.placement_bound(before) * before.subfiles == 15


@seeded(60)
@given(pdas())
def test_recolouring_keeps_the_stars_and_respects_the_bound(array):
    colouring = recolouring.Colouring(array.cells, Random(0))
    colouring.improve(20_000, 3)
    assert is_pda(colouring.cells())
    assert np.array_equal(colouring.cells() == 0, array.cells == 0)
    assert sppda.placement_bound(array) * array.subfiles <= colouring.packets <= array.packets


def test_recolouring_in_batches_still_gains(monkeypatch):
    monkeypatch.setattr(recolouring, "_BATCH_CELLS", 300)
    colouring = recolouring.Colouring(sppda.scheme_a(SKEWED, 2, 1).build().cells, Random(0))
    colouring.improve(50_000, 50)
    assert is_pda(colouring.cells())
    assert colouring.packets < 300


@seeded(40)
@given(pdas(5))
def test_the_placement_bound_is_the_best_over_all_orders_for_few_users(array):
    lacking = array.cells != 0
    best = max(np.cumprod(lacking[:, order], axis=1).sum() for order in permutations(range(5)))
    assert sppda.placement_bound(array) == Fraction(int(best), array.subfiles)


def test_the_bounds_meet_known_optima():
    man = {"helper_memory": 0, "private_memory": "1/3"}
    assert sppda.array_bound("1x6", **man) == sppda.man(6, 2).rate
    assert sppda.cut_set_bound("1x6", **man) == Fraction(2, 3)
    assert sppda.cut_set_bound("4", helper_memory="1/4", private_memory=0) == 3
    assert sppda.array_bound("3,2", helper_memory="1/2", private_memory="1/6") == Fraction(1, 2)
