"""Messages, their frames and their chunks are read as they were written, or are refused."""

import asyncio
import contextlib
import zlib
from types import SimpleNamespace

import msgpack
import pytest
from aiohttp import WSMsgType
from hypothesis import strategies as st

from sppda.wire.bodies import Listing, Manifest, Page
from sppda.wire.channel import Channel, ChannelClosed
from sppda.wire.chunks import Joiner, flatten
from sppda.wire.listings import parts_of
from sppda.wire.messages import ProtocolError
from sppda.wire.packing import pack, pack_envelope, unpack, unpack_envelope
from sppda.wire.signals import Chunk
from sppda_client.core.lookups import read_manifest
from tests.parsers.fuzzing import fuzzed, spoiled_bytes
from tests.parsers.structs import BODIES, MESSAGES, instances

messages = st.one_of(*map(instances, MESSAGES))
bodies = st.one_of(*map(instances, BODIES))
conversations = st.lists(st.tuples(messages, st.binary(max_size=60)), min_size=1, max_size=3)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary()
    | st.text()
    | st.builds(msgpack.ExtType, st.integers(0, 127), st.binary())
    | st.builds(msgpack.Timestamp, st.integers(-(2**63), 2**63 - 1)),
    lambda inner: (
        st.lists(inner, max_size=6) | st.dictionaries(st.text() | st.integers(0, 9), inner)
    ),
    max_leaves=5,
)


@st.composite
def with_a_wrong_field(draw, packed):
    """The field may lie at any depth."""
    holder = whole = msgpack.unpackb(draw(packed))
    dice = draw(st.randoms(use_true_random=True))
    while True:
        inner = holder[at := dice.randrange(len(holder))]
        if not (isinstance(inner, list) and inner and dice.random() < 0.9):
            holder[at] = draw(values)
            return msgpack.packb(whole)
        holder = inner


def spoiled(packed):
    return spoiled_bytes(packed) | with_a_wrong_field(packed)


@fuzzed(120, st.tuples(*map(instances, MESSAGES)), st.tuples(*map(instances, BODIES)))
def test_every_message_and_body_survives_the_wire(one_of_each_message, one_of_each_body):
    for message in one_of_each_message:
        assert unpack_envelope(pack_envelope(message, 7)) == (7, message)
    for body in one_of_each_body:
        assert unpack(pack(body), type(body)) == body


@fuzzed(3000, spoiled(messages.map(lambda message: pack_envelope(message, 0))) | st.binary())
def test_any_bytes_are_a_message_that_can_be_sent_on_or_are_refused(data):
    try:
        size, message = unpack_envelope(data)
    except ProtocolError:
        return
    assert unpack_envelope(pack_envelope(message, size)) == (size, message)


@fuzzed(1600, spoiled(bodies.map(pack)) | values.map(msgpack.packb))
def test_any_bytes_are_a_body_or_are_refused(data):
    for kind in BODIES:
        with contextlib.suppress(ProtocolError):
            assert isinstance(unpack(data, kind), kind)


@pytest.mark.parametrize(
    "bomb", [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc1", b"\xd6\xff"], ids=range(4)
)
def test_msgpack_bombs_are_refused(bomb):
    with pytest.raises(ProtocolError):
        unpack_envelope(bomb)


@fuzzed(600, st.integers(0, 40), st.integers(1, 12), st.integers(0, 4), st.integers(-50, 50))
def test_the_stripes_of_an_accepted_manifest_make_up_its_file(size, stripe_size, count, start):
    data = pack(Manifest(b"a", size, 0, bytes(32), stripe_size, bytes(32 * count)))
    with contextlib.suppress(ProtocolError):
        manifest = read_manifest(data)
        stripes = [*map(manifest.stripe, manifest.stripes_in(0, size))]
        assert sum(stripe.size for stripe in stripes) == size
        assert all(len(stripe.digest) == 32 for stripe in stripes)
        assert set(manifest.stripes_in(start, 1 << 60)) <= set(range(count))


listings = instances(Listing).map(pack)


@fuzzed(600, spoiled(listings).map(zlib.compress) | spoiled_bytes(listings.map(zlib.compress)))
def test_any_part_of_a_page_gives_rows_or_is_refused(part):
    with contextlib.suppress(ProtocolError):
        (rows,) = parts_of(Page([part]))
        assert all(isinstance(row.name, bytes) and row.size >= 0 for row in rows)


class Loopback:
    """A WebSocket that receives the frames which it has sent, and then closes."""

    def __init__(self, frames):
        self.frames = frames

    def get_extra_info(self, name):
        return None

    async def send_frame(self, frame, kind):
        self.frames.append(bytes(frame))

    async def receive(self, timeout):
        if self.frames:
            return SimpleNamespace(type=WSMsgType.BINARY, data=self.frames.pop(0))
        return SimpleNamespace(type=WSMsgType.CLOSED)


async def frames_of(sent, frame_bytes):
    async with Channel(Loopback(frames := [])) as channel:
        channel.throttle = SimpleNamespace(
            frame_bytes=frame_bytes, admit=lambda *_: asyncio.sleep(0)
        )
        for message, body in sent:
            channel.send(message, body)
        await channel.flushed()
    return frames


async def received(frames):
    found = []
    async with Channel(Loopback([*frames])) as channel:
        with contextlib.suppress(ChannelClosed, ProtocolError):
            while True:
                found.append(await channel.receive())
    return found


@fuzzed(
    600, conversations, st.integers(1, 70), st.integers(0, 99), st.lists(st.binary(), max_size=2)
)
def test_frames_give_their_messages_up_to_a_wrong_one(sent, frame_bytes, place, strays):
    async def check():
        frames = await frames_of(sent, frame_bytes)
        assert await received(frames) == sent
        at = place % len(frames)
        before = await received(frames[:at])
        assert before == sent[: len(before)] and len(before) < len(sent)
        after = await received([*frames[:at], *strays, *frames[at + 1 :]])
        assert after[: len(before)] == before

    asyncio.run(check())


def chunks_of(flat, size):
    cuts = [(data, end) for data in flat for end in range(size, len(data) + size, size)]
    return [
        Chunk(n, end >= len(data), data[end - size : end]) for n, (data, end) in enumerate(cuts)
    ]


@fuzzed(600, conversations, st.integers(1, 40), st.randoms(use_true_random=True))
def test_chunks_in_any_order_give_the_messages_in_theirs(sent, size, dice):
    chunks, joiner = chunks_of([bytes(flatten(*one)) for one in sent], size), Joiner()
    dice.shuffle(chunks)
    assert [whole for chunk in chunks for whole in joiner.add(chunk)] == sent
    assert joiner.got == sum(len(chunk.data) for chunk in chunks)


@fuzzed(
    800,
    spoiled_bytes(st.builds(flatten, messages, st.binary(max_size=9)).map(bytes)),
    st.lists(st.builds(Chunk, st.integers(0, 9), st.booleans(), st.binary()), max_size=2),
)
def test_any_chunks_give_messages_or_are_refused(data, strays):
    joiner = Joiner()
    with contextlib.suppress(ProtocolError):
        for chunk in [*chunks_of([data], 30), *strays]:
            assert all(isinstance(message, MESSAGES) for message, _ in joiner.add(chunk))
