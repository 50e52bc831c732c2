"""How many users download at once: as rounds show it, or as an operator's figure implies.

What matters to coding is the chance that, while a user needs a byte, a certain other user is
downloading too. A crowd lists such chances, each with the share of the bytes to which it applies.
"""

from collections.abc import Collection

import numpy as np

from sppda.arrays.planner.budget import Reals

Crowd = list[tuple[float, float]]
ALONE: Crowd = [(0.0, 1.0)]
_STEPS = 32
_MEMORY_CACHES = 100
_LAYERS = 8


class Overlap:
    """Rounds hold only stripes that are not hot, so they show a part of those who download."""

    def __init__(self, users: int, cache_bytes: int) -> None:
        self.sent = [0.0] * (2 * _STEPS + 1)
        """Bytes by chance. An estimate may pass 1, and cutting it there would bias the mean."""
        self.asked = self.missed = 1.0
        self._others, self._memory = max(1, users - 1), _MEMORY_CACHES * cache_bytes

    def met(self, sizes: Collection[int]) -> None:
        """Different stripes of these sizes went in one round, down one path."""
        self.missed += sum(sizes)
        step = _STEPS * max(1, self.asked / self.missed) / self._others
        shorter = 0
        for others, size in zip(range(len(sizes) - 1, -1, -1), sorted(sizes), strict=True):
            self.sent[min(2 * _STEPS, round(others * step))] += (others + 1) * (size - shorter)
            shorter = size
        if self.asked > self._memory:
            self.asked, self.missed = self.asked / 2, self.missed / 2
            self.sent = [size / 2 for size in self.sent]

    def crowd(self) -> Crowd:
        total = sum(self.sent)
        return [(n / _STEPS, size / total) for n, size in enumerate(self.sent) if size] or ALONE


def expected_crowd(active: float, users: int, sizes: Reals, weights: Reals) -> Crowd:
    """So many users start files of these sizes together, and the long ones end alone."""
    chance = min(1, (active - 1) / max(1, users - 1))
    order = np.argsort(sizes)
    sizes, weights = sizes[order], weights[order]
    if not (sizes * weights).any():
        return [(chance, 1.0)]
    running = np.cumsum(weights[::-1])[::-1] / weights.sum()
    layers = np.diff(sizes, prepend=0) * running
    groups = np.minimum(running * _LAYERS, _LAYERS - 1).astype(int)
    shares, sums = np.bincount(groups, layers), np.bincount(groups, layers * running)
    return [(chance * b / a, a / shares.sum()) for a, b in zip(shares, sums, strict=True) if a]


def active_users(crowd: Crowd, users: int) -> float:
    return 1 + (users - 1) * min(1, sum(chance * share for chance, share in crowd))
