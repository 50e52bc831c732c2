"""The stripes that share some room, with the least valued at hand."""

import heapq
import math
from collections.abc import Callable, Collection

from sppda.coding.layout import block_size
from sppda.storage.footprint import Footprint


class Contents:
    """The hot stripes of one cache, or the coded tier."""

    def __init__(
        self,
        score: Callable[[bytes], float],
        footprint: Footprint,
        subfiles: int = 1,
        rows: Collection[int] = (1,),
    ) -> None:
        """Room is that of one of a stripe's `subfiles`, of which the caches keep so many `rows`."""
        self.sizes: dict[bytes, int] = {}
        self.room = self.used = self.bytes = 0
        self.row = 0
        """What is used, less the headers of small entries."""
        self.subfiles, self._rows, self._score, self._footprint = subfiles, rows, score, footprint
        self._heap: list[tuple[float, bytes]] = []
        """It is made when it is first needed. It may hold scores that have risen since, and
        stripes that have left."""

    def add(self, digest: bytes, size: int) -> None:
        self.sizes[digest] = size
        self.used += self._cost(size)
        self.row += block_size(size, self.subfiles)
        self.bytes += size
        self.rescore(digest)

    def remove(self, digest: bytes) -> None:
        size = self.sizes.pop(digest)
        self.used -= self._cost(size)
        self.row -= block_size(size, self.subfiles)
        self.bytes -= size

    def rescore(self, digest: bytes) -> None:
        """Call this after the score of one stripe has fallen."""
        if len(self._heap) > 2 * len(self.sizes) + 64:
            self.reorder()
        elif self._heap:
            heapq.heappush(self._heap, (self._score(digest), digest))

    def reorder(self) -> None:
        """Call this after many scores have fallen."""
        self._heap = []

    def price(self, size: int) -> float:
        """The lowest score that a stripe of this size would oust: -1 if it fits as things are."""
        short = self.used + self._cost(size) - self.room
        if not 0 < short <= self.used:
            return -1 if short <= 0 else math.inf
        heap = self._heap = self._heap or sorted([(self._score(one), one) for one in self.sizes])
        return heap[0][0]

    def victims(
        self, size: int, below: float, is_busy: Callable[[bytes], bool]
    ) -> list[bytes] | None:
        """The lowest stripes that make room for this size, if they all score below a bound."""
        if self.price(size) >= below:
            return None
        short, heap = self.used + self._cost(size) - self.room, self._heap
        seen: dict[bytes, float] = {}
        found = []
        while short > 0 and heap and heap[0][0] < below:
            score, digest = heapq.heappop(heap)
            if digest not in self.sizes or digest in seen:
                continue
            if (present := self._score(digest)) != score:
                heapq.heappush(heap, (present, digest))
                continue
            seen[digest] = score
            if not is_busy(digest):
                found.append(digest)
                short -= self._cost(self.sizes[digest])
        for digest, score in seen.items():
            heapq.heappush(heap, (score, digest))
        return found if short <= 0 else None

    def _cost(self, size: int) -> int:
        return self._footprint.row_bytes(block_size(size, self.subfiles), self._rows)
