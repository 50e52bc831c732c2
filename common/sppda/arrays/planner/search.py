"""The planner's entry point. It finds the most promising stacks, and selects among them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Generic, Literal, TypeVar, overload

import numpy as np

from sppda.arrays import notebook
from sppda.arrays.build.schemes import Scheme, paper_schemes
from sppda.arrays.colouring.recolouring import as_effort
from sppda.arrays.limits import MAX_CELLS
from sppda.arrays.network import (
    ProfileLike,
    ShareLike,
    SharesLike,
    as_profile,
    as_share,
    as_shares,
    in_use,
)
from sppda.arrays.pda import SPPDA, UnevenSPPDA
from sppda.arrays.planner.budget import Budget, UnevenBudget
from sppda.arrays.planner.components import Components
from sppda.arrays.planner.products import Products
from sppda.arrays.planner.selection import Finished, Recipe, Selection
from sppda.arrays.planner.sharing import Mixes, mixes
from sppda.arrays.planner.uneven_sharing import stacks
from sppda.arrays.values import Seed, as_ceiling, as_flag, as_seed
from sppda.errors import InputError

if TYPE_CHECKING:
    import typing_extensions

    Array = typing_extensions.TypeVar("Array", bound=UnevenSPPDA, default=SPPDA, covariant=True)
else:
    Array = TypeVar("Array")

DEFAULT_MAX_SUBFILES = 4096
ONE_AVERAGE = (
    "Sizing the helpers would overrule what each is given; give one average, or only the list."
)

_RANKS_READ = 20_000
_PER_MAIN_PRODUCT = 3


@dataclass(frozen=True)
class Plan(Generic[Array]):
    """The planner's choice.

    `steps` say how `array` was made. `paper` is the best of the paper's schemes within the same
    limits. `tradeoff` lists checked arrays by rising F and falling rate, and ends with `array`.
    """

    array: Array
    steps: tuple[str, ...]
    paper: Scheme
    tradeoff: tuple[Array, ...]

    def _repr_html_(self) -> str:
        array, paper, ratio = self.array, self.paper, notebook.spell_ratio
        smaller = (f"{float(one.rate):.4g} at F={one.subfiles}" for one in self.tradeoff)
        facts = [
            ("rate", ratio(array.rate)),
            ("helper memory", ratio(array.helper_memory)),
            ("private memory", ratio(array.private_memory)),
            (
                "the paper's best single scheme",
                f"{ratio(paper.rate)} at F={paper.subfiles}: {paper.name}",
            ),
            ("rate against subfiles", ", ".join(smaller)),
            *((f"step {n}", step) for n, step in enumerate(self.steps[: notebook.MOST_ROWS], 1)),
        ]
        return notebook.facts("Plan", facts) + array._repr_html_()


@overload
def plan(
    profile: ProfileLike,
    *,
    helper_memory: ShareLike,
    private_memory: ShareLike,
    max_subfiles: int = ...,
    seed: int = ...,
    effort: int = ...,
    size_helpers: Literal[False] = ...,
) -> Plan[SPPDA]: ...
@overload
def plan(
    profile: ProfileLike,
    *,
    helper_memory: SharesLike,
    private_memory: ShareLike,
    max_subfiles: int = ...,
    seed: int = ...,
    effort: int = ...,
    size_helpers: bool = ...,
) -> Plan[UnevenSPPDA]: ...
def plan(
    profile: ProfileLike,
    *,
    helper_memory: SharesLike,
    private_memory: ShareLike,
    max_subfiles: int = DEFAULT_MAX_SUBFILES,
    seed: int = 0,
    effort: int = 1,
    size_helpers: bool = False,
) -> Plan[UnevenSPPDA]:
    """Find an array of low rate. The memories and `max_subfiles` are ceilings.

    One `helper_memory` gives an `SPPDA`. One for each helper, or `size_helpers`, which makes it
    their average, may give an `UnevenSPPDA`. `effort` multiplies the work. The result depends only
    on the arguments.
    """
    sizes = as_profile(profile)
    shares, private = as_shares(helper_memory, sizes), as_share(private_memory, "private memory")
    effort, start, used = as_effort(effort), as_seed(seed), in_use(shares, sizes)
    size_helpers = as_flag(size_helpers, "size_helpers")
    most = as_ceiling(
        max_subfiles, "The most subfiles", 1, MAX_CELLS // max(sum(sizes), len(sizes))
    )
    if size_helpers and min(used) < max(used):
        raise InputError(ONE_AVERAGE)
    equal = Budget(sizes, min(used), private, most)
    products, paper = Products(equal), _papers_best(equal)
    finished = _plan_equal(products, equal, paper, start, effort)
    if (
        finished[-1][0].packets
        and len(used) > 1
        and max(used)
        and (size_helpers or min(used) < max(used))
    ):
        budget = UnevenBudget(sizes, shares, private, most, size_helpers)
        finished = _plan_uneven(
            Components(budget, products, finished), budget, finished, start, effort
        )
    return Plan(*finished[-1], paper, tuple(array for array, _ in finished))


def _plan_equal(
    products: Products, budget: Budget, paper: Scheme, seed: Seed, effort: int
) -> Finished:
    ranked, selection = mixes(products, budget), Selection(products.build, budget, seed)
    selection.add_stacks(_recipes(ranked), effort)
    for recipe in _smaller(ranked, selection.best_first()[0].subfiles):
        selection.add_stack(recipe)
    if paper.rate <= selection.best_first()[0].rate * Fraction(5, 4):
        selection.add(paper.build().cells, [paper.name])
    return selection.finish(effort)


def _plan_uneven(
    components: Components, budget: UnevenBudget, equal: Finished, seed: Seed, effort: int
) -> Finished:
    """The plan for equal helpers runs too, so the result is never worse."""
    ranked, selection = (
        stacks(components, budget, effort),
        Selection(components.build, budget, seed),
    )
    selection.add(equal[-1][0].cells, list(equal[-1][1]))
    selection.add_stacks((stack.recipe for stack in ranked), effort)
    subfiles = selection.best_first()[0].subfiles
    for stack in ranked:
        if stack.subfiles <= subfiles // 2:
            selection.add_stack(stack.recipe)
            subfiles = stack.subfiles
    return selection.finish(effort)


def _recipe(ranked: Mixes, rank: int) -> Recipe:
    """Products and their copies, the one with the most rows a copy first."""
    pairs = zip(ranked.products[rank].tolist(), ranked.copies[rank].tolist(), strict=True)
    return tuple(sorted((pair for pair in pairs if pair[1]), reverse=True))


def _recipes(ranked: Mixes) -> Iterator[Recipe]:
    """The best stacks, without too many variations on any one product."""
    seen: set[tuple[int, ...]] = set()
    uses: Counter[int] = Counter()
    for rank in range(min(len(ranked.subfiles), _RANKS_READ)):
        recipe = _recipe(ranked, rank)
        products = tuple(index for index, _ in recipe)
        if products not in seen and uses[products[0]] < _PER_MAIN_PRODUCT:
            seen.add(products)
            uses[products[0]] += 1
            yield recipe


def _smaller(ranked: Mixes, subfiles: int) -> Iterator[Recipe]:
    """The best stack at each halving of F."""
    while subfiles > 1:
        rank = int(np.argmax(ranked.subfiles <= subfiles // 2))
        subfiles = int(ranked.subfiles[rank])
        yield _recipe(ranked, rank)


def _papers_best(budget: Budget) -> Scheme:
    """Rows that a helper has no room for lie in its users' caches instead."""
    schemes = paper_schemes(budget.profile, max_subfiles=budget.max_subfiles)
    best = min(
        (s for s in schemes if budget.spare_rows(s.subfiles, s.stars, s.helper_rows) >= 0),
        key=lambda scheme: (scheme.rate, scheme.subfiles),
    )
    return replace(best, helper_rows=min(best.helper_rows, budget.helper_rows(best.subfiles)))
