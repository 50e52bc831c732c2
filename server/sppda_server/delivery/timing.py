"""A node's round trip, from pings. No I/O: time is an argument."""

import math

LONG_SECONDS = 0.04
"""From this round trip on, waiting for an answer costs more than the means of avoiding it."""
_BUSY_SECONDS = 0.25
"""A rise of up to this may be a busy processor, so it is believed only when it repeats."""


class Timing:
    def __init__(self) -> None:
        self.round_trip = 0.0
        """With no queue on the way."""
        self.latest = 0.0
        """With whatever queue there was."""
        self.pinged_at = self.quietly_pinged_at = -math.inf
        self._quiet_ping: float | None = None
        self._previous: float | None = None

    @property
    def is_long(self) -> bool:
        return self.round_trip >= LONG_SECONDS

    @property
    def is_being_timed(self) -> bool:
        return self._quiet_ping is not None

    @property
    def is_in_doubt(self) -> bool:
        """The last answer was much later than the estimate, and no ping is out to settle that."""
        later = (self._previous or 0) > 1.5 * self.round_trip + LONG_SECONDS / 2
        return later and not self.is_being_timed

    def pinged(self, now: float, quiet: bool) -> None:
        """`quiet` says that no round of ours is on the link."""
        self.pinged_at = now
        if quiet:
            self._quiet_ping = self.quietly_pinged_at = now

    def answered(self, sent_at: float, now: float) -> None:
        self.latest = sample = max(0.0, now - sent_at)
        if self._quiet_ping is not None and abs(sent_at - self._quiet_ping) < 1e-5:
            self.round_trip = max(min(sample, self._previous or 0), sample - _BUSY_SECONDS)
            self._previous, self._quiet_ping = sample, None
        else:
            self.round_trip = min(self.round_trip, sample)
