"""Every array, figure and formula of the paper."""

import csv
from bisect import bisect
from fractions import Fraction
from itertools import accumulate, pairwise, permutations
from math import comb
from operator import or_

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sppda
from sppda.arrays.build import chains
from sppda.arrays.build.schemes import paper_schemes
from tests.common.arrays.helpers import (
    DATA,
    EXAMPLE_4,
    SKEWED,
    counts,
    is_pda,
    paper,
    pdas,
    profiles,
    seeded,
    shared_rows,
)
from tests.support import EXAMPLES

FIGURES = list(csv.DictReader((DATA / "figures.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    ("names", "profile", "helper_rows"),
    [
        ("example3-{}", (4, 2, 1), 2),
        ("example4-{}", EXAMPLE_4, 6),
        ("example4-{}-permuted", EXAMPLE_4, 6),
    ],
)
def test_the_product_gives_the_examples_cell_for_cell(names, profile, helper_rows):
    outer, inner, expected = (paper(names.format(part)) for part in ("p1", "p2", "q"))
    assert sppda.product(outer, inner, profile) == sppda.SPPDA(expected, profile, helper_rows)


def test_the_shipped_examples_are_the_papers():
    names = {"example1": "example1-q", "example3": "example3-q", "example4": "example4-q-permuted"}
    names |= {f"example{n}-p{p}": f"example{n}-p{p}" for n in (3, 4) for p in (1, 2)}
    for shipped, own in names.items():
        assert sppda.load_array(EXAMPLES / f"{shipped}.txt") == paper(own)


def test_xi_and_phi_of_example_3():
    assert sppda.xi(paper("example3-p1")) == (1, 1, 2)
    assert sppda.phi(paper("example3-p2")) == (1, 1, 2, 2)


@pytest.mark.parametrize("row", FIGURES, ids=lambda row: f"{row['profile']}-{row['t2']}")
def test_each_point_of_the_figures(row):
    profile, t2 = row["profile"], int(row["t2"])
    schemes = {"man": sppda.scheme_2(profile, 4, t2), "a": sppda.scheme_a(profile, 2, t2)}
    for name, scheme in schemes.items():
        for source in (scheme, scheme.build()):
            assert (source.subfiles, source.packets) == (
                int(row[f"F_{name}"]),
                int(row[f"S_{name}"]),
            )
            assert source.helper_memory == Fraction(1, 2)
            assert source.private_memory == Fraction(row["private_memory"])
    inner = sppda.man(max(schemes["a"].profile), t2)
    best = sppda.best_order(sppda.construction_a(2, 3), inner, profile)
    assert (best.array.packets, best.exact) == (int(row["S_a_best_order"]), True)


@pytest.mark.parametrize("profile", [(1,), (3, 2), (1, 0, 3, 2), (2, 3, 1, 1, 0, 2), (1,) * 9])
def test_closed_forms_match_the_built_arrays(profile):
    for scheme in paper_schemes(profile, max_subfiles=130):
        array = scheme.build()
        assert (*counts(array), array.helper_rows) == (*counts(scheme), scheme.helper_rows)


def test_a_scheme_too_large_to_build_still_has_its_numbers():
    scheme = sppda.scheme_1("10x6", 30)
    assert (scheme.rate, scheme.helper_rows) == (Fraction(30, 31), comb(50, 20))
    with pytest.raises(sppda.InputError, match="118,264,581,564,861,424 rows"):
        scheme.build()


def test_construction_a_costs_more_than_seven_sixths_once_users_have_caches():
    rates = [
        (sppda.scheme_a(SKEWED, 2, t).rate, sppda.scheme_2(SKEWED, 4, t).rate) for t in range(10)
    ]
    penalties = [round(float(a / man), 2) for a, man in rates]
    assert (penalties[0], min(penalties[1:]), max(penalties[1:])) == (1.16, 1.23, 1.28)


@st.composite
def factors(draw):
    profile = draw(profiles())
    return draw(pdas(len(profile), 5)), draw(pdas(max(profile), 5)), profile


@seeded(80)
@given(factors())
def test_theorem_2_holds_for_any_factors_and_profile(case):
    outer, inner, profile = case
    array = sppda.product(outer, inner, profile)
    sizes, phi = sorted(profile, reverse=True), (0, *sppda.phi(inner))
    assert is_pda(array.cells)
    assert array.packets == sum(phi[sizes[column - 1]] for column in sppda.xi(outer))
    assert shared_rows(array.cells, profile) >= array.helper_rows == outer.stars * inner.subfiles


def every_order(array):
    """For each order of the columns, the column from 1 in which each label first stands."""
    columns = [set(column) - {0} for column in array.cells.T.tolist()]
    orders = (pairwise(accumulate(order, or_, initial=set())) for order in permutations(columns))
    return {
        tuple(n for n, (before, after) in enumerate(seen, 1) for _ in after - before)
        for seen in orders
    }


def least_packets(outer, inner, profile):
    sizes = sorted(profile, reverse=True)
    phis = [[bisect(xi, size) for size in sizes] for xi in every_order(inner)]
    return min(sum(phi[column - 1] for column in xi) for xi in every_order(outer) for phi in phis)


@seeded(40)
@given(pdas(5, 8), pdas(5, 8), st.lists(st.integers(0, 5), min_size=5, max_size=5).filter(any))
def test_the_best_order_equals_brute_force(outer, inner, profile):
    best = sppda.best_order(outer, inner, profile)
    assert (best.array.packets, best.exact) == (least_packets(outer, inner, profile), True)
    ordered = sppda.trim(outer, best.outer_columns), sppda.trim(inner, best.inner_columns)
    assert sppda.product(*ordered, profile) == best.array


@seeded(25)
@given(pdas(5, 8), st.booleans())
def test_the_best_order_stays_exact_against_man_when_branching_gives_up(array, as_outer):
    pair = (array, sppda.man(5, 1)) if as_outer else (sppda.man(5, 1), array)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains, "_MAX_BRANCHES", 0)
        best = sppda.best_order(*pair, (5, 4, 3, 2, 1))
    assert (best.array.packets, best.exact) == (least_packets(*pair, (5, 4, 3, 2, 1)), True)


def test_a_wide_array_gets_a_better_order_labelled_heuristic():
    arguments = sppda.construction_a(6, 3), sppda.man(4, 1), "4x3,1x21"
    best = sppda.best_order(*arguments)
    assert not best.exact
    assert best.array.packets < sppda.product(*arguments).packets


def test_example_4_meets_e1_and_e2_only_after_permuting():
    p1, p2, p1_permuted, p2_permuted = (
        paper(f"example4-{name}") for name in ("p1", "p2", "p1-permuted", "p2-permuted")
    )
    assert sppda.equivalent(p1, p1_permuted)
    assert sppda.equivalent(p2, p2_permuted)
    assert not sppda.equivalent(p1, p2)
    assert [sppda.satisfies_e1(array) for array in (p1, p1_permuted)] == [False, True]
    assert [sppda.satisfies_e2(array, EXAMPLE_4) for array in (p2, p2_permuted)] == [False, True]
    assert sppda.best_order(p1, p2, EXAMPLE_4).array.packets == 18


@pytest.mark.parametrize(("profile", "message"), [((4, 2), "P1 needs"), ((5, 2, 1), "P2 needs")])
def test_factors_must_fit_the_profile(profile, message):
    with pytest.raises(sppda.InputError, match=message):
        sppda.product(paper("example3-p1"), paper("example3-p2"), profile)
