"""What ordinary caches of the same sizes would put on the link. They pay for no headers."""

from collections import OrderedDict
from collections.abc import Sequence

from sppda import SPPDA
from sppda_lab.replay.trace import Request, Trace


class _Lru:
    """It holds as much of a file as was asked for, and fetches only what it lacks."""

    def __init__(self, size: int) -> None:
        self._size = self._room = size
        self._held: OrderedDict[int, int] = OrderedDict()

    def read(self, file: int, size: int) -> int:
        """Returns how many of these first bytes it had."""
        held = self._held
        if had := held.get(file, 0):
            held.move_to_end(file)
        if had < size <= self._size:
            held[file] = size
            self._room -= size - had
            while self._room < 0:
                self._room += held.popitem(last=False)[1]
        return had


class LruNetwork:
    """A cache at each user, which asks the cache at its helper, which asks the server."""

    def __init__(self, array: SPPDA, helper_size: int, private_size: int) -> None:
        self.link_bytes = 0
        helpers = [_Lru(helper_size) for _ in array.profile]
        users = range(1, array.users + 1)
        self._caches = {k: (_Lru(private_size), helpers[array.helper_of(k) - 1]) for k in users}

    def serve(self, requests: Sequence[Request]) -> None:
        for user, file, size in requests:
            own, helper = self._caches[user]
            if (had := own.read(file, size)) < size:
                self.link_bytes += max(0, size - max(had, helper.read(file, size)))


def most_popular(
    trace: Trace, weights: Sequence[float] | None, helper_size: int, private_size: int
) -> tuple[int, int]:
    """The bytes of the misses, and of the one copy that fills all caches.

    Users hold the most popular files and helpers the next. Without weights, they know in advance
    what the trace will ask for.
    """
    seen = [asked / (size or 1) for asked, size in zip(trace.asked, trace.sizes, strict=True)]
    ranks, rooms = weights or seen, [private_size, helper_size]
    missed = placed = 0
    for file in sorted(range(len(seen)), key=lambda file: -ranks[file]):
        size = trace.sizes[file]
        if (cache := next((n for n, room in enumerate(rooms) if size <= room), None)) is None:
            missed += trace.asked[file]
        else:
            rooms[cache] -= size
            placed += size
    return missed, placed
