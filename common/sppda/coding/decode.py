"""From packets back to a user's spans.

Every foreign term of a user's packet lies in its helper's rows or in its private rows (C3). The XOR
of the terms in the helper's rows is the same for all users of that helper, so the helper computes
it once a round. A user reads its own blocks and at most one block a packet from its helper: never
more than it gets in the end.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppda.coding.layout import (
    HELPER,
    MISSING,
    PRIVATE,
    Blocks,
    Ints,
    Layout,
    Member,
    Reader,
    Spans,
    Stripe,
    as_bytes,
    digest_of,
    width_of,
)
from sppda.coding.xor import Mixer, positions

_MOST_RUNS = 8


class _Canceller:
    """Sums the terms that lie in one cache's rows, into the slot that each packet is given."""

    def __init__(self, layout: Layout, rows: Ints, slot_of_packet: Ints) -> None:
        self._layout, self._held = layout, len(rows)
        self._block_of_row = positions(rows, layout.subfiles)
        self._slot_of_packet = slot_of_packet
        self._cached_mixer = lru_cache(maxsize=8)(self._new_mixer)

    def mixer(self, members: Sequence[Member]) -> Mixer:
        users = tuple(member.user for member in members)
        return self._cached_mixer(users, tuple(member.width for member in members))

    def _new_mixer(self, users: tuple[int, ...], widths: tuple[int, ...]) -> Mixer:
        columns = np.array(users, np.intp) - 1
        slots = self._slot_of_packet[self._layout.packets[columns]]
        return Mixer(slots, self._block_of_row[self._layout.missing[columns]], widths, self._held)


class _Helped:
    """Which of a user's packets have a term in its helper's rows. Both ends must agree on it."""

    def __init__(self, layout: Layout, helper_rows: Ints) -> None:
        self._layout = layout
        self._in_helper = positions(helper_rows, layout.subfiles) >= 0
        self._cached = lru_cache(maxsize=4)(self._packets_with_a_term)

    def places(self, user: int, members: Sequence[Member]) -> Ints:
        has_term = self._cached(tuple(member.user for member in members))
        return np.flatnonzero(has_term[self._layout.packets_of(user)])

    def _packets_with_a_term(self, users: tuple[int, ...]) -> NDArray[np.bool_]:
        layout, columns = self._layout, np.array(users, np.intp) - 1
        has_term = np.zeros(layout.array.packets, bool)
        has_term[layout.packets[columns][self._in_helper[layout.missing[columns]]]] = True
        return has_term


class HelperCoder:
    """The helper's part of decoding."""

    def __init__(self, layout: Layout, helper: int) -> None:
        self._layout = layout
        self.rows = layout.helper_rows(helper)
        self.users = frozenset(layout.array.users_of(helper))
        packets = np.unique(layout.packets[np.array(sorted(self.users), np.intp) - 1])
        packets = packets[packets >= 0]
        self._count = len(packets)
        self._slot_of = positions(packets, layout.array.packets)
        self._canceller = _Canceller(layout, self.rows, self._slot_of)
        self._helped = _Helped(layout, self.rows)

    def cancel(self, members: Sequence[Member], read: Reader) -> Blocks:
        """The helper's terms of each packet that its users can need, XORed. One result a round."""
        width = max(member.width for member in members if member.user in self.users)
        spans = [member.spans for member in members]
        return self._canceller.mixer(members).total((self._count, width), spans, read)

    def share(self, member: Member, members: Sequence[Member], cancelled: Blocks) -> Blocks:
        """The part of `cancel`'s result that one user needs."""
        helped = self._helped.places(member.user, members)
        slots = self._slot_of[self._layout.packets_of(member.user)[helped]]
        return cancelled[slots, : member.width]


class Assembly(NamedTuple):
    """A user's spans between `Decoder.begin` and `Decoder.finish`."""

    spans: Spans
    others: Sequence[Member]
    blocks: Blocks
    helped: Blocks
    scattered: Blocks | None
    from_helper: list[memoryview]
    """For the caller to fill, in order, with the spans' helper rows and `HelperCoder.share`.

    Where it can, this puts the helper's rows straight into their places.
    """


class Decoder:
    """The user's part of decoding, the same for every transport."""

    def __init__(self, layout: Layout, user: int) -> None:
        self._layout, self._user = layout, user
        self.helper_rows = layout.helper_rows(layout.array.helper_of(user))
        runs = np.split(self.helper_rows, np.flatnonzero(np.diff(self.helper_rows) > 1) + 1)
        self._helper_runs = [(run[0], run[-1] + 1) for run in runs if len(run)]
        self.private_rows = layout.private_rows(user)
        self.missing_rows = layout.missing_rows(user)
        place_of_packet = positions(layout.packets_of(user), layout.array.packets)
        self._canceller = _Canceller(layout, self.private_rows, place_of_packet)
        self._helped = _Helped(layout, self.helper_rows)

    def recover(
        self, others: Sequence[Member], packets: Blocks, helped: Blocks, read: Reader
    ) -> Blocks:
        """The blocks that the user lacks. `others` is empty when the packets are plain blocks.

        `helped` is `HelperCoder.share`, and `read` reads the private cache.
        """
        places = self._helped.places(self._user, others)
        if len(packets) != len(self.missing_rows) or len(helped) != len(places):
            raise ValueError("the wrong number of blocks arrived")
        if len(places) == len(packets):
            blocks: Blocks = packets ^ helped
        else:
            blocks = packets.copy()
            blocks[places] ^= helped
        self._canceller.mixer(others).add(blocks, [member.spans for member in others], read)
        return blocks

    def begin(self, spans: Spans, others: Sequence[Member]) -> Assembly:
        width = width_of(spans)
        blocks = np.empty((self._layout.subfiles, width), np.uint8)
        helped = np.empty((len(self._helped.places(self._user, others)), width), np.uint8)
        if len(self._helper_runs) <= _MOST_RUNS:
            scattered, own = None, [blocks[first:end] for first, end in self._helper_runs]
        else:
            own = [scattered := np.empty((len(self.helper_rows), width), np.uint8)]
        return Assembly(spans, others, blocks, helped, scattered, [*map(as_bytes, [*own, helped])])

    def finish(
        self, assembly: Assembly, packets: Blocks, read: Reader, groups: int = MISSING
    ) -> Blocks:
        """All rows of the spans, not yet `verified`.

        With more `groups` than the missing rows, `packets` are all those rows, uncoded.
        """
        spans, others, blocks, helped, scattered, _ = assembly
        if groups == MISSING:
            blocks[self.missing_rows] = self.recover(others, packets, helped, read)
        else:
            blocks[self._layout.groups[self._user - 1] & groups != 0] = packets
        if scattered is not None and not groups & HELPER:
            blocks[self.helper_rows] = scattered
        if len(self.private_rows) and not groups & PRIVATE:
            blocks[self.private_rows] = read([spans], [np.arange(len(self.private_rows))])
        return blocks


def verified(stripe: Stripe, blocks: Blocks) -> memoryview:
    """A stripe's bytes from all its blocks. Raises ValueError if they do not have its digest."""
    data = as_bytes(blocks)[: stripe.size]
    if digest_of(data) != stripe.digest:
        raise ValueError("the decoded stripe has the wrong digest")
    return data
