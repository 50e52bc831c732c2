"""The demand to expect: the library's stripes from the most to the least popular."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from sppda.arrays.planner.budget import Counts, Reals
from sppda.wire.globs import NameIndex, covers, fixed_folder, is_glob, tidy
from sppda.wire.names import composed, shown
from sppda_server.caching.demand import Concurrency
from sppda_server.caching.favourites import Worth
from sppda_server.library.snapshot import Snapshot

_MOST_FOLDERS, _MOST_NAMED = 4, 5
_BINS, _LAYERS = 48, 8


class Forecast(NamedTuple):
    sizes: Counts
    rates: Reals
    """How often each stripe is asked for, for one byte of demand."""
    concurrency: Concurrency
    worth: tuple[Worth, Worth] | None = None
    """Of a user's hot room and of a helper's, where each has favourites of its own."""


class FileWeights(dict[bytes, float]):
    """Weights whose names are never folders or globs, such as the addresses in a log."""

    estimated_sizes: Mapping[bytes, int] = MappingProxyType({})
    """Of files that a log shows only in parts. Their weights are the bytes sent over these."""


class Weighed(NamedTuple):
    files: dict[bytes, float]
    """By the library's own names."""
    unmatched: list[bytes]


def weigh(
    weights: Mapping[bytes, float], names: Sequence[bytes], sizes: Sequence[int] = ()
) -> Weighed:
    """Each file gets the weight of its own name, or else of the narrowest pattern that matches it.

    A log has its names under some address, such as files/. So many folders are left out of them as
    matches the most. The files' true `sizes` correct the weights that rest on estimated ones.
    """
    known = {composed(name): name for name in names} | {name: name for name in names}
    index = cache(lambda: NameIndex(names))

    def find(name: bytes, folders: int) -> tuple[list[bytes], bool]:
        """The files, and whether by a pattern."""
        spellings = [name, name.split(b"/", folders)[-1]][: 1 + (0 < folders <= name.count(b"/"))]
        for spelling in spellings:
            if found := known.get(spelling) or known.get(composed(spelling)):
                return [found], False
        for spelling in () if isinstance(weights, FileWeights) else spellings:
            is_vague = spelling != name and is_glob(spelling) and not fixed_folder(spelling)
            if tidy(spelling) and not is_vague and (files := index().select(tidy(spelling))):
                return files, True
        return [], False

    strays = [name for name in weights if not find(name, 0)[0]]
    counts = [sum(bool(find(one, n)[0]) for one in strays) for n in range(1, _MOST_FOLDERS + 1)]
    folders = 1 + counts.index(max(counts)) if max(counts) > len(weights) - len(strays) else 0
    estimated = weights.estimated_sizes if isinstance(weights, FileWeights) else {}
    true = dict(zip(names, sizes, strict=False)) if estimated else {}
    named, unmatched, patterns = dict[bytes, float](), [], []
    for name, weight in weights.items():
        files, is_pattern = find(name, folders)
        if is_pattern:
            patterns.append(dict.fromkeys(files, weight))
        elif files:
            if name in estimated and true.get(files[0]):
                weight *= estimated[name] / true[files[0]]
            named[files[0]] = named.get(files[0], 0) + weight
        else:
            unmatched.append(name)
    found: dict[bytes, float] = {}
    for matched in (*sorted(patterns, key=len, reverse=True), named):
        found |= matched
    return Weighed({name: weight for name, weight in found.items() if weight}, unmatched)


def may_have_weight(weights: Mapping[bytes, float]) -> Callable[[bytes], bool]:
    """A quick test of a file's name, which is true wherever `weigh` might give it a weight.

    Whichever folders are left out of a name or a pattern, the file has its last fixed part.
    """
    parts, globs = set(), []
    for name in map(tidy, map(composed, weights)):
        parts.add(name.rpartition(b"/")[2])
        if is_glob(name) and not isinstance(weights, FileWeights):
            if folder := fixed_folder(name):
                parts.add(folder.split(b"/")[-2])
            else:
                globs.append(name)
    return lambda name: (
        not parts.isdisjoint(composed(name).split(b"/")) or any(covers(one, name) for one in globs)
    )


def unmatched_warning(names: list[bytes]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    listed = ", ".join(map(shown, names[:_MOST_NAMED]))
    return f"The popularity file has names that match no file: {listed}{more}."


def stripe_weights(snapshot: Snapshot, files: Mapping[bytes, float]) -> dict[bytes, float]:
    """At most about 1. A stripe that several files have gets the weights of all."""
    weights: dict[bytes, float] = {}
    most = max(files.values(), default=1)
    for name, weight in files.items():
        for digest, _ in snapshot.stripes_of(snapshot.files[name]):
            if digest in snapshot.placed:
                weights[digest] = weights.get(digest, 0) + weight / most
    return weights


def from_weights(sizes: Counts, weights: Reals, concurrency: Concurrency) -> Forecast:
    order = np.argsort(-weights, kind="stable")
    return Forecast(sizes[order], weights[order] / (sizes @ weights), concurrency)


def from_counts(
    sizes: Counts, counts: Reals, squares: Reals, concurrency: Concurrency, trust: float = 0
) -> Forecast:
    """Counts flatter the lucky, and would make even demand look skewed.

    So each request is credited to the rank that its stripe would have had without it, as in the
    Good-Turing estimate. Ranks are then pooled until the rates only fall. That tells what today's
    ranking would achieve. The ranking will improve, so a share of `trust` goes to the bare counts.
    """
    order = np.argsort(-counts, kind="stable")
    sizes, counts, squares = sizes[order], counts[order], squares[order]
    seen = int(np.count_nonzero(counts))
    without = counts[:seen] - squares[:seen] / counts[:seen]
    ranks = np.searchsorted(-counts[:seen], -without, side="right") - 1
    ranks[without < 1e-6 * counts[:seen]] = min(seen, len(sizes) - 1)
    edges = np.unique([0, *np.geomspace(1, seen, _BINS).round().astype(int), len(sizes)])
    credited = np.bincount(ranks.clip(0), counts[:seen], len(sizes))
    pools: list[tuple[float, int]] = []
    for pool in zip(np.add.reduceat(credited, edges[:-1]), np.diff(edges), strict=True):
        while pools and pools[-1][0] * pool[1] <= pool[0] * pools[-1][1]:
            requests, stripes = pools.pop()
            pool = pool[0] + requests, pool[1] + stripes
        pools.append(pool)
    rates = np.repeat([total / count for total, count in pools], [count for _, count in pools])
    rates = (1 - trust) * rates / (sizes @ rates) + trust * counts / (sizes @ counts)
    return Forecast(sizes, rates, concurrency)


def expected_concurrency(active: float, users: int, sizes: Reals, weights: Reals) -> Concurrency:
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
