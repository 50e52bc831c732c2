"""Follows readers through the renditions of the playlists that they have fetched."""

from sppda_client.prediction.chances import Kind
from sppda_client.prediction.index import Listing, PlaylistIndex
from sppda_client.prediction.renditions import Playlist
from sppda_client.prediction.runs import Run, Runs
from sppda_client.prediction.segments import Segment


class ListedSegments:
    """The key of a run in a rendition is the number of that rendition's listing."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._index = runs, PlaylistIndex()

    def learn(self, name: bytes, playlist: Playlist) -> None:
        if not self._index.add(name, playlist):
            return
        for run in list(self._runs.live):
            listing = self._index.listings.get(run.key) if isinstance(run.key, int) else None
            if listing := listing or self._relocate(run):
                run.chances = self._runs.chances[self._kind(listing)]
            elif isinstance(run.key, int):
                self._runs.remove(run)

    def observe(self, read: Segment, now: float) -> bool:
        """Return whether any playlist lists the request."""
        if not (places := self._index.find(read)):
            return False
        runs = self._runs
        listing, position = places[0]
        if run := runs.follow(
            [(run, at) for one, at in places for run in runs.of(one.number)], now
        ):
            assert isinstance(run.key, int)
            listing = self._index.listings[run.key]
        else:
            runs.start(listing.number, listing.rendition, position, self._kind(listing), 0, now)
        self._index.touch(listing.playlist)
        return True

    def _relocate(self, run: Run) -> Listing | None:
        """Move a run that was guessed, or whose playlist is gone, to a playlist that lists it.

        A live playlist may have slid past the run's last segment, and still list its next one.
        """
        for ahead in (0, 1) if isinstance(run.key, int) else (0,):
            segment = run.series.segment(run.position + ahead)
            if segment and (places := self._index.find(segment)):
                listing, position = places[0]
                run.move(listing.rendition, position - ahead)
                self._runs.rekey(run, listing.number)
                return listing
        return None

    def _kind(self, listing: Listing) -> Kind:
        return Kind.ALTERNATIVE if self._index.has_alternatives(listing) else Kind.ONLY_RENDITION
