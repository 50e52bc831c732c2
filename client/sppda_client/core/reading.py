"""Which stripes a download needs, and how far ahead of its reader they are asked for. No I/O.

A reader may hang up at any moment, as players do when they seek. So read-ahead starts small, and
grows by twice what has been read. It ends at four stripes beyond what a round trip calls for.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sppda.coding.layout import Stripe
from sppda.wire.bodies import Manifest
from sppda.wire.reach import bytes_in_a
from sppda_client.prediction.segments import END

_STRIPES_AHEAD = 4
_BELIEVED_BYTES = 8 << 20
_SOON_SECONDS = 2.0
"""A reader whose bytes will last it longer is in no hurry, whatever the round trip."""

ByteRange = tuple[int, int]
"""From one byte up to another. Before a file's size is known, a negative start is from its end."""
WHOLE_FILE = [(0, END)]


class Slice(NamedTuple):
    """The part of a stripe that a range covers, and where that ends in the file."""

    stripe: Stripe
    first: int
    size: int
    end: int


def slices(manifest: Manifest, ranges: Sequence[ByteRange]) -> Iterator[Slice]:
    for start, end in ranges:
        start = max(0, manifest.size + start) if start < 0 else start
        for number in manifest.stripes_in(start, end):
            stripe, offset = manifest.stripe(number), number * manifest.stripe_size
            first, last = max(0, start - offset), min(stripe.size, end - offset)
            yield Slice(stripe, first, last - first, offset + last)


class ReadAhead:
    def __init__(self, ranges: Sequence[ByteRange], round_trip: float, *, ranged: bool) -> None:
        """A request for the whole file, or for modest ranges with ends, is taken at its word."""
        self._in_flight, self._read = bytes_in_a(round_trip), 0
        asked = sum(-start if start < 0 else end - start for start, end in ranges)
        self._believed = asked if ranged and asked <= _BELIEVED_BYTES else 0
        self._ranged, self._busy_seconds = ranged, 0.0

    @property
    def is_exact(self) -> bool:
        return self._believed > 0

    def adapt(self, round_trip: float) -> None:
        self._in_flight = bytes_in_a(round_trip)

    def advance(self, size: int) -> None:
        self._read += size

    def took(self, seconds: float) -> None:
        """The reader was busy with a slice for so long."""
        self._busy_seconds += seconds

    def reach(self, stripe_size: int) -> int:
        """A stripe is asked for if the reader needs it within so many bytes."""
        first = self._believed if self._ranged else 2 * stripe_size + self._in_flight
        return max(1, min(first + 2 * self._read, _STRIPES_AHEAD * stripe_size + self._in_flight))

    def is_low(self, ready: int) -> bool:
        """Whether a reader with so many bytes ready will wait, unless more are sent now."""
        is_soon = ready * self._busy_seconds <= _SOON_SECONDS * self._read
        return is_soon and ready <= min(self._in_flight // 2, self._read)
