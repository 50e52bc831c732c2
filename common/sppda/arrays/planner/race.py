"""A race between the most promising arrays.

Closed forms cannot foresee what recolouring will gain. So many candidates get a little work, the
best few get more, and the winner gets the rest. Work is counted, never timed.
"""

from collections.abc import Callable, Iterable

import numpy as np

from sppda.arrays.conditions import Cells
from sppda.arrays.operations import disjoint
from sppda.arrays.pda import UnevenSPPDA
from sppda.arrays.planner.budget import Budget, UnevenBudget
from sppda.arrays.planner.draft import Draft
from sppda.errors import SppdaError

# At effort 1. Steps are those of `Colouring`.
_ENTRANTS = 40
_HEAT_STEPS = 400_000
_HEAT_PASSES = 4
_ROUNDS = ((6, 300_000, 30), (2, 400_000, 150))  # Drafts kept, their steps together, patience.

Recipe = tuple[tuple[int, int], ...]
"""The parts of a stack, by number, and the copies of each."""
Finished = list[tuple[UnevenSPPDA, tuple[str, ...]]]


class Race:
    def __init__(
        self, build: Callable[[int], tuple[Cells, str]], budget: Budget | UnevenBudget, seed: int
    ) -> None:
        self._build, self._budget, self._seed = build, budget, seed
        self._drafts: list[Draft] = []
        self._entered: set[Recipe] = set()

    def heats(self, recipes: Iterable[Recipe], effort: int) -> None:
        steps = effort * _HEAT_STEPS
        for recipe in recipes:
            steps -= self.enter(recipe)
            if steps <= 0 or len(self._drafts) >= effort * _ENTRANTS:
                break

    def enter(self, recipe: Recipe) -> int:
        """Build a stack and give it a little work. Return the steps used."""
        if recipe in self._entered:
            return 0
        self._entered.add(recipe)
        grids, steps = [], []
        for index, copies in recipe:
            cells, how = self._build(index)
            grids += [cells] * copies
            times = f"{copies} copies of " if copies > 1 else ""
            steps.append(f"{times}{how}: F={len(cells)}, S={cells.max()}")
        stacked = np.vstack(disjoint(grids))
        if len(grids) > 1:
            steps.append(f"stacked to share memory: F={len(stacked)}, S={stacked.max()}")
        return self.add(stacked, steps)

    def add(self, cells: Cells, steps: list[str]) -> int:
        self._drafts.append(draft := Draft(cells, steps, self._budget.room(cells), self._seed))
        work = min(_HEAT_PASSES * draft.pass_steps, _HEAT_STEPS // 4)
        return draft.pass_steps + draft.improve(work, _HEAT_PASSES // 2)

    def leaders(self) -> list[Draft]:
        return sorted(self._drafts, key=lambda draft: (draft.rate, draft.subfiles))

    def finish(self, effort: int) -> Finished:
        """The winner, preceded by the best draft at each halving of its F."""
        for kept, steps, patience in _ROUNDS:
            for draft in self.leaders()[:kept]:
                draft.improve(effort * steps // kept, effort * patience)
        front: list[Draft] = []
        for draft in self.leaders():
            if not front or 2 * draft.subfiles <= front[-1].subfiles:
                front.append(draft)
        if front[0].subfiles > self._budget.max_subfiles:
            raise SppdaError(f"The planner made {front[0].subfiles} rows, too many; this is a bug.")
        return [draft.finish() for draft in reversed(front)]
