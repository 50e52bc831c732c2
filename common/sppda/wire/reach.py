"""How far delivery may run ahead of a reader. Both ends derive it from the round trip."""

MOST_AHEAD_BYTES = 32 << 20
"""For all downloads of one user together."""
_READING_RATE = 40e6
"""Bytes a second that read-ahead can sustain. On a slower link the wants only wait their turn."""


def bytes_in_a(round_trip: float) -> int:
    return int(min(MOST_AHEAD_BYTES, _READING_RATE * round_trip))
