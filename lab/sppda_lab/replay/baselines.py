"""What ordinary caches of the same sizes would put on the link. They pay for no headers."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Protocol

from sppda import UnevenSPPDA
from sppda.arrays.network import in_use
from sppda_lab.replay.trace import Request, Trace


class Cache(Protocol):
    """It holds as much of a file as was asked for, and fetches only what it lacks."""

    def read(self, file: int, size: int) -> int:
        """Returns how many of these first bytes it had."""


class Lru:
    def __init__(self, size: int) -> None:
        self._size = self._room = size
        self._held: OrderedDict[int, int] = OrderedDict()

    def read(self, file: int, size: int) -> int:
        held = self._held
        if had := held.get(file, 0):
            held.move_to_end(file)
        if had < size <= self._size:
            held[file] = size
            self._room -= size - had
            while self._room < 0:
                self._room += held.popitem(last=False)[1]
        return had


class CacheNetwork:
    """A cache at each user, which asks the cache at its helper, which asks the server."""

    def __init__(
        self,
        array: UnevenSPPDA,
        helper_sizes: Sequence[int],
        private_size: int,
        kind: Callable[[int], Cache] = Lru,
    ) -> None:
        self.link_bytes = 0
        helpers = list(map(kind, helper_sizes))
        users = range(1, array.users + 1)
        self._caches = {k: (kind(private_size), helpers[array.helper_of(k) - 1]) for k in users}

    def serve(self, requests: Sequence[Request]) -> None:
        for user, file, size, _ in requests:
            own, helper = self._caches[user]
            if (had := own.read(file, size)) < size:
                self.link_bytes += max(0, size - max(had, helper.read(file, size)))


class MostPopular:
    """Users hold the most popular files and helpers the next. One copy fills all caches.

    Without weights, they know in advance what the trace will ask for.
    """

    def __init__(
        self,
        array: UnevenSPPDA,
        helper_sizes: Sequence[int],
        private_size: int,
        trace: Trace,
        weights: Sequence[float] | None,
    ) -> None:
        seen = [asked / (size or 1) for asked, size in zip(trace.asked, trace.sizes, strict=True)]
        ranked = sorted(range(len(seen)), key=(weights or seen).__getitem__, reverse=True)
        held = {
            size: _fitting(ranked, trace.sizes, [private_size, size])
            for size in set(in_use(helper_sizes, array.profile))
        }
        users = range(1, array.users + 1)
        self._held = {k: held[helper_sizes[array.helper_of(k) - 1]] for k in users}
        self.placed = sum(trace.sizes[file] for file in set().union(*held.values()))
        self.link_bytes = self.placed

    def serve(self, requests: Sequence[Request]) -> None:
        for user, file, size, _ in requests:
            if file not in self._held[user]:
                self.link_bytes += size


def _fitting(ranked: Sequence[int], sizes: Sequence[int], rooms: list[int]) -> set[int]:
    held = set()
    for file in ranked:
        if (
            cache := next((n for n, room in enumerate(rooms) if sizes[file] <= room), None)
        ) is not None:
            rooms[cache] -= sizes[file]
            held.add(file)
    return held
