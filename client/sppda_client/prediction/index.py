"""The playlists that readers have fetched lately, and where in them a request is listed."""

from bisect import bisect_left
from collections import Counter, OrderedDict
from itertools import count
from typing import NamedTuple

import numpy as np

from sppda_client.prediction.renditions import Playlist, Rendition, key_of
from sppda_client.prediction.segments import Segment

MOST_BYTES = 10_000_000
"""That holds about 200,000 entries, which are a hundred hours of two-second segments."""
# A segment may be listed more than once: in both HLS and DASH, or as a recurring interlude.
_MOST_PLACES = 8
_POSITION_BITS = 20
# These are the bytes that Python and the tables below take for a playlist, a name and a key.
_PLAYLIST_BYTES, _NAME_BYTES, _KEY_BYTES = 1000, 200, 16


class Listing(NamedTuple):
    """A rendition, with a number that is never used again and the name of its playlist."""

    number: int
    playlist: bytes
    rendition: Rendition


class _Known(NamedTuple):
    playlist: Playlist
    numbers: list[int]
    size: int


class PlaylistIndex:
    """One sorted array holds the keys of all entries, since a dict would take six times as much.

    A key is a hash of 64 bits. Should two ever be equal, that costs one wrong prediction.
    """

    def __init__(self) -> None:
        self.listings: dict[int, Listing] = {}
        self._known: OrderedDict[bytes, _Known] = OrderedDict()
        self._alternatives: Counter[bytes] = Counter()
        self._numbers, self._size = count(), 0
        self._keys = self._places = np.empty(0, np.int64).data

    def add(self, name: bytes, playlist: Playlist) -> bool:
        """Replace any older version and make room. Return whether anything has changed."""
        known = self._known.get(name)
        if playlist == (known.playlist if known else Playlist()):
            self.touch(name)
            return False
        dropped = self._forget(name) if known else []
        size = _PLAYLIST_BYTES + len(name)
        size += sum(_NAME_BYTES + len(one) for one in playlist.alternatives)
        size += sum(one.size + _KEY_BYTES * len(one.keys) for one in playlist.renditions)
        while self._known and self._size + size > MOST_BYTES:
            dropped += self._forget(next(iter(self._known)))
        added = [Listing(next(self._numbers), name, one) for one in playlist.renditions]
        self.listings.update((one.number, one) for one in added)
        self._known[name] = _Known(playlist, [one.number for one in added], size)
        self._alternatives.update(playlist.alternatives)
        self._size += size
        self._update_keys(dropped, added)
        return True

    def touch(self, name: bytes) -> None:
        """Note that a playlist is in use, so that it is the last to be forgotten."""
        if name in self._known:
            self._known.move_to_end(name)

    def find(self, read: Segment) -> list[tuple[Listing, int]]:
        """The renditions that list a request, with its position, the latest playlist first."""
        found: list[tuple[Listing, int]] = []
        if keys := self._keys:
            key = key_of(read.name, read.start)
            at = bisect_left(keys, key)
            while at < len(keys) and keys[at] == key and len(found) < _MOST_PLACES:
                number, position = divmod(self._places[at], 1 << _POSITION_BITS)
                found.append((self.listings[number], position))
                at += 1
        return found

    def has_alternatives(self, listing: Listing) -> bool:
        return listing.rendition.has_alternatives or listing.playlist in self._alternatives

    def _forget(self, name: bytes) -> list[int]:
        known = self._known.pop(name)
        self._size -= known.size
        for one in known.playlist.alternatives:
            self._alternatives[one] -= 1
            if not self._alternatives[one]:
                del self._alternatives[one]
        for number in known.numbers:
            del self.listings[number]
        return known.numbers

    def _update_keys(self, dropped: list[int], added: list[Listing]) -> None:
        keys, places = np.asarray(self._keys), np.asarray(self._places)
        if dropped:
            kept = ~np.isin(places >> _POSITION_BITS, dropped)
            keys, places = keys[kept], places[kept]
        if added:
            new_keys = np.concatenate([np.asarray(one.rendition.keys, np.int64) for one in added])
            new_places = np.concatenate(
                [
                    np.asarray(one.rendition.positions, np.int64) + (one.number << _POSITION_BITS)
                    for one in added
                ]
            )
            order = np.argsort(new_keys, kind="stable")
            at = np.searchsorted(keys, new_keys[order])
            keys = np.insert(keys, at, new_keys[order])
            places = np.insert(places, at, new_places[order])
        # A single lookup is several times faster in a memoryview than in an array.
        self._keys, self._places = keys.data, places.data
