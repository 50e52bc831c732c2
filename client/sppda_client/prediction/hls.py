"""Reads HLS playlists (RFC 8216)."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from sppda_client.prediction.renditions import (
    MOST_RENDITION_ENTRIES,
    Budget,
    Entry,
    Playlist,
    Rendition,
)
from sppda_client.prediction.segments import END
from sppda_client.prediction.uris import MOST_URI_LENGTH, file_name

# Real master playlists name a few dozen playlists at most.
_MOST_ALTERNATIVES = 256
# An entry takes up to four lines: its init segment, its duration, its range and its URI.
_MOST_LINES = 4 * MOST_RENDITION_ENTRIES
_LINE = re.compile(r"[^\x00-\x08\x0a-\x1f]+")
_DURATION = re.compile(r"#EXTINF:\s*(\d{1,9}(?:\.\d{1,20})?)?")
_BYTE_RANGE = re.compile(r"\s*(\d{1,19})(?:@(\d{1,19}))?\s*")
_KEPT_TAGS = ("#EXT-X-BYTERANGE:", "#EXT-X-MAP:", "#EXT-X-MEDIA:", "#EXT-X-GAP")


def read_hls(name: bytes, data: bytes) -> Playlist:
    import m3u8  # It is imported late, so that a daemon starts no slower.

    # As ASCII, no byte of a name can be taken for one of Unicode's line breaks or spaces.
    lines = _useful_lines(data.decode("ascii", "surrogateescape"))
    parsed = m3u8.parse("\n".join(islice(lines, _MOST_LINES)))
    entries = list(islice(_entries(name, parsed["segments"]), MOST_RENDITION_ENTRIES))
    return Playlist((Rendition(entries),) if entries else (), _alternatives(name, parsed))


def _useful_lines(text: str) -> Iterator[str]:
    """Only what says which segments there are.

    The parser gives up at a flaw in any tag that it knows, and takes quadratic time over keys.
    """
    uris, is_announced = 0, False
    for match in _LINE.finditer(text):
        line = match[0].strip()
        if duration := _DURATION.match(line):
            is_announced = True
            yield f"#EXTINF:{duration[1] or 0},"
        elif line.startswith("#EXT-X-STREAM-INF"):
            is_announced = True
            yield "#EXT-X-STREAM-INF:"
        elif line.startswith(_KEPT_TAGS) and len(line) <= MOST_URI_LENGTH:
            yield line
        elif is_announced and line and not line.startswith("#"):
            yield line
            uris, is_announced = uris + 1, False
            if uris == MOST_RENDITION_ENTRIES:
                return


def _entries(name: bytes, segments: list[dict[str, Any]]) -> Iterator[Entry]:
    budget = Budget()
    init, last_uri, last_end = None, None, 0
    for one in segments:
        if budget.is_spent or not (uri := one.get("uri")):
            return
        if (section := one.get("init_section", {})) != init and section.get("uri"):
            init, bounds = section, _bounds(section.get("byterange"), 0)
            if segment := budget.segment(name, section["uri"], *bounds):
                yield Entry(segment, is_init=True)
        start, end = _bounds(one.get("byterange"), last_end if uri == last_uri else 0)
        last_uri, last_end = uri, end
        if (segment := budget.segment(name, uri, start, end)) and not one.get("gap_tag"):
            yield Entry(segment, one.get("duration", 0.0))


def _bounds(byte_range: str | None, previous_end: int) -> tuple[int, int]:
    """A range with no offset follows the previous one. One that cannot be read is empty."""
    if byte_range is None:
        return 0, END
    if not (match := _BYTE_RANGE.fullmatch(byte_range)):
        return 0, 0
    start = int(match[2]) if match[2] else previous_end
    return start, start + int(match[1])


def _alternatives(name: bytes, parsed: dict[str, Any]) -> frozenset[bytes]:
    """The variants if there are several, and likewise the playlists of each type of media."""
    media: defaultdict[str, set[str]] = defaultdict(set)
    for one in parsed["media"][:_MOST_ALTERNATIVES]:
        if one.get("uri"):
            media[one.get("type", "")].add(one["uri"])
    variants = {one["uri"] for one in parsed["playlists"][:_MOST_ALTERNATIVES]}
    uris = {uri for group in (variants, *media.values()) if len(group) > 1 for uri in group}
    # ffmpeg also lists the only sound track as a variant, but it is played with any of them.
    if len(media["AUDIO"]) == 1:
        uris -= media["AUDIO"]
    return frozenset(found for uri in uris if (found := file_name(name, uri)))
