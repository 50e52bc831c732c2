"""Ordinary caches at both levels: the better of LRU and a cache that keeps the most frequent."""

import heapq
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sppda_lab.config.deployment import Deployment
from sppda_lab.replay.baselines import CacheNetwork, Lru
from sppda_lab.replay.trace import Request, open_trace
from sppda_lab.testbed.workspace import scratch


class Frequency:
    """It counts the requests for every file, held or not. A file ousts only those with fewer, or
    with as many that were asked for earlier."""

    def __init__(self, size: int) -> None:
        self._size = self._room = size
        self._counts: Counter[int] = Counter()
        self._held: dict[int, int] = {}
        self._ranks: list[tuple[int, int, int]] = []
        self._time = 0

    def read(self, file: int, size: int) -> int:
        self._counts[file] += 1
        self._time += 1
        had, count = self._held.get(file, 0), self._counts[file]
        if had < size <= self._size and self._make_room(size - had, count):
            self._held[file], self._room = size, self._room - (size - had)
        if file in self._held:
            heapq.heappush(self._ranks, (count, self._time, file))
        return had

    def _make_room(self, size: int, count: int) -> bool:
        short, victims = size - self._room, []
        while short > 0 and self._ranks and self._ranks[0][0] <= count:
            rank = requests, _, file = heapq.heappop(self._ranks)
            if file in self._held and requests == self._counts[file]:
                short -= self._held[file]
                victims.append(rank)
        for rank in victims:
            if short > 0:
                heapq.heappush(self._ranks, rank)
            else:
                self._room += self._held.pop(rank[2])
        return short <= 0


def ordinary_bytes(deployment: Deployment, path: Path) -> dict[str, int]:
    """What each kind puts on the link for this trace. They pay for no headers."""
    with scratch() as folder, open_trace(path, deployment.array.users, folder) as trace:
        requests: Sequence[Request] = [(user, file, size, 0) for _, user, file, size in trace]
        sizes = deployment.cache_sizes(sum(trace.sizes))
    networks = {
        "LRU": CacheNetwork(deployment.array, *sizes, Lru),
        "frequency": CacheNetwork(deployment.array, *sizes, Frequency),
    }
    for network in networks.values():
        network.serve(requests)
    return {name: network.link_bytes for name, network in networks.items()}
