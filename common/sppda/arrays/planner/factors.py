"""Every family member that a plan could use as a factor, in closed form.

All these arrays are regular: each label occurs in the same number of columns, its gain. So one
formula gives the labels in n columns chosen at random. It is exact for MaN, and elsewhere the
best choice of columns can only do better.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import comb, lgamma
from typing import NamedTuple

import numpy as np

from sppda.arrays.build import families
from sppda.arrays.build.schemes import choose, man_choices
from sppda.arrays.limits import MAX_CELLS, MAX_USERS
from sppda.arrays.network import Profile
from sppda.arrays.pda import PDA
from sppda.arrays.planner.budget import Counts, Reals

_EVERY_WIDTH_TO = 64
_EVERY_Z_TO = 12
_MAX_SUBSET_POINTS = 20


class Factor(NamedTuple):
    name: str
    users: int
    subfiles: int
    stars: int
    packets: int
    build: Callable[[], PDA]
    man_t: int | None = None

    @property
    def gain(self) -> int:
        return self.users * (self.subfiles - self.stars) // self.packets if self.packets else 1

    def shared_rows(self, users: int) -> int:
        """How many rows any `users` columns are sure to have only stars in."""
        users = min(users, self.users)
        if self.man_t is not None:
            return choose(self.users - users, self.man_t - users)
        return max(0, self.subfiles - users * (self.subfiles - self.stars))


class FactorTable:
    """Factors by rising F, with their parameters also as vectors."""

    def __init__(self, profile: Profile, max_subfiles: int) -> None:
        widest = min(MAX_USERS, max(2 * sum(profile), len(profile), _EVERY_WIDTH_TO))
        widths = _widths(profile, widest)
        found: dict[tuple[int, int, int], Factor] = {}
        for factor in (
            *_mans(widths, max_subfiles),
            *_chengs(widths, widest, max_subfiles),
            *_subset_graphs(widest, max_subfiles),
        ):
            key = factor.users, factor.subfiles, factor.stars
            better = key not in found or factor.packets < found[key].packets
            if better and factor.users * factor.subfiles <= MAX_CELLS:
                found[key] = factor
        self.factors = sorted(found.values(), key=lambda factor: (factor.subfiles, factor.users))
        rows = [(f.users, f.subfiles, f.stars, f.packets, f.gain) for f in self.factors]
        self.users, self.subfiles, self.stars, self.packets, self._gain = np.array(rows).T
        self._log_factorial = np.array([lgamma(n + 1) for n in range(widest + 1)])

    def labels(self, factor: int | slice, columns: int | Counts) -> Reals:
        """Expected labels in `columns` columns, taking further copies when one is too narrow."""
        users, log = self.users[factor], self._log_factorial
        copies, rest = np.divmod(columns, users)
        others = users - self._gain[factor]
        missed = np.exp(
            log[others] - log[np.maximum(others - rest, 0)] + log[users - rest] - log[users]
        )
        expected: Reals = self.packets[factor] * (copies + 1 - missed * (rest <= others))
        return expected.round(4)  # Drop the digits that may differ between machines.


def _widths(profile: Profile, widest: int) -> list[int]:
    """Column counts worth trying: all small ones, the network's own, and a series between."""
    users = sum(profile)
    widths = {*range(1, _EVERY_WIDTH_TO + 1), *filter(None, profile), len(profile)}
    widths |= {-(-users // groups) for groups in range(1, _EVERY_WIDTH_TO)}
    width = _EVERY_WIDTH_TO
    while width <= widest:
        widths.add(width)
        width += width // 10
    return sorted(widths)


def _mans(widths: list[int], max_subfiles: int) -> Iterator[Factor]:
    for users in widths:
        for t in man_choices(users, max_subfiles):
            if users == 1 or 0 < t < users:  # The two extremes are copies of one column.
                counts = comb(users, t), choose(users - 1, t - 1), comb(users, t + 1)
                yield Factor(
                    f"MaN({users},{t})", users, *counts, partial(families.man, users, t), t
                )


def _chengs(widths: list[int], widest: int, max_subfiles: int) -> Iterator[Factor]:
    for q in widths[1:]:
        # For large q, keep the values of z at which the gain steps up.
        least_z = {(q - 1) // (q - z): z for z in range(q - 1, 0, -1)}
        for z in range(1, q) if q <= _EVERY_Z_TO else sorted(least_z.values()):
            for m in range(1, widest // q):
                rows = (q - 1) // (q - z) * q**m
                if rows > max_subfiles:
                    break
                name, build = f"CJYT({q},{m},{z})", partial(families.cheng_jiang_yan_tang, q, m, z)
                if z == 1:
                    name, build = f"A({q},{m})", partial(families.construction_a, q, m)
                elif z == q - 1:
                    name, build = f"B({q},{m})", partial(families.construction_b, q, m)
                yield Factor(name, q * (m + 1), rows, rows * z // q, (q - z) * q**m, build)


def _subset_graphs(widest: int, max_subfiles: int) -> Iterator[Factor]:
    # Complements give the same arrays, so a and b stay at or below m / 2. a = 1 is MaN.
    for m in range(4, _MAX_SUBSET_POINTS + 1):
        for a in range(2, m // 2 + 1):
            for b in range(1, m // 2 + 1):
                users, rows = comb(m, a), comb(m, b)
                if users > widest or rows > max_subfiles:
                    break
                for overlap in range(min(a, b) + 1):
                    yield Factor(
                        f"Subsets({m},{a},{b},{overlap})",
                        users,
                        rows,
                        rows - comb(a, overlap) * comb(m - a, b - overlap),
                        min(families.subset_labels(m, a, b, overlap)),
                        partial(families.subset_graph, m, a, b, overlap),
                    )
