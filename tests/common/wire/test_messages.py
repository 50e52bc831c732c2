"""Whatever comes from the network is parsed, or refused with our own error."""

import contextlib
import struct

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda.coding.layout import Layout, Member, Span, Stripe
from sppda.coding.plain import Peer, Taker
from sppda.wire import bodies, messages, packing, signals
from sppda.wire.members import list_members, read_members
from sppda.wire.messages import ProtocolError
from sppda_lab.config.scheme import example

DIGEST = bytes(range(32))
STRIPE = Stripe(DIGEST, 5)
MEMBERS = [(1, STRIPE)]
SAMPLES = [
    messages.Recall(),
    messages.Writable(),
    messages.Grants("sppda-ticket-a", "", [(bytes(32), "user", 2)], b"salt", bytes(32)),
    messages.Manifests(),
    messages.Hello("user", "1", b"i", "http://127.0.0.1:1", True),
    messages.Refused("no", True),
    messages.Offer(DIGEST),
    messages.Welcome(1, b"s", [3, 2], 6, 3, messages.Group("239.1.1.1", 1, 1472, DIGEST)),
    messages.Holding([DIGEST], True),
    messages.Place([(DIGEST, 5)]),
    messages.Stored([DIGEST], "full"),
    messages.Drop([DIGEST]),
    messages.Lost([DIGEST]),
    messages.Beat(1, [messages.Progress(b"\xff", 1, 2)]),
    messages.HelperAt("u"),
    messages.HelperCheck("u", "p"),
    messages.Route(b"r", 8, "p"),
    messages.Attached(b"r", b"s"),
    messages.Demand([DIGEST], [], [DIGEST], True),
    messages.Declined(DIGEST),
    messages.Round(MEMBERS, True, [(MEMBERS, False)]),
    messages.Share([*MEMBERS, (2, bytes(44))], False),
    messages.Demand([], [], [], False, predicted=[(DIGEST, 80)], needed=[DIGEST]),
    messages.Open(1, b"a", b"known", -5, 9, 2, 100),
    messages.Opened(1, 200, 2),
    signals.Probe(),
    signals.Poll(1, DIGEST, 2, 64, [1]),
    signals.Lacking(1, [1], [0]),
    signals.Watch(5),
    signals.Heard([signals.Arrival(1, 2, 3, 4)]),
    signals.Ping(1),
    signals.Pong(1, 2, 3, 4),
    signals.Widen(2),
    signals.Chunk(0, True, b"data"),
    signals.Got(4),
    messages.Fetch(b"a"),
    messages.RelayAt(b"r", ["u"]),
    messages.Plain(1, [Span(Stripe(DIGEST, 5), 0, 1)], [Taker(Peer("helper", 1), 8)], [b"check"]),
    messages.Took(1, [DIGEST], "full"),
]
BODIES = [bodies.Assist, bodies.Suspect, bodies.Manifest, bodies.Listing, messages.Round]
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
        assert packing.unpack_envelope(packing.pack_envelope(sample, 7)) == (7, sample)


def test_the_wire_form_of_version_1_is_fixed():
    packed = packing.pack_envelope(messages.Round(MEMBERS, True), 7)
    assert msgpack.unpackb(packed) == [7, ["round", [[1, [DIGEST, 5]]], True, []]]


def test_a_later_release_may_append_fields():
    newer = msgpack.packb([0, ["declined", DIGEST, False, "a new field"]])
    assert packing.unpack_envelope(newer) == (0, messages.Declined(DIGEST))


def assert_parsed_or_refused(data):
    with contextlib.suppress(ProtocolError):
        size, message = packing.unpack_envelope(data)
        assert packing.unpack_envelope(packing.pack_envelope(message, size)) == (size, message)
    for kind in BODIES:
        with contextlib.suppress(ProtocolError):
            assert isinstance(packing.unpack(data, kind), kind)


@given(st.binary() | values.map(msgpack.packb))
def test_arbitrary_bytes_are_refused_cleanly(data):
    assert_parsed_or_refused(data)


@given(st.sampled_from(SAMPLES), st.data())
def test_a_message_with_one_field_or_byte_spoiled_is_refused_cleanly(sample, data):
    packed = packing.pack_envelope(sample, 0)
    at = data.draw(st.integers(0, len(packed) - 1))
    assert_parsed_or_refused(packed[:at] + data.draw(st.binary(max_size=2)) + packed[at + 1 :])
    fields = msgpack.unpackb(packed)[1]
    fields[data.draw(st.integers(0, len(fields) - 1))] = data.draw(values)
    assert_parsed_or_refused(msgpack.packb([0, fields]))


@pytest.mark.parametrize("bomb", [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc1", b"\xd6\xff"])
def test_msgpack_bombs_are_refused(bomb):
    with pytest.raises(ProtocolError):
        packing.unpack_envelope(bomb)


@given(st.lists(st.integers(0, 4), max_size=3), st.integers(0, 7), st.integers(0, 7), st.booleans())
def test_a_welcome_gives_a_checked_array_or_is_refused(profile, subfiles, helper_rows, damaged):
    body = packing.pack_array(example())[1]
    welcome = messages.Welcome(1, b"", profile, subfiles, helper_rows)
    with contextlib.suppress(ProtocolError):
        array = packing.unpack_array(
            welcome.profile, welcome.subfiles, welcome.helper_rows, body[: -9 if damaged else None]
        )
        assert (list(array.profile), array.subfiles) == (profile, subfiles)


def packed(*spans):
    return b"".join(struct.pack(">32s3I", DIGEST, *span) for span in spans)


@pytest.mark.parametrize(
    "members",
    [[], MEMBERS * 2, [(0, STRIPE)], [(6, STRIPE)]]
    + [[(1, stripe)] for stripe in (Stripe(DIGEST, 0), Stripe(DIGEST, 2**40), Stripe(b"", 1))]
    + [[(1, packed(span))] for span in [(60, 0, 11), (60, 4, 4), (60, 5, 2), (0, 0, 1)]]
    + [[(1, b"")], [(1, packed((60, 0, 9))[:-1])], [(1, packed(*[(1 << 21, 0, 1 << 18)] * 2))]],
)
def test_impossible_rounds_are_refused(members):
    with pytest.raises(ValueError, match="a round"):
        read_members(Layout(example()), members)


def test_only_one_whole_stripe_is_listed_as_earlier_releases_read_it():
    layout, stripe = Layout(example()), Stripe(DIGEST, 60)
    whole, part = layout.whole(stripe), Span(stripe, 3, 10)
    members = [Member(1, (whole,)), Member(2, (part,)), Member(3, (part, whole))]
    listed = list_members(layout, members)
    assert listed == [(1, stripe), (2, packed((60, 3, 10))), (3, packed((60, 3, 10), (60, 0, 10)))]
    assert read_members(layout, listed) == members
