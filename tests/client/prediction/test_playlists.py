"""The samples in ffmpeg/ are as the hls and dash muxers of ffmpeg 5.1 wrote them."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

from sppda_client.prediction.playlists import (
    Playlist,
    may_be_playlist,
    read_playlist,
)
from sppda_client.prediction.renditions import MOST_ENTRIES, MOST_RENDITION_ENTRIES
from sppda_client.prediction.segments import END, Segment

SAMPLES = Path(__file__).parent / "ffmpeg"
BOM = b"\xef\xbb\xbf"


def sample(name):
    return read_playlist(name.encode(), (SAMPLES / name).read_bytes())


def hls(*lines):
    return read_playlist(b"a/b/index.m3u8", "\n".join(["#EXTM3U", *lines]).encode())


def mpd(body, attributes='mediaPresentationDuration="PT6S"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{body}</MPD>'


def period(inner, attributes="", members=1):
    member = f'<Representation id="v" bandwidth="800">{inner}</Representation>'
    return f"<Period {attributes}><AdaptationSet>{member * members}</AdaptationSet></Period>"


def timeline(steps, media="$Time$", attributes=""):
    inner = f"<SegmentTimeline>{steps}</SegmentTimeline>"
    return f'<SegmentTemplate media="{media}" {attributes}>{inner}</SegmentTemplate>'


def dash(text):
    return read_playlist(b"a.mpd", text.encode())


def names(playlist):
    return [segment.name.decode() for one in playlist.renditions for segment in one]


@pytest.mark.parametrize(
    ("name", "head", "expected"),
    [
        (b"a.M3U8", b"", True),
        (b"a.m3u", b"", True),
        (b"a.Mpd", b"", True),
        (b"list", BOM + b"#EXTM3U\r\n", True),
        (b"manifest", BOM + b'<?xml version="1.0"?>\n<!-- made by hand -->\n<MPD>', True),
        (b"a.ts", b"G@\x11\x10", False),
        (b"notes.txt", b"It starts with #EXTM3U or <MPD", False),
        (b"a.m3u8/page", b"<html>", False),
    ],
)
def test_a_playlist_is_known_by_its_extension_or_content(name, head, expected):
    assert may_be_playlist(name, head) is expected


def test_the_parsers_are_not_imported_until_they_are_needed():
    code = "import sys, sppda_client.prediction.predictor; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "sppda_client.prediction.hls" in loaded
    assert not {"m3u8", "defusedxml", "xml.etree.ElementTree"} & set(loaded)


def test_ffmpegs_master_playlist_has_two_pictures_to_choose_from_and_one_sound():
    choices = {b"master/v0/index.m3u8", b"master/v1/index.m3u8"}
    assert sample("master/master.m3u8") == Playlist((), frozenset(choices))
    variant = sample("master/v1/index.m3u8")
    assert names(variant) == [f"master/v1/index{n}.ts" for n in range(4)]
    assert list(variant.renditions[0].durations) == [2, 2, 2, 1]


def test_ffmpegs_init_segment_comes_first():
    playlist = sample("fmp4/index.m3u8")
    assert names(playlist) == ["fmp4/init.mp4", *(f"fmp4/index{n}.m4s" for n in range(4))]
    assert [playlist.renditions[0].is_init(n) for n in range(3)] == [True, False, False]


@pytest.mark.parametrize(
    ("name", "file", "bounds"),
    [
        ("single/index.m3u8", b"single/index.ts", [0, 36284, 71816, 107160, 126148]),
        ("fmp4single/index.m3u8", b"fmp4single/index.m4s", [0, 1339, 32549, 63359, 94076, 110894]),
        ("list/a.mpd", b"list/a-stream0.mp4", [0, 812, 13744, 26838, 39826, 47563]),
    ],
)
def test_ffmpegs_byte_ranges_cover_the_file(name, file, bounds):
    expected = [Segment(file, *bounds[n : n + 2]) for n in range(len(bounds) - 1)]
    assert list(sample(name).renditions[0]) == expected


def test_ffmpegs_templates():
    numbered, timed = sample("number/a.mpd"), sample("timeline/a.mpd")
    chunks = [f"number/chunk-stream1-0000{n}.m4s" for n in (1, 2, 3, 4)]
    assert names(numbered)[5:] == ["number/init-stream1.m4s", *chunks]
    assert [one.has_alternatives for one in numbered.renditions] == [False, False]
    assert names(timed)[11:] == [f"timeline/c2-{t}.m4s" for t in (0, 88064, 177152, 265216)]
    assert [one.has_alternatives for one in timed.renditions] == [True, True, False]
    assert list(timed.renditions[0].durations) == [0, 2, 2, 2, 1]


def test_a_bom_crlf_blank_lines_no_final_newline_and_flawed_tags():
    text = b"#EXTM3U\r\n\r\n#EXT-X-TARGETDURATION:2.5\r\n#EXT-X-PROGRAM-DATE-TIME:today\r\n"
    text += b"#EXTINF:2,x\r\n\r\n1.ts\r\n#EXTINF:2,\r\n#EXT-X-GAP\r\ngap.ts\r\n#EXTINF:nan\r\n2.ts"
    assert names(read_playlist(b"list", BOM + text)) == ["1.ts", "2.ts"]


@pytest.mark.parametrize(
    ("uri", "name"),
    [
        ("../c/./s.ts", "a/c/s.ts"),
        ("../../s.ts", "s.ts"),
        ("/files/c//s.ts", "c/s.ts"),
        ("s.ts?token=a/b#t", "a/b/s.ts"),
        ("my film.ts", "a/b/my film.ts"),
        ("no%231%20%C3%A9.ts", "a/b/no#1 é.ts"),
        ("Å\u2028à", "a/b/Å\u2028à"),
        ("100%.ts", "a/b/100%.ts"),
        ("../../../s.ts", None),
        ("%2e%2e/%2e%2e%2f..%2fs.ts", None),
        ("/files/../s.ts", None),
        ("/other/s.ts", None),
        ("https://cdn.example/files/s.ts", None),
        ("//cdn.example/files/s.ts", None),
        ("data:text/plain,x", None),
        ("s%00.ts", None),
        ("folder/", None),
        pytest.param("s" * 2000, None, id="long"),
    ],
)
def test_a_uri_leads_into_the_library_or_is_ignored(uri, name):
    expected = [name, "a/b/z.ts"] if name else ["a/b/z.ts"]
    assert names(hls("#EXTINF:2,", uri, "#EXTINF:2,", "z.ts")) == expected


def test_a_name_need_not_be_utf_8():
    playlist = read_playlist(b"\xff/a.m3u", b"#EXTM3U\n#EXTINF:2,\n\xe9\x85.ts\n")
    assert list(playlist.renditions[0]) == [Segment(b"\xff/\xe9\x85.ts")]


def test_byte_ranges_with_no_offset_or_before_the_duration_and_maps_that_change():
    (rendition,) = hls(
        *('#EXT-X-MAP:URI="f",BYTERANGE="10@0"', "#EXT-X-BYTERANGE:20@10", "#EXTINF:2,", "f"),
        *("#EXTINF:2,", "#EXT-X-BYTERANGE:5", "f", "#EXT-X-BYTERANGE:x", "#EXTINF:2,", "f"),
        *('#EXT-X-MAP:URI="i"', "#EXTINF:2,", "#EXT-X-BYTERANGE:7", "g", "#EXTINF:2,"),
    ).renditions
    assert list(rendition) == [
        *((b"a/b/f", 0, 10), (b"a/b/f", 10, 30), (b"a/b/f", 30, 35)),
        *((b"a/b/i", 0, END), (b"a/b/g", 0, 7)),
    ]


def test_one_variant_has_no_alternatives_but_two_languages_do():
    media = [f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",URI="{one}"' for one in ("en", "fr")]
    playlist = hls(*media, "#EXT-X-STREAM-INF:BANDWIDTH=lots", "v")
    assert playlist.alternatives == {b"a/b/en", b"a/b/fr"}


@pytest.mark.parametrize(
    ("inner", "expected"),
    [
        (
            '<SegmentTemplate duration="4" media="$RepresentationID$/$Number%09d$"/>',
            ["v/000000001", "v/000000002"],
        ),
        (
            '<SegmentTemplate duration="3" startNumber="0" media="$Bandwidth%05d${$$}$Number$"/>',
            ["00800{$}0", "00800{$}1"],
        ),
        ('<SegmentTemplate duration="1" endNumber="2" media="$Number$"/>', ["1", "2"]),
        (timeline('<S d="9" r="1"/><S d="100"/><S t="500" d="1"/>'), ["0", "9", "18", "500"]),
        (timeline('<S t="0" d="2" r="-1"/><S t="4" d="1" r="-1"/>'), ["0", "2", "4", "5"]),
        (
            timeline('<S t="10" d="3" r="-1"/>', attributes='presentationTimeOffset="10"'),
            ["10", "13"],
        ),
        (
            timeline('<S d="1" r="1"/>', "$Number$", f'startNumber="{2**64}"'),
            [str(2**64), str(2**64 + 1)],
        ),
        (
            '<SegmentList><Initialization sourceURL="i"/><SegmentURL media="x y"/></SegmentList>',
            ["i", "x y"],
        ),
        ('<BaseURL>film.mp4</BaseURL><SegmentBase><Initialization range="0-9"/></SegmentBase>', []),
        ("<BaseURL>https://cdn.example/</BaseURL>" + timeline('<S d="1"/>', "/files/x"), []),
        (timeline('<S d="1"/>', "../$Time$"), []),
        (timeline('<S d="1"/>', "$Unknown$"), []),
        (timeline('<S d="0" r="-1"/>'), []),
    ],
)
def test_the_forms_of_a_representation(inner, expected):
    assert names(dash("\ufeff\r\n" + mpd(period(inner)))) == expected


def test_base_urls_nest_and_templates_are_inherited():
    text = mpd(
        """<BaseURL>/files/top/</BaseURL><Period><BaseURL> p/ </BaseURL>
        <SegmentTemplate timescale="10" duration="30" media="wrong"/>
        <AdaptationSet><BaseURL>../set/</BaseURL>
        <SegmentTemplate media="$RepresentationID$$Number$" initialization="$RepresentationID$"/>
        <Representation id="a"><BaseURL>low/</BaseURL></Representation>
        <Representation id="b"><SegmentTemplate startNumber="7"/></Representation>
        </AdaptationSet></Period>"""
    )
    expected = ["low/a", "low/a1", "low/a2", "b", "b7", "b8"]
    assert names(dash(text)) == [f"top/set/{one}" for one in expected]
    assert [one.has_alternatives for one in dash(text).renditions] == [True, True]


def test_adaptation_sets_of_one_type_are_alternatives():
    member = "<Representation>" + timeline('<S d="1"/>') + "</Representation>"
    kinds = ("video", "video", "audio")
    sets = "".join(f'<AdaptationSet mimeType="{one}/mp4">{member}</AdaptationSet>' for one in kinds)
    playlist = dash(mpd(f"<Period>{sets}</Period>"))
    assert [one.has_alternatives for one in playlist.renditions] == [True, True, False]


def test_periods_follow_each_other_in_one_rendition():
    template = '<SegmentTemplate duration="30" initialization="i" media="{}$Number$"/>'.format
    body = period(template("a")) + period(template("b"), 'start="PT1M" duration="PT30S"')
    playlist = dash(mpd(body + period(template("c")), 'mediaPresentationDuration="P0DT0H2M0.5S"'))
    assert len(playlist.renditions) == 1
    assert names(playlist) == ["i", "a1", "a2", "b1", "c1", "c2"]


def test_a_live_manifest_is_read_only_if_it_has_a_timeline():
    clocked = '<SegmentTemplate duration="2" media="$Number$"/>'
    assert dash(mpd(period(clocked), 'type="dynamic"')) == Playlist()
    endless = period(timeline('<S t="8" d="2" r="-1"/>'))
    assert names(dash(mpd(endless, 'type="dynamic"')))[:3] == ["8", "10", "12"]


ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
ENDLESS = '<S d="1" r="999999999"/>'
UNREADABLE = {
    "empty": "",
    "prose": "Not a playlist\nat all\n",
    "html": "<html></html>",
    "cut": mpd(period(timeline(ENDLESS)))[:-3],
    "entities": f'<!DOCTYPE MPD [<!ENTITY e0 "x">{ENTITIES}]>' + mpd("&e12;"),
    "nested": mpd("<a>" * 29_000 + "</a>" * 29_000),
    "many tags": mpd("<a>" * 600_000),
    "namespace": f'<MPD xmlns="{"x" * 1_000_000}">{"<a/>" * 50_000}</MPD>',
    "wide": mpd(period(timeline(ENDLESS, "$Number%0999999999d$"))),
    "many numbers": mpd(period(timeline(ENDLESS, "$Time%064d$" * 90))),
    "elsewhere": mpd(period(timeline(ENDLESS, "a/../" * 190 + "../$Time$"), members=500)),
    "keys": "#EXTM3U\n" + "".join(f"#EXT-X-KEY:IV={n}\n" for n in range(90_000)),
}
OVERSIZED = {
    "repeats": mpd(period(timeline(ENDLESS), members=2000)),
    "long names": mpd(period(timeline(ENDLESS, "$Time$" + "x" * 1000), members=9)),
    "years": mpd(period('<SegmentTemplate duration="1" media="$Number$"/>', 'duration="P99999D"')),
    "lines": "#EXTM3U\n" + "#EXTINF:1\na\n" * 170_000,
}


@pytest.mark.parametrize("case", [*UNREADABLE, *OVERSIZED])
def test_hostile_text_costs_little_time_and_memory(case):
    began = time.process_time()
    renditions = dash((UNREADABLE | OVERSIZED)[case]).renditions
    assert time.process_time() - began < 10
    assert bool(renditions) == (case in OVERSIZED)
    assert all(len(one) <= MOST_RENDITION_ENTRIES for one in renditions)
    assert sum(map(len, renditions)) <= MOST_ENTRIES
    assert sum(one.size for one in renditions) < 8_000_000
