"""How much of plain rounds a path may have under way. No I/O: time is an argument.

Nodes answer each piece, and the first answer shows that it has crossed the link. From that follow
the path's rate and round trip. About two pieces are kept in flight beyond the round trip, so the
link never idles and no queue on the way, in the kernel or in a router, grows longer than that.
"""

import math
from collections import deque
from typing import NamedTuple

PIECE_SECONDS = 0.08
_LEAST_PIECE_BYTES, _MOST_PIECE_BYTES = 32 << 10, 2 << 20
_FIRST_RATE = _LEAST_PIECE_BYTES / PIECE_SECONDS
IDLE_SECONDS = 1.0
"""After a pause this long the link may be another, so its rate is found anew."""
_OVERDUE_SECONDS = 1.0


class _Sent(NamedTuple):
    number: int
    size: int
    at: float
    ahead: int
    """Bytes in flight as it left, its own included."""


class Flow:
    def __init__(self) -> None:
        self.piece_seconds = PIECE_SECONDS
        self._rate = _FIRST_RATE
        self._round_trip = math.inf
        self._flight: deque[_Sent] = deque()
        self._flying = 0
        self._active_at = -math.inf

    def piece_bytes(self, now: float) -> int:
        self._advance(now)
        return int(min(_MOST_PIECE_BYTES, max(_LEAST_PIECE_BYTES, self._rate * self.piece_seconds)))

    def has_room(self, now: float) -> bool:
        piece = self.piece_bytes(now)
        # Half a round trip more than the link holds lets the rate grow.
        return self._flying <= 1.25 * piece + 1.5 * self._rate * self._delay

    def sent(self, number: int, size: int, now: float) -> None:
        self._advance(now)
        self._flying += size
        self._flight.append(_Sent(number, size, now, self._flying))
        self._active_at = now

    def answered(self, number: int, now: float) -> None:
        """Pieces cross in order, so this one's answer speaks for the earlier ones too."""
        while self._flight and self._flight[0].number <= number:
            piece = self._flight.popleft()
            self._flying -= piece.size
            self._active_at = now
            if piece.number == number:
                self._learn(piece, max(now - piece.at, 1e-6))

    def withdraw(self, number: int) -> None:
        if self._flight and self._flight[-1].number == number:
            self._flying -= self._flight.pop().size

    @property
    def _delay(self) -> float:
        return 0 if self._round_trip == math.inf else self._round_trip

    def _learn(self, piece: _Sent, seconds: float) -> None:
        """A piece that met no queue shows only that the path is at least so fast."""
        first, rate = self._round_trip == math.inf, piece.ahead / seconds
        self._round_trip = min(self._round_trip, seconds)
        if first or seconds > self._round_trip + self.piece_seconds:
            self._rate = min(rate, 2 * self._rate)
        else:
            self._rate = max(self._rate, min(rate, 2 * self._rate))

    def _advance(self, now: float) -> None:
        overdue = _OVERDUE_SECONDS + 3 * self._delay + 2 * self._flying / self._rate
        if self._flight and now - self._active_at > overdue:  # its takers may all be frozen
            self._flight.clear()
            self._flying, self._rate = 0, min(self._rate, _FIRST_RATE)
        elif not self._flight and now - self._active_at > IDLE_SECONDS:
            self._rate, self._round_trip = _FIRST_RATE, math.inf
