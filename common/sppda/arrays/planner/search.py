"""The planner's entry point: a race between the most promising arrays.

Closed forms cannot foresee what recolouring will gain. So many candidates get a little work, the
best few get more, and the winner gets the rest. Work is counted, never timed.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sppda.arrays.limits import MAX_CELLS
from sppda.arrays.network import ProfileLike, ShareLike, as_memories, as_profile
from sppda.arrays.operations import disjoint
from sppda.arrays.pda import SPPDA
from sppda.arrays.planner.budget import Budget
from sppda.arrays.planner.draft import Draft
from sppda.arrays.planner.products import Products
from sppda.arrays.planner.sharing import Mixes, mixes
from sppda.arrays.recolouring import check_effort
from sppda.arrays.schemes import Scheme, paper_schemes
from sppda.errors import InputError

DEFAULT_MAX_SUBFILES = 4096

# At effort 1. Steps are those of `Colouring`.
_ENTRANTS = 40
_HEAT_STEPS = 400_000
_HEAT_PASSES = 4
_ROUNDS = ((6, 300_000, 30), (2, 400_000, 150))  # Drafts kept, their steps together, patience.
_RANKS_READ = 20_000
_PER_MAIN_PRODUCT = 3

Recipe = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Plan:
    """The planner's choice.

    `steps` say how `array` was made. `paper` is the best of the paper's schemes within the same
    limits. `tradeoff` lists checked arrays by rising F and falling rate, and ends with `array`.
    """

    array: SPPDA
    steps: tuple[str, ...]
    paper: Scheme
    tradeoff: tuple[SPPDA, ...]


def plan(
    profile: ProfileLike,
    *,
    helper_memory: ShareLike,
    private_memory: ShareLike,
    max_subfiles: int = DEFAULT_MAX_SUBFILES,
    seed: int = 0,
    effort: int = 1,
) -> Plan:
    """Find an SP-PDA of low rate. The memories and `max_subfiles` are ceilings.

    `effort` multiplies the work. The result depends only on the arguments.
    """
    sizes = as_profile(profile)
    memories = as_memories(helper_memory, private_memory)
    check_effort(effort)
    if max_subfiles < 1:
        raise InputError(f"The most subfiles must be 1 or more, not {max_subfiles}.")
    budget = Budget(sizes, *memories, min(max_subfiles, MAX_CELLS // max(sum(sizes), len(sizes))))
    products = Products(budget)
    ranked = mixes(products, budget)
    race = _Race(products, budget, seed)

    race.heats(_recipes(ranked), effort)
    for recipe in _smaller(ranked, race.leaders()[0].subfiles):
        race.enter(recipe)
    paper = _papers_best(budget)
    if paper.rate <= race.leaders()[0].rate * Fraction(5, 4):
        race.add((), Draft(paper.build().cells, [paper.name], budget, seed))
    for kept, steps, patience in _ROUNDS:
        for draft in race.leaders()[:kept]:
            draft.improve(effort * steps // kept, effort * patience)

    finished = [draft.finish() for draft in race.front()]
    return Plan(*finished[-1], paper, tuple(array for array, _ in finished))


class _Race:
    def __init__(self, products: Products, budget: Budget, seed: int) -> None:
        self._products = products
        self._budget = budget
        self._seed = seed
        self._drafts: dict[Recipe, Draft] = {}

    def heats(self, recipes: Iterator[Recipe], effort: int) -> None:
        steps = effort * _HEAT_STEPS
        for recipe in recipes:
            steps -= self.enter(recipe)
            if steps <= 0 or len(self._drafts) >= effort * _ENTRANTS:
                break

    def enter(self, recipe: Recipe) -> int:
        """Build a stack and give it a little work. Return the steps used."""
        if recipe in self._drafts:
            return 0
        grids, steps = [], []
        for index, copies in recipe:
            cells, how = self._products.build(index)
            grids += [cells] * copies
            times = f"{copies} copies of " if copies > 1 else ""
            steps.append(f"{times}{how}: F={len(cells)}, S={cells.max()}")
        stacked = np.vstack(disjoint(grids))
        if len(grids) > 1:
            steps.append(f"stacked to share memory: F={len(stacked)}, S={stacked.max()}")
        return self.add(recipe, Draft(stacked, steps, self._budget, self._seed))

    def add(self, recipe: Recipe, draft: Draft) -> int:
        self._drafts[recipe] = draft
        steps = min(_HEAT_PASSES * draft.pass_steps, _HEAT_STEPS // 4)
        return draft.pass_steps + draft.improve(steps, _HEAT_PASSES // 2)

    def leaders(self) -> list[Draft]:
        return sorted(self._drafts.values(), key=lambda draft: (draft.rate, draft.subfiles))

    def front(self) -> list[Draft]:
        """The winner, preceded by the best draft at each halving of its F."""
        front: list[Draft] = []
        for draft in self.leaders():
            if not front or 2 * draft.subfiles <= front[-1].subfiles:
                front.append(draft)
        return front[::-1]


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
    schemes = paper_schemes(budget.profile, max_subfiles=budget.max_subfiles)
    return min(
        (s for s in schemes if budget.spare_rows(s.subfiles, s.stars, s.helper_rows) >= 0),
        key=lambda scheme: (scheme.rate, scheme.subfiles),
    )
