"""What a node makes of a round's header and body, of datagrams, and of the array in a Welcome."""

import contextlib
import struct
import zlib

import numpy as np
from hypothesis import strategies as st

from sppda.coding.compression import expand, zstd
from sppda.coding.layout import Layout, Member, Span, Stripe, as_blocks
from sppda.coding.plain import Peer, PlainPlan, Taker
from sppda.coding.rounds import plan_round
from sppda.wire.batches import Coded, join_rounds, split_rounds
from sppda.wire.datagrams import HAS_PARITY, Inbox, Outgoing
from sppda.wire.members import list_members
from sppda.wire.messages import Plain, ProtocolError, Round
from sppda.wire.packing import pack, pack_array, unpack, unpack_array
from sppda.wire.signals import Poll
from sppda_lab.config.scheme import example
from tests.common.coding.world import uneven_arrays
from tests.parsers.fuzzing import fuzzed, spoiled_bytes
from tests.parsers.structs import instances
from tests.support import random_bytes

LAYOUT, DIGEST, SESSION, KEY = Layout(example()), bytes(32), b"session1", bytes(32)
dice = st.randoms(use_true_random=True)
numbers = st.integers(0, 7) | st.sampled_from([-1, 60, 2**21, 2**32 - 1, 2**63, -(2**63)])


@st.composite
def spans(draw):
    stripe = Stripe(bytes([draw(st.integers(0, 2))]) * 32, draw(st.integers(1, 90)))
    start = draw(st.integers(0, LAYOUT.width(stripe) - 1))
    return draw(st.sampled_from([LAYOUT.whole(stripe), Span(stripe, start, start + 1)]))


@st.composite
def turns(draw):
    users = draw(st.lists(st.integers(1, 5), min_size=1, unique=True))
    members = [Member(k, tuple(draw(st.lists(spans(), min_size=1, max_size=2)))) for k in users]
    plan = plan_round(LAYOUT, members, draw(st.booleans()))
    payload = memoryview(random_bytes(plan.payload_size, users))
    return Coded(members, list_members(LAYOUT, members), plan, payload)


@fuzzed(400, st.lists(turns(), min_size=1, max_size=3))
def test_a_batch_gives_its_turns_back(sent):
    header, body = join_rounds(sent)
    found = split_rounds(LAYOUT, unpack(pack(header), Round), body)
    assert [(one.members, one.plan.coded, one.payload) for one in found] == [
        (one.members, one.plan.coded, one.payload) for one in sent
    ]


odd_stripes = st.builds(Stripe, st.sampled_from([DIGEST, DIGEST, b""]), numbers)
odd_packed = st.tuples(numbers, numbers, numbers).map(
    lambda span: struct.pack(">32s3I", DIGEST, *(number % 2**32 for number in span))
)
odd_members = st.lists(st.tuples(numbers, odd_stripes | odd_packed), max_size=2)
batches = st.lists(turns(), min_size=1, max_size=2).map(lambda some: pack(join_rounds(some)[0]))


@fuzzed(1000, spoiled_bytes(batches) | st.builds(Round, odd_members, st.booleans()).map(pack))
def test_any_batch_gives_each_member_its_packets_or_is_refused(data):
    with contextlib.suppress(ProtocolError):
        header = unpack(data, Round)
        try:
            found = list(split_rounds(LAYOUT, header, b""))
        except ValueError as error:
            assert "a round" in str(error)
            return
        for members, _, plan, _ in found:
            for member in members:
                share = plan.share(member.user, bytes(plan.payload_size))
                assert share.shape == (LAYOUT.lacking[member.user - 1], member.width)


peers = st.builds(Peer, st.sampled_from(["user", "helper"]), st.integers(1, 2) | numbers)


@fuzzed(
    1000,
    st.lists(spans() | st.builds(Span, odd_stripes, numbers, numbers), max_size=2),
    st.lists(st.builds(Taker, peers, st.integers(1, 31) | numbers), max_size=2),
)
def test_any_plain_round_gives_each_taker_its_rows_or_is_refused(some, takers):
    try:
        plan = PlainPlan(LAYOUT, some, takers)
    except ValueError as error:
        assert "a round" in str(error)
        return
    payload = bytes(plan.payload_size)
    assert len(plan.checks(takers, payload)) == len(takers)
    assert [span for span, _ in plan.split(plan.portion(takers[0], payload))] == some


@fuzzed(800, spoiled_bytes(st.sampled_from([zstd.compress(b"ab" * n) for n in (30, 1 << 23)])))
def test_any_compressed_body_has_the_planned_size_or_is_refused(frame):
    try:
        assert len(expand([LAYOUT.whole(Stripe(DIGEST, 60))], frame, 60)) == 60
    except ValueError as error:
        assert "zstd frame" in str(error)


@fuzzed(600, uneven_arrays(), st.data())
def test_any_welcome_gives_a_checked_array_or_is_refused(array, data):
    shape, body = pack_array(array)
    assert pack_array(unpack_array(*shape, body)) == (shape, body)
    counts = numbers.map(lambda number: number % 2**62)
    shape = data.draw(st.just(shape) | st.tuples(st.lists(counts, max_size=3), counts, counts))
    cells = spoiled_bytes(st.just(zlib.decompress(body))).map(zlib.compress)
    body = data.draw(st.just(body) | cells | spoiled_bytes(st.just(body)))
    with contextlib.suppress(ProtocolError):
        found = unpack_array(*shape, body)
        assert (list(found.profile), found.subfiles) == shape[:2]


@fuzzed(1000, instances(Round) | instances(Plain), st.integers(0, 3000), st.integers(0, 4), dice)
def test_spoiled_datagrams_give_the_round_that_was_sent_or_none(header, size, faults, dice):
    """A fault changes a datagram's numbers, its data or its length, or a number in the poll."""
    payload, inbox = random_bytes(size), Inbox(SESSION, KEY)
    sent = Outgoing(SESSION, KEY, 7, header, memoryview(payload), 544)
    parts = [sent.take(0, sent.needed[0]), *([sent.take(0, 3)] if HAS_PARITY else [])]
    datagrams = [bytearray(row) for row in np.concatenate(parts)]
    poll = {"round": 7, "size": sent.size, "symbol": sent.symbol, "sent": sent.sent}
    for _ in range(faults):
        datagram, odd = dice.choice(datagrams), dice.choice([0, 1, 64, 2**24, 2**32 + 7, 2**61])
        match dice.choice(["header", "data", "length", *poll]):
            case "header":
                datagram[dice.randrange(16) % len(datagram)] = dice.choice([0, 1, 2, 128, 255])
            case "data":
                datagram[-1] ^= 1
            case "length":
                del datagram[dice.randint(1, len(datagram)) :]
            case "sent":
                poll["sent"] = [odd] * dice.choice([1, 1, 0, 2, 256])
            case field:
                poll[field] = dice.choice([odd, poll[field] + 8, max(0, poll[field] - 8)])
    dice.shuffle(datagrams)
    for datagram in datagrams:
        inbox.add(as_blocks(bytes(datagram), len(datagram)))
    try:
        opened = inbox.open(Poll(digest=DIGEST, plain=isinstance(header, Plain), **poll))
    except ProtocolError:
        assert faults
    else:
        assert opened == (header, payload) or (faults and isinstance(opened, list) and any(opened))
