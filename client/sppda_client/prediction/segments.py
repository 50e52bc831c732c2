"""What a reader asks for in one request, and the series that it may go through."""

from typing import NamedTuple

END = (1 << 62) - 1
"""The end of a range that is open: it lies beyond the end of any file."""
MOST_NAME_BYTES = 1024
"""A longer name is never predicted. That bounds every table of names."""


class Segment(NamedTuple):
    """A name in the library, and its bytes from `start` up to but not including `end`."""

    name: bytes
    start: int = 0
    end: int = END


class Series:
    """Segments in the order in which a reader is expected to ask for them."""

    is_guessed = False
    """Whether the order was guessed from requests, and not read in a playlist."""

    def segment(self, position: int) -> Segment | None:
        """The segment at a position, or None outside the series."""
        raise NotImplementedError

    def duration(self, position: int) -> float:
        """The seconds that a segment plays for, or 0 if that is not known."""
        return 0.0

    def is_init(self, position: int) -> bool:
        """Whether a segment only initialises the decoder for those that follow it."""
        return False
