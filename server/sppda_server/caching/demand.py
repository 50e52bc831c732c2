"""What the server learns of demand: how popular each stripe is, and how downloads overlap.

Requests age by the bytes that are asked for after them, so a quiet night forgets nothing. A long
memory ranks steady demand well, and a short one follows change. Both are kept. The long one counts
until the short one has foretold requests clearly better (Page's test), and then starts again from
it. A crawler misleads neither, since neither foretells it.

Ageing costs no work: each request simply counts for more than the one before.
"""

import math
from collections.abc import Collection, Iterable

_LONG_CACHES, _SHORT_CACHES = 100, 3
"""A request fades to 1/e while so many times the caches' size is asked for."""
_EVIDENCE = 8.0
"""The logarithm of a likelihood ratio. One request adds at most 1."""
_MOST_UNIT = 1e50
_FORGOTTEN = 1e-3
_NEVER = (0.0, 0.0, 0.0)
_STEPS, _MEMORY_CACHES = 32, 100

Concurrency = list[tuple[float, float]]
"""The chances that, while a user needs a byte, a certain other user is downloading too. Each comes
with the share of the bytes to which it applies."""
ALONE: Concurrency = [(0.0, 1.0)]


class Popularity:
    def __init__(self, cache_bytes: int) -> None:
        self.records: dict[bytes, list[float]] = {}
        """By digest: the long count, the sum of its terms' squares, and the short count."""
        self.unit = self._short_unit = 1.0
        """What a request adds to a count now."""
        self.era = 0
        """Within an era, counts only rise."""
        self.demand = 0.0
        """The bytes of the requests that the long memory holds."""
        self.files = 1
        self._long, self._short = _LONG_CACHES * cache_bytes, _SHORT_CACHES * cache_bytes
        self._starts = self._short_starts = 1e-9
        self._evidence = 0.0

    @property
    def horizon(self) -> float:
        """The bytes of demand for which the counts may be trusted to hold."""
        return min(4 * self.demand, self._long)

    def score(self, digest: bytes) -> float:
        return self.records.get(digest, _NEVER)[0]

    def count(self, digest: bytes, size: int, starts_file: bool) -> float:
        """Returns how many times less the earlier requests count from now on.

        Only a file's first stripe is evidence of change: the others follow from it.
        """
        growth = math.exp(size / self._long)
        self.unit = unit = self.unit * growth
        self._short_unit = short = self._short_unit * math.exp(size / self._short)
        self.demand = self.demand / growth + size
        if (record := self.records.get(digest)) is None:
            record = self.records[digest] = [0.0, 0.0, 0.0]
        if starts_file:
            chance = 0.5 / self.files
            ratio = (record[2] / self._short_starts + chance) / (record[0] / self._starts + chance)
            evidence = self._evidence + (math.log(0.5 + 0.5 * ratio) if ratio < 4.4 else 1)
            self._evidence = evidence if evidence > 0 else 0
            self._starts += unit
            self._short_starts += short
        record[0] += unit
        record[1] += unit * unit
        record[2] += short
        if self._evidence > _EVIDENCE:
            growth *= max(1, self._starts / unit / (self._short_starts / short))
            self._start_again()
        elif short > _MOST_UNIT:
            self._rescale()
        return growth

    def inherit(self, digest: bytes, forebear: bytes) -> None:
        """A new version of a stripe is as popular as the one that it replaces."""
        if (record := self.records.get(forebear)) and digest not in self.records:
            self.records[digest] = record.copy()

    def presume(self, digest: bytes, requests: float) -> None:
        """For a stripe whose requests were not seen, though there must have been some."""
        counts = [requests * self.unit, requests * self.unit**2, requests * self._short_unit]
        self.records.setdefault(digest, counts)

    def dump(self) -> list[tuple[bytes, float, float, float]]:
        """The records, in requests."""
        unit, short = self.unit, self._short_unit
        records = list(self.records.items())
        return [(digest, a / unit, b / unit**2, c / short) for digest, (a, b, c) in records]

    def totals(self) -> tuple[float, float, float]:
        return self.demand, self._starts / self.unit, self._short_starts / self._short_unit

    def restore(
        self, records: Iterable[tuple[bytes, float, float, float]], totals: tuple[float, ...]
    ) -> None:
        self.records = {digest: counts for digest, *counts in records if counts[0] > _FORGOTTEN}
        self.demand, self._starts, self._short_starts = (max(1e-9, one) for one in totals)
        self.unit = self._short_unit = 1.0
        self.era += 1

    def _rescale(self) -> None:
        self.restore(self.dump(), self.totals())

    def _start_again(self) -> None:
        demand, starts, short_starts = self.totals()
        records = ((one, short, short * min(short, 0.7), short) for one, _, _, short in self.dump())
        self.restore(records, (demand * short_starts / starts, short_starts, short_starts))
        self._evidence = 0.0


class Overlap:
    """Rounds hold only stripes that are not hot, so they show a part of those who download."""

    def __init__(self, users: int, cache_bytes: int) -> None:
        self.sent = [0.0] * (2 * _STEPS + 1)
        """Bytes by chance. An estimate may pass 1, and cutting it there would bias the mean."""
        self.asked = self.missed = 1.0
        self._others, self._memory = max(1, users - 1), _MEMORY_CACHES * cache_bytes

    def met(self, sizes: Collection[int], standing_by: int = 0) -> None:
        """Users got so many different bytes in one round, down one path. So many more had
        predictions, and would have ridden along if those had been coded."""
        self.missed += sum(sizes)
        step = _STEPS * max(1, self.asked / self.missed) / self._others
        shorter = 0
        for others, size in zip(range(len(sizes) - 1, -1, -1), sorted(sizes), strict=True):
            chance = min(2 * _STEPS, round((others + standing_by) * step))
            self.sent[chance] += (others + 1) * (size - shorter)
            shorter = size
        if self.asked > self._memory:
            self.asked, self.missed = self.asked / 2, self.missed / 2
            self.sent = [size / 2 for size in self.sent]

    def dump(self) -> list[float]:
        return [self.asked, self.missed, *self.sent]

    def restore(self, dumped: list[float]) -> None:
        if dumped:
            self.asked, self.missed, *self.sent = dumped

    def concurrency(self) -> Concurrency:
        total = sum(self.sent)
        return [(n / _STEPS, size / total) for n, size in enumerate(self.sent) if size] or ALONE


def active_users(concurrency: Concurrency, users: int) -> float:
    return 1 + (users - 1) * min(1, sum(chance * share for chance, share in concurrency))
