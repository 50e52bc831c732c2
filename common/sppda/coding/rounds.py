"""Algorithm 2 on one list of spans for each of some users.

A round's payload is its packets end to end, longest first. Packets that no member needs, or that
are XORs of others, are left out, and a packet is as long as its longest term. All of this follows
from the array and the list of members, so a payload carries no index of its own.
"""

import operator
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from sppda.coding.layout import Blocks, Ints, Layout, Member, Reader, Spans, as_blocks, as_bytes
from sppda.coding.redundancy import redundant_packets
from sppda.coding.xor import Mixer, Sums, fresh_sums, positions


class RoundPlan:
    """The packets of every round with these users, widths and repeats. See `plan_round`."""

    def __init__(
        self,
        layout: Layout,
        users: tuple[int, ...],
        widths: tuple[int, ...],
        contents: tuple[int, ...],
        coded: bool,
    ) -> None:
        """Members with the same spans have the same number in `contents`."""
        self.coded = coded
        self._subfiles, self._users, self._widths = layout.subfiles, users, widths
        columns, wanted = np.array(users) - 1, np.array(contents)
        self._rows = layout.missing[columns]
        self._lacking = [layout.lacking[user - 1] for user in users]
        self._packets = layout.packets[columns]
        if not coded:
            real = self._rows >= 0
            blocks = (wanted[:, None] * layout.subfiles + self._rows)[real]
            self._packets[real] = np.unique(blocks, return_inverse=True)[1]

        lengths = _lengths(self._packets, widths)
        self._redundant: dict[int, list[int]] = {}
        if coded and len(set(contents)) < len(contents):
            ranks = tuple(map(sorted(widths).index, widths))
            self._redundant = _redundant(layout, users, ranks, contents)
            lengths[list(self._redundant)] = 0
        sent = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        self._sent, self._lengths = sent, lengths[sent]
        self._slot_of = positions(sent, len(lengths))
        distinct, counts = np.unique(self._lengths, return_counts=True)
        self._runs: list[tuple[int, int]] = list(
            zip(distinct[::-1].tolist(), counts[::-1].tolist(), strict=True)
        )
        self._shares: dict[int, list[Sums]] = {}
        self.packet_count = len(sent)
        self.payload_size = int(self._lengths.sum())
        self.uncoded_size = sum(map(operator.mul, widths, self._lacking))

    def contents(self) -> list[tuple[int, int]]:
        """Each packet of the payload, in order, and its length."""
        return list(zip(self._sent.tolist(), self._lengths.tolist(), strict=True))

    def encode(self, members: Sequence[Member], read: Reader) -> memoryview:
        """The payload, from a reader of all rows."""
        shape = (self.packet_count, int(self._lengths.max(initial=0)))
        packets = self._mixer.total(shape, [member.spans for member in members], read)
        if len(self._runs) <= 1:
            return as_bytes(packets)
        ends = np.cumsum([count for _, count in self._runs])
        runs = zip(np.split(packets, ends[:-1]), self._runs, strict=True)
        return as_bytes(np.concatenate([run[:, :length].ravel() for run, (length, _) in runs]))

    def share(self, user: int, payload: bytes | memoryview) -> Blocks:
        """One user's packets, cut to its width, in the order of the rows that it lacks."""
        if len(payload) != self.payload_size:
            raise ValueError(f"a payload of {len(payload)} bytes should have {self.payload_size}")
        n = self._users.index(user)
        if n not in self._shares:
            self._shares[n] = self._plan_share(self._packets[n, : self._lacking[n]])
        shape = (self._lacking[n], self._widths[n])
        out, start = np.empty((0, shape[1]), np.uint8), 0
        for sums, (length, count) in zip(self._shares[n], self._runs, strict=True):
            run = as_blocks(memoryview(payload)[start : start + length * count], length)
            if start == 0:
                out = fresh_sums(shape, sums, run)
            else:
                sums.apply(out, run)
            start += length * count
        return out

    @cached_property
    def _mixer(self) -> Mixer:
        slots = self._slot_of[self._packets]
        if not self.coded:  # a block that several members lack is still one term
            first = np.zeros(slots.size, bool)
            first[np.unique(slots, return_index=True)[1]] = True
            slots = np.where(first.reshape(slots.shape), slots, -1)
        return Mixer(slots, self._rows, self._widths, self._subfiles)

    def _plan_share(self, packets: Ints) -> list[Sums]:
        places, slots = np.arange(len(packets)), self._slot_of[packets]
        unsent = np.flatnonzero(slots < 0)
        if len(unsent):
            parts = [self._redundant[packet] for packet in packets[unsent].tolist()]
            places = np.concatenate([places, np.repeat(unsent, [len(part) for part in parts])])
            slots = np.concatenate([slots, self._slot_of[np.concatenate(parts)]])
        shares, first = [], 0
        for _, count in self._runs:
            inside = (slots >= first) & (slots < first + count)
            shares.append(Sums(places[inside], slots[inside] - first))
            first += count
        return shares


def _lengths(packets: Ints, widths: Sequence[int]) -> Ints:
    """Of each packet, from each member's row of `packets` and its width."""
    lengths = np.zeros(packets.max(initial=-1) + 2, np.intp)  # the last takes the padding
    for n in np.argsort(widths):
        lengths[packets[n]] = widths[n]
    return lengths[:-1]


@lru_cache(maxsize=24)
def _redundant(
    layout: Layout, users: tuple[int, ...], ranks: tuple[int, ...], contents: tuple[int, ...]
) -> dict[int, list[int]]:
    """Widths change with every round, but the search depends only on their order."""
    columns = np.array(users) - 1
    packets, rows = layout.packets[columns], layout.missing[columns]
    lengths = _lengths(packets, [rank + 1 for rank in ranks])
    return redundant_packets(packets, rows, np.array(contents), lengths, layout.subfiles)


_cached_plan = lru_cache(maxsize=12)(RoundPlan)


def plan_round(layout: Layout, members: Sequence[Member], coded: bool) -> RoundPlan:
    """The plan of a coded round, or of one that sends each missing block once as it is."""
    numbers: dict[Spans, int] = {}
    return _cached_plan(
        layout,
        tuple(member.user for member in members),
        tuple(member.width for member in members),
        tuple(numbers.setdefault(member.spans, len(numbers)) for member in members),
        coded,
    )


def cheapest_plan(layout: Layout, members: Sequence[Member]) -> RoundPlan:
    """Coding loses only when spans repeat and differ in width, or elimination was cut short."""
    coded = plan_round(layout, members, coded=True)
    if len({member.spans for member in members}) == len(members):
        return coded
    plain = plan_round(layout, members, coded=False)
    return plain if plain.payload_size <= coded.payload_size else coded
