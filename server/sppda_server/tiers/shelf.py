"""The stripes of one tier, within its room, with the least valued at hand."""

import heapq
from collections.abc import Callable

from sppda.coding.layout import block_size


class Shelf:
    def __init__(self, score: Callable[[bytes], float]) -> None:
        """Call `reorder` after any score has fallen."""
        self.sizes: dict[bytes, int] = {}
        self.room = self.used = self.bytes = 0
        self.subfiles = 1
        """A stripe takes up its size divided by this. Change it only while the shelf is empty."""
        self._score = score
        self._heap: list[tuple[float, bytes]] = []
        """May hold scores that have risen since, and stripes that have left."""

    def add(self, digest: bytes, size: int) -> None:
        self.sizes[digest] = size
        self.used += block_size(size, self.subfiles)
        self.bytes += size
        heapq.heappush(self._heap, (self._score(digest), digest))
        if len(self._heap) > 2 * len(self.sizes) + 64:
            self.reorder()

    def remove(self, digest: bytes) -> None:
        size = self.sizes.pop(digest)
        self.used -= block_size(size, self.subfiles)
        self.bytes -= size

    def reorder(self) -> None:
        self._heap = [(self._score(digest), digest) for digest in self.sizes]
        heapq.heapify(self._heap)

    def may_take(self, size: int, below: float) -> bool:
        """A quick test, which `victims` may yet refute."""
        short = self.used - self.room - (-size // self.subfiles)
        return short <= 0 or (short <= self.used and self._heap[0][0] < max(0, below))

    def victims(
        self, size: int, below: float, is_busy: Callable[[bytes], bool]
    ) -> list[bytes] | None:
        """The lowest stripes that make room for this size, if they all score below a bound."""
        short, heap = self.used - self.room - (-size // self.subfiles), self._heap
        if not self.may_take(size, below):
            return None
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
                short -= block_size(self.sizes[digest], self.subfiles)
        for digest, score in seen.items():
            heapq.heappush(heap, (score, digest))
        return found if short <= 0 else None
