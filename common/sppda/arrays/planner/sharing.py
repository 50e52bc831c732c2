"""Memory sharing: which products to stack, and how many copies of each.

With no limit on F this is a linear programme with two constraints, total memory and private
memory, so three products suffice. Whole copies and the limit make it an integer one. For each of
a series of sizes we solve the linear programme over the products up to that size, and keep those
whose reduced cost is least. Then we round every single, pair and promising triple of them.
"""

from collections.abc import Iterator
from itertools import combinations
from math import lcm
from typing import NamedTuple

import numpy as np

from sppda.arrays.planner.budget import Budget, Counts, Reals
from sppda.arrays.planner.products import Products
from sppda.arrays.simplex import minimise

_POOL = 320
_TRIPLES_FROM = 14
_FEW_COPIES = (1, 2, 3, 5)
# Filling spare memory removes packets in proportion to the cells that it frees, less this waste.
TOP_UP_YIELD = 0.9
# Doubling F must buy at least this share of the rate.
SIZE_PENALTY = 0.001

Candidates = tuple[Counts, Counts]


class Mixes(NamedTuple):
    """Stacks that fit the budget, the most promising first. A row names up to three products."""

    products: Counts
    copies: Counts
    subfiles: Counts


def mixes(products: Products, budget: Budget) -> Mixes:
    by_size = list(shortlists(products, budget))
    pool = np.unique(np.concatenate([shortlist[: _POOL // len(by_size)] for shortlist in by_size]))
    pool = np.union1d(pool, np.flatnonzero(products.subfiles == 1))
    fitting = budget.spare_rows(products.subfiles, products.stars, products.shared) >= 0
    rated = [
        _rate(products, budget, *candidates)
        for candidates in (
            _padded([np.flatnonzero(fitting)], [1]),
            *_singles(products, budget, pool),
            *_pairs(products, budget, pool),
            *_triples(products, budget, by_size),
        )
    ]
    chosen, copies, subfiles, scores = map(np.concatenate, zip(*rated, strict=True))
    order = np.lexsort((subfiles, scores))
    return Mixes(chosen[order], copies[order], subfiles[order])


def _rate(
    products: Products, budget: Budget, chosen: Counts, copies: Counts
) -> tuple[Counts, Counts, Counts, Reals]:
    """Drop the candidates that do not fit, and score the rest by their expected rate."""
    subfiles = _total(products.subfiles, chosen, copies)
    sized = np.flatnonzero((subfiles > 0) & (subfiles <= budget.max_subfiles))
    chosen, copies, subfiles = chosen[:, sized], copies[:, sized], subfiles[sized]
    stars = _total(products.stars, chosen, copies)
    spare = budget.spare_rows(subfiles, stars, _total(products.shared, chosen, copies))
    freed = np.clip(spare / np.maximum(subfiles - stars, 1), 0, 1)
    packets = (products.packets[chosen] * copies).sum(axis=0)
    rates = packets * (1 - TOP_UP_YIELD * freed) / subfiles
    scores = (rates * (1 + SIZE_PENALTY * np.log2(subfiles))).round(7)
    fits = spare >= 0
    return chosen.T[fits], copies.T[fits], subfiles[fits], scores[fits]


def _total(values: Counts, chosen: Counts, copies: Counts) -> Counts:
    total: Counts = (values[chosen] * copies).sum(axis=0)
    return total


def _padded(chosen: list[Counts], copies: list[Counts | Reals | int]) -> Candidates:
    result = np.zeros((2, 3, len(chosen[0])), np.int64)
    for slot, (indices, counts) in enumerate(zip(chosen, copies, strict=True)):
        result[0, slot], result[1, slot] = indices, np.clip(counts, 0, 2**31)
    return result[0], result[1]


def _shares(products: Products) -> Reals:
    """The constraints' columns: 1, total memory and private memory."""
    counts = np.stack([products.subfiles, products.stars, products.stars - products.shared])
    shares: Reals = counts / products.subfiles
    return shares


def _ceilings(budget: Budget) -> Reals:
    total = min(1, budget.helper_memory + budget.private_memory)
    return np.array([1, total, budget.private_memory], float)


def shortlists(products: Products, budget: Budget) -> Iterator[Counts]:
    """For each size of the series, the products that suit the budget best."""
    shares, rates = _shares(products), products.packets / products.subfiles
    largest = budget.max_subfiles
    while largest:
        count = int(np.searchsorted(products.subfiles, largest, side="right"))
        costs = minimise(shares[:, :count], rates[:count], _ceilings(budget)).reduced
        # Among equals, a product near the budget needs the least help from others.
        distance = np.abs(shares[:, :count] - _ceilings(budget)[:, None]).sum(axis=0)
        yield np.argsort((costs + 1e-4 * distance).round(7), kind="stable")[:_POOL]
        largest //= 2


def rate_planes(products: Products, steps: int) -> Reals:
    """Rows (a, b, c) whose largest a + b * total + c * private memory estimates a plan's rate."""
    shares, rates = _shares(products), products.packets / products.subfiles
    by_rate = np.argsort(rates, kind="stable")
    firsts = np.unique((shares[1] + 1j * shares[2])[by_rate].round(9), return_index=True)[1]
    best = by_rate[firsts]  # the one that caches nothing sorts first
    grid = np.linspace(0, 1, steps + 1) ** 2
    ceilings = [np.array([1, total, total * part]) for total in grid[:-1] for part in grid[::3]]
    planes = [minimise(shares[:, best], rates[best], one).prices for one in ceilings]
    return np.unique(np.round(planes, 6), axis=0)


def _whole_rows(budget: Budget, subfiles: Counts) -> Counts:
    """Copies after which both memories are whole numbers of rows."""
    period = min(lcm(budget.helper_memory.denominator, budget.private_memory.denominator), 10**9)
    copies: Counts = period // np.gcd(period, subfiles)
    return copies


def _singles(products: Products, budget: Budget, pool: Counts) -> Iterator[Candidates]:
    """Repeating an array changes no share, but lets the ceilings be met in finer steps."""
    subfiles = products.subfiles[pool]
    yield _padded([pool], [_whole_rows(budget, subfiles)])
    yield _padded([pool], [budget.max_subfiles // subfiles])
    for copies in range(2, 33):
        yield _padded([pool], [copies])


def _pairs(products: Products, budget: Budget, pool: Counts) -> Iterator[Candidates]:
    """One product that is over a ceiling, with just enough of one that is under it."""
    scale = int(_whole_rows(budget, np.ones(1, np.int64))[0])
    subfiles, stars = products.subfiles[pool], products.stars[pool]
    _, total, private = np.rint(_ceilings(budget) * scale).astype(np.int64)
    for slack in (
        total * subfiles - scale * stars,
        private * subfiles - scale * (stars - products.shared[pool]),
    ):
        over, under = np.nonzero((slack < 0)[:, None] & (slack > 0))
        pair = [pool[over], pool[under]]
        debt, credit = -slack[over], slack[under]
        ratio = debt / credit
        divisor = np.gcd(debt, credit)
        exact = np.minimum([credit // divisor, debt // divisor], budget.max_subfiles + 1)
        yield _padded(pair, list(exact))
        rows = exact[0] * subfiles[over] + exact[1] * subfiles[under]
        yield _padded(pair, list(exact * _whole_rows(budget, rows)))
        most = np.floor(budget.max_subfiles / (subfiles[over] + ratio * subfiles[under]))
        yield _padded(
            pair, [most, (budget.max_subfiles - most * subfiles[over]) // subfiles[under]]
        )
        for copies in (most, most - 1, *_FEW_COPIES):
            yield _padded(pair, [copies, np.ceil(copies * ratio - 1e-9)])
        for few in _FEW_COPIES:
            room = (budget.max_subfiles - few * subfiles[under]) // subfiles[over]
            yield _padded(pair, [np.minimum(room, np.floor(few / ratio + 1e-9)), few])


def _triples(products: Products, budget: Budget, by_size: list[Counts]) -> Iterator[Candidates]:
    """Three products whose shares enclose the budget, in every rounding of their weights."""
    found = {t for top in by_size for t in combinations(sorted(top[:_TRIPLES_FROM].tolist()), 3)}
    chosen = np.array(sorted(found), np.int64).reshape(-1, 3)
    corners = _shares(products)[:, chosen].transpose(1, 0, 2)
    proper = np.abs(np.linalg.det(corners)) > 1e-9
    weights = np.linalg.solve(corners[proper], _ceilings(budget))
    inside = (weights > 1e-9).all(axis=1)
    chosen = chosen[proper][inside].T
    per_row = weights[inside].T / products.subfiles[chosen]
    sizes = [budget.max_subfiles * share for share in (1, 0.97, 0.94, 0.9, 0.8, 0.7, 0.5, 0.25)]
    sizes += [few / scarce for few in _FEW_COPIES for scarce in per_row]
    for size in sizes:
        fewer = np.floor(per_row * size + 1e-6)
        for extra in np.ndindex(2, 2, 2):
            yield _padded(list(chosen), list(fewer + np.array(extra)[:, None]))
