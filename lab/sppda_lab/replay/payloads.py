"""The size of a coded round, without encoding it."""

from collections import defaultdict

import numpy as np

from sppda.coding.layout import Ints, Layout, Member, width_of
from sppda.coding.rounds import cheapest_plan

_SAMPLES, _SAMPLED_CELLS = 16, 3_000_000


class Payloads:
    """Exact where the members' spans differ.

    Repeats make packets redundant, and finding those is slow. So it is done for the first rounds
    of each kind, and their saving is applied to the rest.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        users = range(1, layout.array.users + 1)
        self._rows = [_bits(layout.missing_rows(user), layout.subfiles) for user in users]
        self._samples: dict[tuple[int, int], list[int]] = defaultdict(lambda: [0, 0, 0])
        self._cells = _SAMPLED_CELLS

    def size(self, members: list[Member]) -> float:
        sent, count, coded = 0, 0, 0
        rows = dict.fromkeys((spans for _, spans in members), 0)
        for width, user in sorted([(one.width, one.user) for one in members], reverse=True):
            sent |= self._layout.packet_bits[user - 1]
            coded -= (count - (count := sent.bit_count())) * width
        if len(rows) == len(members):
            return coded
        for user, spans in members:
            rows[spans] |= self._rows[user - 1]
        plain = sum(lacked.bit_count() * width_of(spans) for spans, lacked in rows.items())
        sample = self._samples[len(members), len(rows)]
        if sample[0] < _SAMPLES and self._cells > 0:
            self._cells -= 2000 + len(members) * self._layout.missing.shape[1]
            exact = cheapest_plan(self._layout, members).payload_size
            sample[:] = sample[0] + 1, sample[1] + exact, sample[2] + min(coded, plain)
            return exact
        return min(coded, plain) * (sample[1] / sample[2] if sample[2] else 1)


def _bits(numbers: Ints, count: int) -> int:
    flags = np.zeros(count, bool)
    flags[numbers] = True
    return int.from_bytes(np.packbits(flags).tobytes())
