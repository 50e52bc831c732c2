"""Whatever comes from the network or the keyboard is parsed, or refused with our own error."""

import contextlib
import posixpath

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda import InputError
from sppda.coding.layout import Layout, Member, Stripe
from sppda.wire import addresses, messages, names
from sppda.wire.auth import Access, is_foreign
from sppda.wire.messages import ProtocolError
from sppda_client.gateway import conditions
from sppda_client.get import selection
from sppda_lab.config.scheme import example
from sppda_lab.config.sizes import parse_size

DIGEST = bytes(range(32))
MEMBERS = [Member(1, Stripe(DIGEST, 5))]
SAMPLES = [
    messages.Hello("user", "1", b"i", "http://127.0.0.1:1", True),
    messages.Refused("no", True),
    messages.Welcome(1, b"s", [3, 2], 6, 3, messages.Group("239.1.1.1", 1, 1472, DIGEST)),
    messages.Holding([DIGEST], True),
    messages.Place([(DIGEST, 5)]),
    messages.Stored([DIGEST], "full"),
    messages.Drop([DIGEST]),
    messages.Lost([DIGEST]),
    messages.Beat(1, [messages.Progress(b"\xff", 1, 2)]),
    messages.HelperAt("u"),
    messages.Route(b"r", 8, "p"),
    messages.Attached(b"r", b"s"),
    messages.Demand([DIGEST], [], [DIGEST], True),
    messages.Declined(DIGEST),
    messages.Round(MEMBERS, True),
    messages.Share(MEMBERS, False),
    messages.Probe(),
    messages.Poll(1, DIGEST, 2, 64, [1]),
    messages.Lacking(1, [1], [0]),
    messages.Fetch(b"a"),
]
BODIES = [messages.Assist, messages.Suspect, messages.Manifest, messages.Listing, messages.Round]
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary()
    | st.text(),
    lambda inner: (
        st.lists(inner, max_size=6) | st.dictionaries(st.text() | st.integers(0, 9), inner)
    ),
    max_leaves=8,
)


def test_every_message_survives_the_wire():
    assert {type(sample) for sample in SAMPLES} == set(messages.Message.__args__)
    for sample in SAMPLES:
        assert messages.unpack_envelope(messages.pack_envelope(sample, 7)) == (7, sample)


def test_the_wire_form_of_version_1_is_fixed():
    packed = messages.pack_envelope(messages.Round(MEMBERS, True), 7)
    assert msgpack.unpackb(packed) == [7, ["round", [[1, [DIGEST, 5]]], True]]


def test_a_later_release_may_append_fields():
    newer = msgpack.packb([0, ["declined", DIGEST, "a new field"]])
    assert messages.unpack_envelope(newer) == (0, messages.Declined(DIGEST))


def assert_parsed_or_refused(data):
    with contextlib.suppress(ProtocolError):
        size, message = messages.unpack_envelope(data)
        assert messages.unpack_envelope(messages.pack_envelope(message, size)) == (size, message)
    for kind in BODIES:
        with contextlib.suppress(ProtocolError):
            assert isinstance(messages.unpack(data, kind), kind)


@given(st.binary() | values.map(msgpack.packb))
def test_arbitrary_bytes_are_refused_cleanly(data):
    assert_parsed_or_refused(data)


@given(st.sampled_from(SAMPLES), st.data())
def test_a_message_with_one_field_or_byte_spoiled_is_refused_cleanly(sample, data):
    packed = messages.pack_envelope(sample, 0)
    at = data.draw(st.integers(0, len(packed) - 1))
    assert_parsed_or_refused(packed[:at] + data.draw(st.binary(max_size=2)) + packed[at + 1 :])
    fields = msgpack.unpackb(packed)[1]
    fields[data.draw(st.integers(0, len(fields) - 1))] = data.draw(values)
    assert_parsed_or_refused(msgpack.packb([0, fields]))


