"""The headers, paths and globs of requests to a user daemon."""

import contextlib

from hypothesis import strategies as st

from sppda.errors import Unavailable
from sppda.wire.globs import NameIndex, covers
from sppda.wire.names import is_safe, without_dots
from sppda_client.gateway.cache_control import directives
from sppda_client.gateway.conditional_requests import Version, answer, likely_ranges, wants_json
from sppda_client.gateway.listing import query_of
from tests.parsers.fuzzing import as_bytes, fuzzed, spoiled_text

VERSION, NOW = Version('"e"', dated=1000, since=2000), 3000
DATES = [
    "Thu, 01 Jan 1970 00:16:40 GMT",
    "Thursday, 01-Jan-70 00:16:40 +0100",
    "Thu Jan  1 00:16:40 1970",
]
HEADERS = {
    "Range": ["bytes=2-4", "bytes=-3, 7-, 0-20"],
    "If-Range": ['"e"', *DATES],
    "If-Modified-Since": DATES,
    "If-Unmodified-Since": DATES,
    "If-Match": ['"a", W/"e"'],
    "If-None-Match": ['"a", W/"e"'],
    "Accept": ["text/html, application/json;q=0.9"],
    "Cache-Control": ['max-age="5", no-store', "max-age=5"],
}
NAMES = [
    b"a",
    b"a.b/c",
    b"b/[a]/\xff",
    "b/e\u0301/x.pdf".encode(),
    b"b/" + b"a" * 255,
    b"a/" * 40 + b"z",
]
GLOBS = ["**/*.[a-p]d?", "b/[!a-c]*/*", "*a*a*b", "**/a/**/z", "b/\u00e9"]
offsets = st.integers(0, 60)


@fuzzed(800, st.lists(st.tuples(offsets, offsets).map(sorted), min_size=1, max_size=5), offsets)
def test_ranges_give_just_the_bytes_that_were_asked_for(asked, size):
    header = "bytes=" + ",".join(f"{first}-{last}" for first, last in asked)
    status, ranges = answer({"Range": header}, VERSION, size, NOW)
    wanted = {n for first, last in asked for n in range(first, last + 1) if n < size}
    assert sorted(n for start, end in ranges for n in range(start, end)) == sorted(wanted)
    assert status == (206 if wanted else 416)


header = st.one_of(
    *(st.tuples(st.just(name), spoiled_text(st.sampled_from(one))) for name, one in HEADERS.items())
)


@fuzzed(2000, st.lists(header, min_size=1, max_size=2).map(dict), st.integers(0, 500))
def test_any_headers_give_bytes_inside_the_file_and_none_twice(spoiled, size):
    headers = {"Range": "bytes=2-"} | spoiled
    ranges = answer(headers, VERSION, size, NOW).ranges
    edges = [0, *(edge for byte_range in sorted(ranges) for edge in byte_range), size]
    assert edges == sorted(edges) and all(start < end for start, end in ranges)
    assert all(abs(edge) < 1 << 62 for byte_range in likely_ranges(headers) for edge in byte_range)
    assert directives(headers).max_age >= 0 and wants_json(headers) in (False, True)


@fuzzed(600, spoiled_text(st.sampled_from(["files/a/../b/./c", "files//../../a/"])))
def test_no_path_leads_above_the_root(text):
    path = without_dots(b"/" + as_bytes(text).replace(b"\0", b""))
    assert path == b"/" or (path.startswith(b"/") and is_safe(path[1:].removesuffix(b"/")))


@fuzzed(
    1600,
    spoiled_text(
        st.sampled_from([f"glob={glob}&limit=5" for glob in GLOBS]), ["**/", "*a", "[z-a]"]
    ),
)
def test_any_query_lists_only_names_that_its_glob_covers_or_is_refused(text):
    with contextlib.suppress(Unavailable):
        query = query_of(b"", text, as_json=True)
        found = list(query.names(NameIndex(NAMES)))
        assert sorted(found) == sorted(name for name in NAMES if covers(query.glob, name))
