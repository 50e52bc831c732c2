"""What one user wants, has been sent, and says that it will want. No I/O."""

from collections.abc import Collection
from dataclasses import dataclass, field

from sppda.coding.layout import Stripe
from sppda.wire.reach import bytes_in_a

_UNSETTLED_BYTES = 16 << 20
"""For each user, beyond what it can read in a round trip."""


@dataclass(eq=False)
class Wants:
    patience: float
    queued: dict[bytes, Stripe] = field(default_factory=dict)
    sent: dict[bytes, tuple[int, int]] = field(default_factory=dict)
    """The round's number and the stripe's size, for each stripe sent and not settled."""
    told: tuple[Collection[bytes], bool] = (), False
    presumed: dict[bytes, bool] = field(default_factory=dict)
    """The first stripes of files that it has opened, and whether each file goes on."""
    lapsed: bool = False
    midway: bool = False
    """It has had a round, and has had more to ask for ever since."""

    @property
    def blocked(self) -> Collection[bytes]:
        return [*self.told[0], *self.presumed] if self.presumed else self.told[0]

    @property
    def more(self) -> bool:
        return self.told[1] or any(self.presumed.values())

    def has_room(self, round_trip: float) -> bool:
        if not self.sent:
            return True
        unsettled = sum(size for _, size in self.sent.values())
        return unsettled < _UNSETTLED_BYTES + bytes_in_a(round_trip)

    def starving_for(self) -> bytes | None:
        return next((digest for digest in self.blocked if digest in self.queued), None)
