"""One connected node's cache, as the server knows it.

The node's inventory, not the server, remembers what is held from one connection to the next.
"""

import heapq
import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping

_FIRST_RETRY_SECONDS, _MOST_RETRY_SECONDS = 0.25, 5.0


class Account:
    """A digest here is the key of an entry, and a size is that entry's."""

    def __init__(self, drop: Callable[[list[bytes]], None]) -> None:
        self.inventory: set[bytes] | None = set()
        """What the node has reported so far; None once it has been compared with the library."""
        self.reported = False
        self.lacking: dict[bytes, int] = {}
        self.lacking_size = self.lacking_whole = 0
        """Of all that it lacks, and of the hot stripes among that."""
        self.problem = ""
        self._drop = drop
        self._whole: set[bytes] = set()
        self._todo: deque[bytes] = deque()
        """May also hold stripes that have come or gone since."""
        self._deferred: list[tuple[float, int, bytes]] = []
        self._order = itertools.count()
        self._coming: Counter[bytes] = Counter()
        self._spare: dict[bytes, tuple[float, int]] = {}
        """What is held of files that have gone, oldest first: until when, and its size."""
        self._spare_size = 0
        self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS

    def need(self, sizes: Mapping[bytes, int], *, whole: bool = False) -> None:
        """These stripes belong in the cache. Those that were kept as spares are there already."""
        for digest, size in sizes.items():
            if not self._unspare(digest) and digest not in self.lacking:
                self.lacking[digest] = size
                self.lacking_size += size
                self._todo.append(digest)
                if whole:
                    self._whole.add(digest)
                    self.lacking_whole += size

    def retire(self, sizes: Mapping[bytes, int], until: float) -> None:
        """These stripes no longer belong in the cache. What is held of them stays for a time."""
        for digest, size in sizes.items():
            if not self._fulfil(digest) and digest not in self._spare:
                self._spare[digest] = until, size
                self._spare_size += size

    def discard(self, digests: list[bytes]) -> None:
        """These stripes no longer belong in the cache, and will not return."""
        for digest in digests:
            self._fulfil(digest)
            self._unspare(digest)
        if digests:
            self._drop(digests)

    def lose(self, digests: Iterable[bytes]) -> None:
        for digest in digests:
            self._unspare(digest)

    def trim(self, now: float, most: float) -> bool:
        """Drop the spares that are due, and the oldest beyond a size. Says if there were any."""
        due, size = [], self._spare_size
        for digest, (until, own) in self._spare.items():
            if until > now and size <= most:
                break
            due.append(digest)
            size -= own
        self.discard(due)
        return bool(due)

    def can_take(self, digest: bytes, now: float) -> bool:
        return digest in self.lacking and digest not in self._coming and self._may_try(now)

    def next_lacking(self, now: float, held_until: Callable[[bytes], float]) -> bytes | None:
        """The first stripe that the node can take and that is not held back."""
        while self._deferred and self._deferred[0][0] <= now:
            self._todo.append(heapq.heappop(self._deferred)[2])
        while self._todo and self._may_try(now):
            if self.can_take(digest := self._todo[0], now):
                if (until := held_until(digest)) <= now:
                    return digest
                heapq.heappush(self._deferred, (until, next(self._order), digest))
            self._todo.popleft()
        return None

    def expect(self, digest: bytes) -> None:
        """Something of this stripe is under way. Each call is ended by one of `conclude`."""
        self._coming[digest] += 1

    def conclude(self, digest: bytes) -> None:
        self._coming[digest] -= 1
        if not self._coming[digest]:
            del self._coming[digest]
            if digest in self.lacking:
                self._todo.appendleft(digest)

    def stored(self, digest: bytes) -> None:
        self._fulfil(digest)
        self.problem, self._retry_seconds = "", _FIRST_RETRY_SECONDS

    def cannot_store(self, problem: str, now: float) -> None:
        self.problem, self._retry_at = problem if self.lacking else "", now + self._retry_seconds
        self._retry_seconds = min(2 * self._retry_seconds, _MOST_RETRY_SECONDS)

    def _may_try(self, now: float) -> bool:
        """A node that could not store is tried with one stripe, now and then."""
        return not self.problem or (now >= self._retry_at and not self._coming)

    def _fulfil(self, digest: bytes) -> bool:
        size = self.lacking.pop(digest, 0)
        self.lacking_size -= size
        if digest in self._whole:
            self._whole.remove(digest)
            self.lacking_whole -= size
        if size and not self.lacking:
            self.problem, self._todo, self._deferred = "", deque(), []
        return bool(size)

    def _unspare(self, digest: bytes) -> bool:
        spare = self._spare.pop(digest, None)
        self._spare_size -= spare[1] if spare else 0
        return spare is not None
