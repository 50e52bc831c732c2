"""HLS and DASH playlists give segments of the library and nothing else, whatever they hold."""

import contextlib
from itertools import accumulate
from urllib.parse import quote
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException
from hypothesis import strategies as st

from sppda.wire.names import is_safe
from sppda_client.prediction.dash import read_dash
from sppda_client.prediction.hls import read_hls
from sppda_client.prediction.playlists import read_playlist
from sppda_client.prediction.renditions import MOST_ENTRIES
from sppda_client.prediction.segments import END, MOST_NAME_BYTES
from tests.parsers.fuzzing import as_bytes, fuzzed, spoiled_text
from tests.support import ROOT

FFMPEG = ROOT / "tests/client/prediction/ffmpeg"
HLS_WORDS = ["\n#EXTINF:", '\n#EXT-X-MAP:URI="i"', "\n#EXT-X-BYTERANGE:", "\n#EXT-X-GAP\n", "URI="]
DASH_WORDS = [
    *(f' {name}="-1" ' for name in ("r", "t", "endNumber", "presentationTimeOffset")),
    *("$Time$", "$Number%09d$", "$Bandwidth$", "&#10;", "<BaseURL>../</BaseURL>", "<!DOCTYPE a>"),
]
names = st.lists(st.binary(min_size=1, max_size=6), min_size=1, max_size=3).map(b"/".join)
files = st.lists(st.tuples(names.filter(is_safe), st.integers(1, 2**40)), min_size=1, max_size=5)


def samples(pattern):
    return st.sampled_from([path.read_text() for path in sorted(FFMPEG.rglob(pattern))])


def assert_stays_in_the_library(playlist):
    assert sum(map(len, playlist.renditions)) <= MOST_ENTRIES
    assert all(map(is_safe, playlist.alternatives))
    for rendition in playlist.renditions:
        assert all(0 <= seconds <= 600 for seconds in rendition.durations)
        for name, start, end in rendition:
            assert is_safe(name) and len(name) <= MOST_NAME_BYTES and 0 <= start < end <= END


@fuzzed(400, files)
def test_both_formats_give_the_segments_that_were_written(sizes):
    ends = accumulate(size for _, size in sizes)
    parts = [(quote(name), end - size, end) for (name, size), end in zip(sizes, ends, strict=True)]
    hls = "".join(f"#EXTINF:2,\n#EXT-X-BYTERANGE:{b - a}@{a}\n{uri}\n" for uri, a, b in parts)
    urls = "".join(f'<SegmentURL media="{uri}" mediaRange="{a}-{b - 1}"/>' for uri, a, b in parts)
    for tag in ("SegmentList", "Representation", "AdaptationSet", "Period", "MPD"):
        urls = f"<{tag}>{urls}</{tag}>"
    expected = [(b"a/" + name, *part[1:]) for (name, _), part in zip(sizes, parts, strict=True)]
    for text in (f"#EXTM3U\n{hls}", urls):
        (rendition,) = read_playlist(b"a/list", text.encode()).renditions
        assert list(rendition) == expected


# `read_playlist` hides every exception, even a MemoryError, so these call the readers behind it.


@fuzzed(2000, spoiled_text(samples("*.m3u8"), HLS_WORDS) | st.text())
def test_any_hls_playlist_stays_in_the_library(text):
    assert_stays_in_the_library(read_hls(b"a/list", as_bytes(text)))


@fuzzed(1600, spoiled_text(samples("*.mpd"), DASH_WORDS))
def test_any_dash_manifest_stays_in_the_library_or_is_no_xml(text):
    with contextlib.suppress(ParseError, DefusedXmlException):
        assert_stays_in_the_library(read_dash(b"a/list", as_bytes(text)))
