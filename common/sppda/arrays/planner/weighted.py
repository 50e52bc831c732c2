"""Outer arrays in which some helpers hold more than others.

Helpers that hold the same rows form a group. A group of weight w has w columns, which its users
share out, and it holds every row in which any of them has a star. There are two families:

- Sets. A row picks one column from each of t groups, and a label picks t + 1. So F and S are
  elementary symmetric polynomials of the weights. With weights of 1 this is MaN.
- Digits. Construction A, with the q values of each digit divided among some groups. It needs far
  fewer rows.

Some helpers may stand aside, and hold every row or none.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from sppda.arrays.build import families
from sppda.arrays.network import Profile, spell_profile
from sppda.arrays.validity import Cells, renumber

Group = tuple[int, ...]


class Outer(NamedTuple):
    full: Group
    empty: Group
    groups: tuple[Group, ...]
    weights: tuple[int, ...]
    depth: int
    """t, or the number of digits. The groups fill the digits in order."""
    digits: bool
    subfiles: int
    held: tuple[int, ...]
    """The rows of each group."""
    labels: dict[int, float]
    """By the most users that a column of theirs has."""

    def build(self, profile: Profile) -> tuple[Cells, list[tuple[int, int]]]:
        """The cells, and for each user its column and its place among that column's users."""
        coded = (
            _digits(self.weights, self.depth) if self.digits else _sets(self.weights, self.depth)
        )
        alone = coded.max(initial=0) + 1 + np.arange(self.subfiles, dtype=np.int32)
        cells = np.column_stack([coded, 0 * alone, alone])
        starts, seats = [0, *accumulate(profile)], dict[int, tuple[int, int]]()
        weights = (*self.weights, 1, 1)
        groups = zip(
            (*self.groups, self.full, self.empty), weights, accumulate(weights), strict=True
        )
        for group, weight, end in groups:
            users = (starts[helper] + n for helper in group for n in range(profile[helper]))
            seats |= {
                user: (end - weight + n % weight, n // weight) for n, user in enumerate(users)
            }
        return cells, [seats[user] for user in range(starts[-1])]

    def describe(self) -> str:
        parts = []
        if self.groups:
            name = f"A({sum(self.weights) // self.depth},{self.depth - 1})"
            pairs = list(zip(map(sorted, self.groups), self.weights, strict=True))
            listed, weights = zip(*(pairs if self.digits else sorted(pairs)), strict=True)
            groups = " | ".join("+".join(str(n + 1) for n in one) for one in listed)
            parts.append(
                f"{name if self.digits else f'Sets({self.depth})'} on helpers {groups} "
                f"with weights {spell_profile(weights)}"
            )
        for group, what in ((self.full, "all"), (self.empty, "none")):
            names = spell_profile(sorted(helper + 1 for helper in group))
            parts += [f"{what} in helper{'s' * (len(group) > 1)} {names}"] if group else []
        return ", ".join(parts)


class Window(NamedTuple):
    """The helpers that stand aside."""

    profile: Profile
    full: Group
    empty: Group

    def alone(self) -> Outer:
        return self._outer((), (), 0, False, 1, (), Counter())

    def sets(self, groups: Sequence[Group], weights: Sequence[int], most: int) -> Iterator[Outer]:
        """For every t that keeps F within `most`."""
        ranked = sorted(zip(self._loads(groups, weights), weights, groups, strict=True))
        loads, weights, groups = zip(*ranked, strict=True)
        totals = _polynomials(weights)
        for t in range(1, len(groups)):
            if totals[-1][t] <= most:
                labels = Counter[int]()
                for n in range(t, len(groups)):  # the labels whose busiest column is in group n
                    labels[loads[n]] += weights[n] * totals[n][t]
                held = {w: w * _without(totals[-1], w, t - 1) for w in set(weights)}
                rows = tuple(held[weight] for weight in weights)
                yield self._outer(groups, weights, t, False, totals[-1][t], rows, labels)

    def digits(self, digits: Sequence[tuple[Sequence[Group], Sequence[int]]]) -> Outer:
        """Each digit has its groups, and their weights, which add up to q."""
        q, depth = sum(digits[0][1]), len(digits)
        loads = [self._loads(*digit) for digit in digits]
        labels, busier = dict[int, float](), 0.0
        for load in sorted({load for own in loads for load in own}, reverse=True):
            served = (
                sum(w * (q - w) for w, one in zip(weights, own, strict=True) if one >= load)
                for (_, weights), own in zip(digits, loads, strict=True)
            )
            count = (q - 1) * q ** (depth - 1) * (1 - prod(1 - n / q / (q - 1) for n in served))
            labels[load], busier = count - busier, count
        groups = tuple(group for own, _ in digits for group in own)
        weights = tuple(weight for _, own in digits for weight in own)
        held = tuple(weight * q ** (depth - 2) for weight in weights)
        return self._outer(groups, weights, depth, True, q ** (depth - 1), held, labels)

    def users(self, group: Group) -> int:
        return sum(self.profile[helper] for helper in group)

    def _loads(self, groups: Sequence[Group], weights: Sequence[int]) -> list[int]:
        return [-(-self.users(one) // weight) for one, weight in zip(groups, weights, strict=True)]

    def _outer(
        self,
        groups: tuple[Group, ...],
        weights: tuple[int, ...],
        depth: int,
        digits: bool,
        subfiles: int,
        held: tuple[int, ...],
        coded: "Counter[int] | dict[int, float]",
    ) -> Outer:
        labels: dict[int, float] = dict(coded)
        if unserved := self.users(self.empty):
            labels[unserved] = labels.get(unserved, 0) + subfiles
        return Outer(self.full, self.empty, groups, weights, depth, digits, subfiles, held, labels)


@lru_cache(maxsize=4096)
def _polynomials(weights: tuple[int, ...]) -> list[list[int]]:
    """[n][t] is the elementary symmetric polynomial of degree t in the first n weights."""
    totals = [[1]]
    for weight in weights:
        last = totals[-1]
        totals.append([a + weight * b for a, b in zip([*last, 0], [0, *last], strict=True)])
    return totals


def _without(totals: list[int], weight: int, degree: int) -> int:
    rest = 0
    for total in totals[: degree + 1]:
        rest = total - weight * rest
    return rest


def _sets(weights: Sequence[int], t: int) -> Cells:
    ends = list(accumulate(weights))
    groups = [range(end - weight, end) for weight, end in zip(weights, ends, strict=True)]
    labels: dict[int, int] = {}
    rows = []
    for chosen in combinations(range(len(groups)), t):
        for picked in product(*(groups[n] for n in chosen)):
            bits = sum(1 << column for column in picked)
            rows.append(
                [
                    0 if n in chosen else labels.setdefault(bits | 1 << column, len(labels) + 1)
                    for n, columns in enumerate(groups)
                    for column in columns
                ]
            )
    return np.array(rows, np.int32)


def _digits(weights: Sequence[int], depth: int) -> Cells:
    cells = families.construction_a(sum(weights) // depth, depth - 1).cells.copy()
    for group in np.split(cells, np.cumsum(weights)[:-1], axis=1):
        group[~group.all(axis=1)] = 0
    return renumber(cells)
