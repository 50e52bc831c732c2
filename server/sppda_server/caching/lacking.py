"""The entries that each cache lacks. Caches mostly lack the same ones, so they share one table."""

from collections.abc import Iterator

from sppda.coding.layout import Stripe


class LackingTable:
    def __init__(self) -> None:
        self.stripes: dict[bytes, Stripe] = {}
        self.caches: dict[bytes, int] = {}
        """By the entry's key, with a bit for each cache that lacks it."""


class Lacking:
    """Those of one cache, as keys with their stripes."""

    __slots__ = ("_bit", "_count", "_table")

    def __init__(self, table: LackingTable, cache: int) -> None:
        self._table, self._bit, self._count = table, 1 << cache, 0

    def __len__(self) -> int:
        return self._count

    def __contains__(self, key: bytes) -> bool:
        return self._table.caches.get(key, 0) & self._bit != 0

    def __iter__(self) -> Iterator[bytes]:
        keys = self._table.caches.items() if self._count else ()
        return (key for key, caches in keys if caches & self._bit)

    def __getitem__(self, key: bytes) -> Stripe:
        return self._table.stripes[key]

    def add(self, key: bytes, stripe: Stripe) -> None:
        """Of an entry that is not among them."""
        table, self._count = self._table, self._count + 1
        table.stripes[key], table.caches[key] = stripe, table.caches.get(key, 0) | self._bit

    def remove(self, key: bytes) -> Stripe:
        table, self._count = self._table, self._count - 1
        if others := table.caches[key] & ~self._bit:
            table.caches[key] = others
            return table.stripes[key]
        stripe = table.stripes.pop(key)
        del table.caches[key]
        if not table.caches:  # a dictionary never shrinks by itself
            table.stripes, table.caches = {}, {}
        return stripe
