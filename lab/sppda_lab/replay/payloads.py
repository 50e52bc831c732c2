"""The size of a coded round, without encoding it."""

from collections import defaultdict

import numpy as np

from sppda.coding.layout import Ints, Layout, Member
from sppda.coding.rounds import cheapest_plan

_SAMPLES, _SAMPLED_CELLS = 16, 3_000_000


class Payloads:
    """Exact where the members' stripes differ.

    Repeats make packets redundant, and finding those is slow. So it is done for the first rounds
    of each kind, and their saving is applied to the rest.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        users = range(1, layout.array.users + 1)
        self._packets = [_bits(layout.packets_of(user), layout.array.packets) for user in users]
        self._rows = [_bits(layout.missing_rows(user), layout.subfiles) for user in users]
        self._samples: dict[tuple[int, int], list[int]] = defaultdict(lambda: [0, 0, 0])
        self._cells = _SAMPLED_CELLS

    def size(self, members: list[Member]) -> float:
        width, sent, count, coded = self._layout.width, 0, 0, 0
        rows = dict.fromkeys((stripe for _, stripe in members), 0)
        for user, stripe in sorted(members, key=lambda member: -member.stripe.size):
            sent |= self._packets[user - 1]
            coded -= (count - (count := sent.bit_count())) * width(stripe)
        if len(rows) == len(members):
            return coded
        for user, stripe in members:
            rows[stripe] |= self._rows[user - 1]
        plain = sum(lacked.bit_count() * width(stripe) for stripe, lacked in rows.items())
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
