"""What is kept of a playlist, in either format, and the limits on how much that may be."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, takewhile
from typing import NamedTuple

from sppda_client.prediction.segments import END, Segment, Series
from sppda_client.prediction.uris import file_name

MOST_RENDITION_ENTRIES = 20_000
"""That is eleven hours of two-second segments."""
MOST_ENTRIES = 50_000
"""That is a film of two hours in thirteen renditions, and is read in about a second."""
# With this many characters in its URIs, the largest playlist still fits the predictor's memory.
_MOST_URI_CHARACTERS = 5_000_000
# A playlist cannot keep a run from pausing for longer than a long piece of music would.
_MOST_SECONDS = 600.0
_EMPTY_RENDITION_BYTES = 1000


def key_of(name: bytes, start: int) -> int:
    """What a request is looked up by. Its end is left out, since players may leave that open."""
    return hash((name, start))


class Entry(NamedTuple):
    segment: Segment
    duration: float = 0.0
    is_init: bool = False


class Budget:
    """Bounds the work on one playlist. Entries that turn out to be useless are charged too."""

    def __init__(self) -> None:
        self._entries, self._characters = MOST_ENTRIES, _MOST_URI_CHARACTERS

    @property
    def is_spent(self) -> bool:
        return self._entries <= 0 or self._characters <= 0

    def segment(
        self, base: bytes | None, uri: str, start: int = 0, end: int = END
    ) -> Segment | None:
        """Charge for one entry, and return its segment if that is a part of the library."""
        self._entries -= 1
        self._characters -= len(base or b"") + len(uri.encode("utf-8", "replace"))
        name = file_name(base, uri)
        return Segment(name, start, end) if name and 0 <= start < end <= END else None


class Rendition(Series):
    """The segments of one track in playing order, each init segment before those that need it.

    They are packed into arrays, which take a fraction of the memory that tuples would.
    """

    def __init__(self, entries: Sequence[Entry], *, has_alternatives: bool = False) -> None:
        self.has_alternatives = has_alternatives
        names = [entry.segment.name for entry in entries]
        pairs = zip(min(names, default=b""), max(names, default=b""), strict=False)
        self._prefix = bytes(byte for byte, _ in takewhile(lambda two: two[0] == two[1], pairs))
        endings = [name[len(self._prefix) :] for name in names]
        self._endings = b"".join(endings)
        self._offsets = array("I", accumulate(map(len, endings), initial=0))
        ranges = [entry.segment[1:] for entry in entries]
        self._ranges = array("q")
        if any(one != (0, END) for one in ranges):
            self._ranges.extend(bound for one in ranges for bound in one)
        self._inits = bytes(entry.is_init for entry in entries)
        self.durations = array("f", (max(0, min(one.duration, _MOST_SECONDS)) for one in entries))
        self.keys, self.positions = array("q"), array("I")
        """The key of each request that stands for an entry, and the position of that entry."""
        for position, (name, start, _) in enumerate(entry.segment for entry in entries):
            # A request for a whole file stands for the first of that file's entries.
            is_first = position == 0 or name != names[position - 1]
            for asked in (start, 0) if start and is_first else (start,):
                self.keys.append(key_of(name, asked))
                self.positions.append(position)

    def __len__(self) -> int:
        return len(self._inits)

    def __getitem__(self, position: int) -> Segment:
        position = range(len(self))[position]
        name = self._prefix + self._endings[self._offsets[position] : self._offsets[position + 1]]
        if not self._ranges:
            return Segment(name)
        return Segment(name, self._ranges[2 * position], self._ranges[2 * position + 1])

    def __iter__(self) -> Iterator[Segment]:
        return map(self.__getitem__, range(len(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rendition) and vars(self) == vars(other)

    @property
    def size(self) -> int:
        """About how many bytes of memory this takes."""
        packed = len(self._prefix) + len(self._endings) + 9 * len(self) + 8 * len(self._ranges)
        return _EMPTY_RENDITION_BYTES + packed + 12 * len(self.keys)

    def segment(self, position: int) -> Segment | None:
        return self[position] if 0 <= position < len(self._inits) else None

    def duration(self, position: int) -> float:
        position += self.is_init(position)
        return self.durations[position] if 0 <= position < len(self._inits) else 0.0

    def is_init(self, position: int) -> bool:
        return 0 <= position < len(self._inits) and self._inits[position] == 1


@dataclass(frozen=True)
class Playlist:
    renditions: tuple[Rendition, ...] = ()
    alternatives: frozenset[bytes] = frozenset()
    """The playlists that an HLS master playlist names, and that a player chooses between."""
