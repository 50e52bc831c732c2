"""Expected link bytes for each byte that is asked for, and the array and cuts with the fewest.

The most popular stripes are hot and cost nothing. The least popular are cold and cost 1. Between
them, a user pays its share of each packet: if each other user wants a coded stripe with chance q,
a packet of g terms is sent with chance 1 - (1-q)^g.

Each site's hot stripes fill the room that its own caches have. Where sites have favourites of their
own, that room counts as the larger one in which common favourites would get as many hits.

Planning an array takes a second or two. So a grid of cuts is first rated by the planner's closed
forms, and only the best of them are planned and rated exactly.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sppda.arrays.limits import MAX_CELLS
from sppda.arrays.network import Profile
from sppda.arrays.pda import UnevenSPPDA
from sppda.arrays.planner.budget import Budget, Counts, Reals
from sppda.arrays.planner.products import Products
from sppda.arrays.planner.search import plan
from sppda.arrays.planner.sharing import rate_planes
from sppda.storage.footprint import LEAST_MEAN_PACK_BYTES
from sppda_server.caching.forecast import Forecast
from sppda_server.caching.sizing import Limit, Sizing, bare_array, common_footprint, kept_rows

_LEAST_BLOCK_BYTES = 16
"""Of a stripe of the mean size. Smaller blocks would lose over 3% to padding."""
_GRID, _WIDTHS, _PLANE_STEPS = 24, 200, 12
_MOST_MEMORY = 0.97
_BANDS = (0.15, 0.35, 0.6)
"""Shares of the caches that are hot."""
_RECOLOURING, _WORTH_A_PLAN = 0.1, 0.02
"""Recolouring may beat the estimate, so one plan is tried even if that is somewhat behind."""
_SIZE_PENALTY = 0.002
"""Doubling F must buy this share: every node gets the array, and decodes by it."""


class Split(NamedTuple):
    array: UnevenSPPDA
    width: int = 0
    """The room for one row of all coded stripes. The rest of each cache is for hot ones."""

    @property
    def coded_room(self) -> int:
        return self.width * self.array.subfiles

    def hot_rooms(self, sizing: Sizing) -> list[int]:
        """In each helper's cache, and then in each user's."""
        return [int(_room(one, np.array(self.width))) for one in sizing.limits(self.array)]


class Rated(NamedTuple):
    cost: float
    split: Split
    coded_cost: float
    """Of a byte that is coded."""


class Costs:
    def __init__(self, forecast: Forecast, sizing: Sizing, profile: Profile) -> None:
        self._forecast, self._sizing, self._profile = forecast, sizing, profile
        self._users, self._smallest = sum(profile), sizing.smallest(profile)
        self._footprint = common_footprint(sizing.sizes(profile))
        self._bytes = _running(self._with_headers(forecast.sizes, [1]))
        self._demand = _running(forecast.sizes * forecast.rates)
        mean = 1 / forecast.rates.sum()
        fitting = 2 ** int(np.log2(max(16, mean / _LEAST_BLOCK_BYTES)))
        self._subfiles = min(
            sizing.max_subfiles, fitting, MAX_CELLS // max(self._users, len(profile))
        )
        self._few = min(self._subfiles, 2 ** round(np.log2(max(16, mean**0.5))))
        """The F at which padding wastes as little memory as whole rows do."""

    def rate(self, array: UnevenSPPDA, width: int | None = None) -> Rated:
        """With this width, or else the best."""
        sizes, rates = self._forecast[:2]
        blocks = -(-sizes // array.subfiles)
        row = _running(self._with_headers(blocks, kept_rows(array)))
        padded = _running(blocks * rates * array.subfiles)
        most = self._sizing.most_width(array)
        widths = (
            np.linspace(0, most, _WIDTHS).astype(np.int64) if width is None else np.array([width])
        )
        user, helpers = self._limits(array)
        own = _room(user, widths)
        ends = {one: self._hot_end(own, _room(one, widths)) for one in helpers}
        hits = sum(share * self._demand[ends[one]] for one, share in helpers.items())
        hot = np.minimum.reduce([*ends.values()])
        if width is None and not self._forecast.worth:
            widths = self._widest(user, helpers, hot, widths, most)
        if len(ends) > 1:  # the coded tier begins where it would for a site with the mean hits
            hot = np.maximum(hot, np.searchsorted(self._demand, hits + 1e-12, side="right") - 1)
        shared = np.min([_room(one, widths) for one in helpers], axis=0)
        end = _reach(row, hot, widths * self._coded_worth(own, shared, widths * array.subfiles))
        degrees, packets = np.unique(np.bincount(array.cells.ravel())[1:], return_counts=True)
        shares = self._demand[end] - self._demand[hot]
        each = self._sent(shares[:, None], degrees) @ packets / array.subfiles
        cold = 1 - np.maximum(hits, self._demand[end])
        costs = each * (padded[end] - padded[hot]) + cold
        best = int(costs.round(9).argmin())
        return Rated(max(0, costs[best]), Split(array, int(widths[best])), float(each[best]))

    def promise(self, array: UnevenSPPDA, width: int) -> float:
        """By the closed forms alone, what the best cuts would save over this array's."""
        (user, helpers), widths = self._limits(array), np.array([width])
        hot = _room(user, widths) + np.min([_room(one, widths) for one in helpers], axis=0)
        coded = np.maximum(1, array.subfiles * widths)
        memories = np.array([*array.helper_memories, array.private_memory], float)[:, None]
        return float(self._estimate(hot, coded, memories)[0] - self._grid[0].min())

    def best(self) -> Rated:
        """Plans the best cuts in each band of hot sizes, and the best that leave nothing cold.

        Estimates err on the low side, so cuts that promise no better than a plan are not planned.
        """
        costs, hot, coded, stripes = self._grid
        bands = np.searchsorted(_BANDS, hot / max(1, self._smallest + self._sizing.private))
        groups = [hot + coded == (hot + coded).max(), *(bands == n for n in range(len(_BANDS) + 1))]
        firsts = {int(np.where(one & (stripes > 0), costs, np.inf).argmin()) for one in groups}
        rated = [self.rate(bare_array(self._profile))]
        for n in sorted(firsts, key=lambda n: costs[n]):
            hopeful = costs[n] * (1 - _RECOLOURING if len(rated) == 1 else 1 + _WORTH_A_PLAN)
            if stripes[n] and hopeful < min(one.cost for one in rated):
                arrays = self._planned(hot[n], coded[n], self._subfiles)
                rated += map(self.rate, arrays)
                spoilt = min(one.cost for one in rated) > (1 + _WORTH_A_PLAN) * costs[n]
                if spoilt and self._is_padded_out(arrays[-1], hot[n], coded[n]):
                    for most in {self._few, arrays[-1].subfiles}:
                        rated += map(
                            self.rate, self._planned(hot[n], coded[n] + stripes[n] * most, most)
                        )
        return min(
            rated,
            key=lambda one: one.cost * (1 + _SIZE_PENALTY * np.log2(one.split.array.subfiles)),
        )

    def _with_headers(self, blocks: Counts, rows: Collection[int]) -> Counts:
        """What these blocks take of a row, in caches that keep so many rows."""
        taken, small = blocks.copy(), blocks <= LEAST_MEAN_PACK_BYTES // min(rows, default=1)
        distinct, which = np.unique(blocks[small], return_inverse=True)
        each = [self._footprint.row_bytes(block, rows) for block in distinct.tolist()]
        taken[small] = np.array(each, np.int64)[which]
        return taken

    def _limits(self, array: UnevenSPPDA) -> tuple[Limit, dict[Limit, float]]:
        """On the user with the most rows, and on each kind of helper with its share of users."""
        limits, helpers = self._sizing.limits(array), defaultdict[Limit, float](float)
        for limit, users in zip(limits, self._profile, strict=False):
            if users:
                helpers[limit] += users / self._users
        return max(limits[len(self._profile) :]), helpers

    def _worth(self, own: Counts | Reals, shared: Counts | Reals) -> tuple[Reals, Reals]:
        """What such hot room at a user and at its helper counts as."""
        if not (worth := self._forecast.worth):
            return own.astype(float), shared.astype(float)
        user, site, both = (
            np.maximum(room, np.interp(room, *curve))
            for room, curve in ((own, worth[0]), (own, worth[1]), (own + shared, worth[1]))
        )
        return user, np.maximum(shared, both - site)

    def _coded_worth(self, own: Counts | Reals, shared: Counts | Reals, coded: Counts) -> Reals:
        """What a coded byte counts as beside this hot room, from 0 to 1.

        The coded tier is common, so it gets only as many hits as a smaller room of a site's own.
        """
        if not self._forecast.worth:
            return np.ones(len(coded))
        spread = np.add(*self._worth(own, shared + coded)) / np.maximum(1, own + shared + coded)
        more = self._worth(own, shared + coded / np.maximum(1, spread))[1]
        worth: Reals = np.minimum(1, (more - self._worth(own, shared)[1]) / np.maximum(1, coded))
        return worth

    def _hot_end(self, own: Counts, shared: Counts) -> Counts:
        end = np.zeros(len(own), np.intp)
        for room in self._worth(own, shared):
            end = _reach(self._bytes, end, room)
        return end

    def _widest(
        self, user: Limit, helpers: Iterable[Limit], hot: Counts, widths: Counts, most: int
    ) -> Counts:
        """The coded tier also gets the room that no whole hot stripe fits in."""
        own = self._bytes[_reach(self._bytes, np.zeros_like(hot), _room(user, widths))]
        widest = np.full(len(widths), most)
        for limits, taken in (([user], own), (helpers, self._bytes[hot] - own)):
            for size, rows, caches in limits:
                widest = np.minimum(widest, (size - caches * taken) // rows) if rows else widest
        return widest.astype(np.int64)

    def _is_padded_out(self, array: UnevenSPPDA, hot: int, coded: int) -> bool:
        """Whether only padding keeps the last stripes that are in demand out of the caches."""
        sizes = self._forecast.sizes[np.searchsorted(self._bytes, hot) :]
        wanted = self._bytes[np.count_nonzero(self._forecast.rates)] - hot
        blocks = -(-sizes[: np.searchsorted(sizes.cumsum(), coded) + 1] // array.subfiles)
        width = self._with_headers(blocks, kept_rows(array)).sum()
        return bool(coded >= wanted and width > self._sizing.most_width(array))

    def _planned(self, hot: int, coded: int, subfiles: int) -> tuple[UnevenSPPDA, ...]:
        memories = self._memories(np.array([hot]), np.array([coded]))[:, 0]
        *shared, private = (Fraction(share).limit_denominator(10**6) for share in memories)
        return _tradeoff(self._profile, tuple(shared), private, subfiles, self._sizing.pooled)

    @cached_property
    def _grid(self) -> tuple[Reals, Counts, Counts, Counts]:
        """For many pairs of cuts: the estimate, the hot and coded bytes, and the coded stripes."""
        room, wanted = (
            self._smallest + self._sizing.private,
            np.count_nonzero(self._forecast.rates),
        )
        first = np.zeros(1, np.intp)
        firsts = np.unique(_reach(self._bytes, first, np.linspace(0, room, _GRID)))
        reaches = np.geomspace(max(1, room), max(1, room, self._bytes[wanted]), 2 * _GRID)
        ends = np.unique([*_reach(self._bytes, first, reaches), wanted])
        start, end = (one.ravel() for one in np.meshgrid(firsts, ends))
        end = np.maximum(start, end)
        hot, coded = self._bytes[start], self._bytes[end] - self._bytes[start]
        return self._estimate(hot, coded, self._memories(hot, coded)), hot, coded, end - start

    def _memories(self, hot: Counts, coded: Counts) -> Reals:
        """Each helper's, and then a user's.

        Hot stripes go to the helpers first, since private rows code better.
        """
        shared = np.maximum(0, self._smallest - hot)
        private = np.maximum(0, self._smallest + self._sizing.private - hot - shared)
        whole = np.maximum(np.maximum(coded, 1), (shared + private) / _MOST_MEMORY)
        more = np.array(self._sizing.helpers(self._profile))[:, None] - self._smallest
        memories: Reals = np.vstack([np.clip(shared + more, 0, whole - private), private]) / whole
        return memories

    def _estimate(self, hot: Counts, coded: Counts, memories: Reals) -> Reals:
        """Helpers that differ count as equal ones, of the size that the average user finds."""
        users, shared, private = np.array(self._profile), memories[:-1], memories[-1]
        if self._sizing.pooled:  # it is divided about as the users are
            shared = np.outer(users / self._users, shared[users > 0].sum(axis=0))
        total = np.minimum(users @ np.minimum(shared + private, 1) / self._users, 0.999)
        planes = _planes(self._profile, self._subfiles)
        rate = (planes @ np.stack([np.ones(len(total)), total, private])).max(axis=0)
        rate = np.clip(rate, 1 - total, self._users * (1 - total))
        own = hot * self._sizing.private / max(1, self._smallest + self._sizing.private)
        start = np.add(*self._worth(own, hot - own))
        end = start + coded * self._coded_worth(own, hot - own, coded)
        before, after = (np.interp(n, self._bytes, self._demand) for n in (start, end))
        each = rate * self._sent(after - before, self._users * (1 - total) / rate)
        costs: Reals = each * (after - before) + 1 - after
        return costs

    def _sent(self, shares: Reals | Counts, degrees: Reals | Counts) -> Reals:
        """The chance that a packet is sent, over the number of users that want a coded stripe."""
        total = np.zeros(np.broadcast_shapes(shares.shape, degrees.shape))
        for chance, weight in self._forecast.concurrency:
            q = np.clip(chance * shares, 1e-6, 1)
            total += weight * (1 - (1 - q) ** degrees) / q
        return total / self._users


def _room(limit: Limit, widths: Counts) -> Counts:
    """For hot stripes."""
    room: Counts = np.maximum(0, (limit.size - limit.rows * widths) // limit.caches)
    return room


def _running(values: Reals | Counts) -> Counts:
    return np.concatenate([[0], np.cumsum(values)])


def _reach(running: Counts, start: Counts, room: Counts | Reals) -> Counts:
    """Where the stripes end that fit in the room, from a start on."""
    return np.searchsorted(running, running[start] + room, side="right") - 1


@lru_cache(maxsize=8)
def _planes(profile: Profile, subfiles: int) -> Reals:
    budget = Budget(profile, Fraction(0), Fraction(0), subfiles)
    return rate_planes(Products(budget), _PLANE_STEPS)


@lru_cache(maxsize=16)
def _tradeoff(
    profile: Profile, shared: tuple[Fraction, ...], private: Fraction, subfiles: int, pooled: bool
) -> tuple[UnevenSPPDA, ...]:
    return plan(
        profile,
        helper_memory=shared,
        private_memory=private,
        max_subfiles=subfiles,
        size_helpers=pooled,
    ).tradeoff
