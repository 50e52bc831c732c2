"""The form of messages that other releases rely on. tests/parsers has the properties."""

import struct

import msgpack
import pytest

from sppda.coding.layout import Layout, Member, Span, Stripe
from sppda.wire import messages, packing
from sppda.wire.members import list_members, read_members
from sppda_lab.config.scheme import example

DIGEST = bytes(range(32))
STRIPE = Stripe(DIGEST, 5)
MEMBERS = [(1, STRIPE)]


def test_the_wire_form_of_version_1_is_fixed():
    packed = packing.pack_envelope(messages.Round(MEMBERS, True), 7)
    assert msgpack.unpackb(packed) == [7, ["round", [[1, [DIGEST, 5]]], True, []]]


def test_a_later_release_may_append_fields():
    newer = msgpack.packb([0, ["declined", DIGEST, False, "a new field"]])
    assert packing.unpack_envelope(newer) == (0, messages.Declined(DIGEST))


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
