"""A player's buffer and its stalls. No I/O: the caller says what time it is."""


class Playout:
    """Playback starts with the first segment, and after a stall goes on with the next one."""

    def __init__(self) -> None:
        self.stalls: list[float] = []
        """The seconds of each that has ended."""
        self._empty_at: float | None = None

    def add(self, seconds: float, now: float) -> None:
        """A whole segment of this length has arrived."""
        if stall := self._stalled_for(now):
            self.stalls.append(stall)
        self._empty_at = now + self.buffered(now) + seconds

    def buffered(self, now: float) -> float:
        return 0.0 if self._empty_at is None else max(0.0, self._empty_at - now)

    def stalled(self, now: float) -> float:
        """The seconds of all stalls, with one that is still going on."""
        return sum(self.stalls) + self._stalled_for(now)

    def _stalled_for(self, now: float) -> float:
        return 0.0 if self._empty_at is None else max(0.0, now - self._empty_at)
