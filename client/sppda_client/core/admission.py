"""Which readers may hold the stripe that they are at, within a part of the memory budget.

A reader is admitted for one stripe at a time. Where there is no room, stripes wait in the order in
which they were asked for, so a reader that has finished one goes to the back. Readers that are at
the same stripe share its room.
"""

import math
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from sppda.coding.layout import Stripe

STALLED_SECONDS = 3.0
"""A reader that takes nothing for so long gives its stripe up, if another waits for the room."""
_LEAST_STALLED_SECONDS, _QUEUE_SECONDS = 1.0, 10.0
"""It gets less time where the queue would take so long if all in it were to stall as well."""


class Reader(Protocol):
    @property
    def has_stripe(self) -> bool:
        """Whether the stripe that it was admitted for has come."""

    @property
    def idle_since(self) -> float:
        """When it last took bytes, or infinity unless there are some for it to take."""


R = TypeVar("R", bound=Reader)


class AdmissionControl(Generic[R]):
    def __init__(self, most_bytes: int, most_coming: int) -> None:
        """Of the admitted stripes, only `most_coming` may be still to come."""
        self.most_bytes, self._most_coming = most_bytes, most_coming
        self.size = 0
        self.wake_at = math.inf
        """When `stalled` must be called again, even if nothing happens."""
        self.admitted: dict[Stripe, list[R]] = {}
        self.waiting: dict[Stripe, list[R]] = {}
        self._at: dict[R, Stripe] = {}

    @property
    def room(self) -> int:
        """Bytes that a newcomer could have now."""
        return 0 if self.waiting else self.most_bytes - self.size

    def ask(self, reader: R, stripe: Stripe, *, is_held: bool) -> bool:
        """Whether the reader is admitted for this stripe, in place of its last. If not, it waits.

        A stripe that `is_held` already, as read-ahead, passes those that wait if it fits.
        """
        if self._at.get(reader) != stripe:
            self.leave(reader)
            self._at[reader] = stripe
            if stripe in self.admitted:
                self.admitted[stripe].append(reader)
            elif (
                stripe not in self.waiting and (is_held or not self.waiting) and self._fits(stripe)
            ):
                self._admit(stripe, [reader])
            else:
                self.waiting.setdefault(stripe, []).append(reader)
        return stripe in self.admitted

    def leave(self, reader: R) -> None:
        if (stripe := self._at.pop(reader, None)) is None:
            return
        stripes = self.admitted if stripe in self.admitted else self.waiting
        stripes[stripe].remove(reader)
        if not stripes[stripe]:
            del stripes[stripe]
            self.size -= stripe.size * (stripes is self.admitted)

    def due(self) -> Iterator[R]:
        """Admits the readers whose turn has come. Each holds its stripe before the next comes."""
        while self.waiting and self._fits(stripe := next(iter(self.waiting))):
            self._admit(stripe, readers := self.waiting.pop(stripe))
            yield from [*readers]

    def stalled(self, now: float) -> list[R]:
        """The readers that must `leave` for the first that waits: those of the idlest stripe."""
        self.wake_at = math.inf
        if not self.waiting or self._has_room_for(next(iter(self.waiting))):
            return []
        idlest = min(self.admitted.values(), key=_idle_since)
        share = _QUEUE_SECONDS * len(self.admitted) / len(self.waiting)
        patience = max(_LEAST_STALLED_SECONDS, min(STALLED_SECONDS, share))
        if (due := _idle_since(idlest) + patience) <= now:
            return [*idlest]
        self.wake_at = min(due, now + patience)  # a reader may be given bytes right after
        return []

    def _has_room_for(self, stripe: Stripe) -> bool:
        return not self.admitted or self.size + stripe.size <= self.most_bytes

    def _fits(self, stripe: Stripe) -> bool:
        admitted, most = self.admitted.values(), self._most_coming
        return self._has_room_for(stripe) and (
            len(admitted) < most or sum(not one[0].has_stripe for one in admitted) < most
        )

    def _admit(self, stripe: Stripe, readers: list[R]) -> None:
        self.admitted[stripe] = readers
        self.size += stripe.size


def _idle_since(readers: list[R]) -> float:
    return max([reader.idle_since for reader in readers])