@pytest.mark.parametrize("bomb", [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc1", b"\xd6\xff"])
def test_msgpack_bombs_are_refused(bomb):
    with pytest.raises(ProtocolError):
        messages.unpack_envelope(bomb)


@given(st.lists(st.integers(0, 4), max_size=3), st.integers(0, 7), st.integers(0, 7), st.booleans())
def test_a_welcome_gives_a_checked_array_or_is_refused(profile, subfiles, helper_rows, damaged):
    body = messages.pack_cells(example())
    welcome = messages.Welcome(1, b"", profile, subfiles, helper_rows)
    with contextlib.suppress(ProtocolError):
        array = messages.unpack_array(welcome, body[: -9 if damaged else None])
        assert (list(array.profile), array.subfiles) == (profile, subfiles)


@pytest.mark.parametrize(
    "members",
    [[], MEMBERS * 2, [Member(0, MEMBERS[0].stripe)], [Member(6, MEMBERS[0].stripe)]]
    + [
        [Member(1, stripe)] for stripe in (Stripe(DIGEST, 0), Stripe(DIGEST, 2**40), Stripe(b"", 1))
    ],
)
def test_impossible_rounds_are_refused(members):
    with pytest.raises(ValueError, match="a round"):
        Layout(example()).check_round(members)


@given(st.lists(st.sampled_from([b"/", b".", b"..", b"a", b"\0", b"\xff", b"\n"])).map(b"".join))
def test_a_safe_name_stays_below_its_folder_and_prints_on_one_line(name):
    if names.is_safe(name):
        assert posixpath.normpath(posixpath.join(b"/root", name)) == b"/root/" + name
    assert names.as_name(names.as_text(name)) == name
    assert names.shown(name).isprintable()


@given(st.text() | st.text("0123456789.:/[]@ httpsmbitkG-", max_size=20))
def test_typed_values_are_parsed_or_refused_in_a_sentence(text):
    parsers = (addresses.parse_address, addresses.parse_group, addresses.parse_url)
    for parse in (*parsers, addresses.parse_bitrate, parse_size):
        try:
            assert parse(text)
        except InputError as error:
            assert str(error).endswith(".")


def test_typed_values():
    assert (
        addresses.parse_address("8000") == addresses.parse_address(":8000") == ("127.0.0.1", 8000)
    )
    assert str(addresses.parse_address("[::1]:80")) == "[::1]:80"
    assert addresses.parse_url("wss://host:1/") == "https://host:1"
    assert addresses.parse_url("8702") == "http://127.0.0.1:8702"
    assert addresses.parse_bitrate("1.5Gbit") == 1.5e9
    assert [parse_size(text) for text in ("16MiB", "16M", "16 MB", "7")] == [2**24, 2**24, 16e6, 7]


@given(st.text())
def test_only_the_token_is_admitted(header):
    access = Access("s3cret")
    assert not any(access.admits(kind + header) for kind in ("", "Bearer ", "Basic "))
    assert access.admits("Bearer s3cret") and access.admits("Basic eDpzM2NyZXQ=")
    assert Access().knows_host(f"{header}.example") is Access().knows_host(f"{header}.example:80")
    assert is_foreign({"Origin": f"http://{header}x", "Host": "127.0.0.1"})


DATE, EARLIER = "Thu, 01 Jan 1970 00:16:40 GMT", "Thu, 01 Jan 1970 00:00:01 GMT"


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, (200, 0, 10)),
        ({"Range": "bytes=2-4"}, (206, 2, 5)),
        ({"Range": "bytes=2-"}, (206, 2, 10)),
        ({"Range": "bytes=-3"}, (206, 7, 10)),
        ({"Range": "bytes=-30"}, (206, 0, 10)),
        ({"Range": "bytes=5-99"}, (206, 5, 10)),
        ({"Range": "bytes=10-"}, (416, 0, 0)),
        ({"Range": "bytes=-0"}, (416, 0, 0)),
        ({"Range": "bytes=4-2"}, (200, 0, 10)),
        ({"Range": "bytes=0-1,4-5"}, (200, 0, 10)),
        ({"Range": "bytes=2-", "If-Range": '"e"'}, (206, 2, 10)),
        ({"Range": "bytes=2-", "If-Range": DATE}, (206, 2, 10)),
        ({"Range": "bytes=2-", "If-Range": '"old"'}, (200, 0, 10)),
        ({"Range": "bytes=2-", "If-Range": 'W/"e"'}, (200, 0, 10)),
        ({"Range": "bytes=2-", "If-Range": EARLIER}, (200, 0, 10)),
        ({"If-None-Match": '"a", W/"e"'}, (304, 0, 0)),
        ({"If-None-Match": '"a"', "If-Modified-Since": DATE}, (200, 0, 10)),
        ({"If-Modified-Since": DATE}, (304, 0, 0)),
        ({"If-Modified-Since": EARLIER}, (200, 0, 10)),
        ({"If-Match": '"a"'}, (412, 0, 0)),
        ({"If-Match": "*"}, (200, 0, 10)),
        ({"If-Unmodified-Since": EARLIER}, (412, 0, 0)),
    ],
)
def test_conditions_and_ranges(headers, expected):
    assert conditions.answer(headers, '"e"', 1000, 10) == expected


@given(
    st.dictionaries(
        st.sampled_from(["Range", "If-Range", "If-Match", "If-Modified-Since"]),
        st.text() | st.from_regex(r"bytes=\d{0,40}-\d{0,3}", fullmatch=True),
    ),
    st.integers(0, 500),
)
def test_any_headers_give_bytes_inside_the_file(headers, size):
    _, start, end = conditions.answer(headers, '"e"', 1000, size)
    assert 0 <= start <= end <= size


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("a.txt", ["a.txt"]),
        ("d", ["d/b.txt", "d/e/c.txt"]),
        ("*.txt", ["a.txt", "[a].txt"]),
        ("**/*.txt", ["a.txt", "[a].txt", "d/b.txt", "d/e/c.txt"]),
        ("d/*", ["d/b.txt", "d/e/c.txt"]),
        ("[a].txt", ["[a].txt"]),
        ("d?", ["dx"]),
        ("e", []),
    ],
)
def test_selection(pattern, expected):
    library = ["a.txt", "[a].txt", "d/b.txt", "d/e/c.txt", "dx"]
    items = [selection.Item(name.encode(), 0) for name in library]
    assert [item.name.decode() for item in selection.select(pattern.encode(), items)] == expected
