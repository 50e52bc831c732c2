"""A map that forgets the entries that were used least recently."""

from collections import OrderedDict
from typing import Generic, TypeVar

T = TypeVar("T")


class Lru(Generic[T]):
    def __init__(self) -> None:
        self.size = 0
        """The sum of the entries' sizes."""
        self._entries: OrderedDict[bytes, tuple[T, int]] = OrderedDict()

    def __contains__(self, key: bytes) -> bool:
        return key in self._entries

    def get(self, key: bytes) -> T | None:
        if key not in self._entries:
            return None
        self._entries.move_to_end(key)
        return self._entries[key][0]

    def pop(self, key: bytes) -> T | None:
        value, size = self._entries.pop(key, (None, 0))
        self.size -= size
        return value

    def put(self, key: bytes, value: T, size: int) -> None:
        self.pop(key)
        self._entries[key] = value, size
        self.size += size

    def trim(self, most_size: int) -> None:
        while self._entries and self.size > most_size:
            self.pop(next(iter(self._entries)))
