"""The limits of the connection between two daemons, with both of its ends in this process."""

import asyncio
import contextlib

import msgpack
import pytest

from sppda.daemon.web import new_app, serve
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.channel import ChannelClosed, accept
from sppda.wire.chunks import Joiner, flatten
from sppda.wire.dial import dial, new_session
from sppda.wire.messages import ProtocolError, Share, Welcome
from sppda.wire.packing import pack_array
from sppda.wire.signals import Chunk
from sppda_server.greeting import recall
from tests.caps import memory_cap, processor_cap
from tests.limits.table import limit
from tests.support import MIB, TRIO

MESSAGE = Share([], True)
at_and_over = pytest.mark.parametrize("excess", [0, 1])


def refused_if(excess, *error, **words):
    return pytest.raises(*error, **words) if excess else contextlib.nullcontext()


@contextlib.asynccontextmanager
async def ends(more_bytes):
    """The server's end and the node's."""
    accepted = asyncio.Queue()

    async def connect(request):
        async with await accept(request) as channel:
            accepted.put_nowait(channel)
            await asyncio.Event().wait()

    (app := new_app(Access(), list)).router.add_get("/", connect)
    async with (
        serve(app, Address("127.0.0.1", 0), Access()) as url,
        new_session(Access()) as http,
        dial(http, url, heartbeat=100) as node,
    ):
        with memory_cap(more_bytes):
            yield await accepted.get(), node


@at_and_over
async def test_a_frame_from_the_server(excess):
    size = limit("A WebSocket frame") + excess
    async with ends(64 * MIB) as (server, node):
        server.send(chunk := Chunk(0, True, bytes(size - 16)))
        assert len(msgpack.packb([0, ["chunk", 0, True, chunk.data]])) == size
        with refused_if(excess, ChannelClosed, match="exceeds"):
            assert (await node.receive())[0] == chunk


@pytest.mark.slow
@at_and_over
async def test_a_body_from_the_server(excess):
    """The sender holds it once, and the receiver twice while it joins the frames."""
    size = limit("A server's message body") + excess
    async with ends(3 * size + 128 * MIB) as (server, node):
        server.send(MESSAGE, bytes(size))
        with refused_if(excess, ProtocolError, match="over the limit"):
            assert len((await node.receive())[1]) == size


@at_and_over
async def test_the_body_that_restores_a_lost_array(excess):
    size, (shape, packed) = limit("A node's message body") + excess, pack_array(TRIO)
    async with ends(4 * size + 128 * MIB) as (server, node):
        node.send(Welcome(1, b"", *shape), packed.ljust(size, b"\0"))
        with refused_if(excess, ProtocolError, match="over the limit"):
            assert (await recall(server, TRIO.profile))[0] == TRIO
        assert server.most_body == 0


@at_and_over
@pytest.mark.parametrize("unit", ["bytes", "messages"])
async def test_the_queue_for_a_peer(unit, excess):
    """The queue is looked at when one more message is to join it."""
    size, count = limit("Data queued for a peer")
    bodies = [bytes(MIB)] * (size // MIB) if unit == "bytes" else [b""] * count
    bodies += [b"x"] * excess + [b"last"]
    async with ends(size + 64 * MIB) as (server, node):
        for body in bodies:
            server.send(MESSAGE, body)
        with refused_if(excess, ChannelClosed):
            for body in bodies:
                assert len((await node.receive())[1]) == len(body)


@at_and_over
@pytest.mark.parametrize("unit", ["bytes", pytest.param("chunks", marks=pytest.mark.slow)])
@pytest.mark.parametrize("first_comes", ["first", "last"])
def test_chunks_of_unfinished_messages(first_comes, unit, excess):
    most_bytes, most_chunks = limit("Chunks of unfinished messages")
    size, step = (most_bytes + excess, 64 << 10) if unit == "bytes" else (most_chunks + excess, 1)
    head = bytes(flatten(MESSAGE, bytes(MIB))[:-MIB])
    body_size, joiner = size - len(head), Joiner()
    with memory_cap(3 * most_bytes + 64 * MIB), processor_cap(60):
        data, starts = flatten(MESSAGE, bytes(body_size)), range(0, size, step)
        with refused_if(excess, ProtocolError, match="too many chunks"):
            for number, at in [*enumerate(starts)][:: 1 if first_comes == "first" else -1]:
                whole = joiner.add(Chunk(number, at + step >= size, bytes(data[at : at + step])))
            assert [len(body) for _, body in whole] == [body_size]
