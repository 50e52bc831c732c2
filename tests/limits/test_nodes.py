"""The limits that a real server sets its nodes. The tests play the nodes."""

import contextlib
import itertools
import sys

import aiohttp
import msgpack
import pytest

from sppda.coding.layout import digest_of
from sppda.coding.plain import Peer
from sppda.wire.fields import MOST_DEMANDS, MOST_DIGESTS
from sppda.wire.messages import Beat, Demand, Hello, Holding, Open, Opened, Refused, Welcome
from sppda.wire.packing import pack_envelope, unpack_envelope
from tests.limits.daemons import capped, paused
from tests.limits.table import limit
from tests.server.delivery.simulated import World
from tests.support import MIB, wait_until

FILES = {f"f{n}": n.to_bytes(2) for n in range(1100)}
INSTANCES = (b"%d" % n for n in itertools.count())
pytestmark = pytest.mark.xdist_group("limits of nodes")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with capped(tmp_path_factory.mktemp("limits"), FILES, "server") as net:
        assert net.request("server", "/v1/listing").status == 200  # so it has read the library
        yield net


@pytest.fixture
async def join():
    """Connects and says hello."""
    async with contextlib.AsyncExitStack() as stack:
        connector = aiohttp.TCPConnector(limit=0)
        http = await stack.enter_async_context(aiohttp.ClientSession(connector=connector))

        async def join(net, hello, route="node"):
            url = f"{net.url('server')}/v1/{route}"
            node = Node(await stack.enter_async_context(http.ws_connect(url, autoping=False)))
            await node.send(hello)
            return node

        yield join


class Node:
    def __init__(self, websocket):
        self.websocket = websocket

    async def send(self, message, body_size=0):
        frame = message if isinstance(message, bytes) else pack_envelope(message, body_size)
        with contextlib.suppress(ConnectionError):
            await self.websocket.send_bytes(frame)

    async def receive(self, kind):
        """The next message of this kind. Its body is dropped."""
        while True:
            size, message = unpack_envelope(await self.websocket.receive_bytes())
            while size:
                size -= len(await self.websocket.receive_bytes())
            if isinstance(message, kind):
                return message

    async def is_connected(self):
        """The server answers a ping only once it has dealt with all that came before."""
        with contextlib.suppress(ConnectionError):
            await self.websocket.ping()
            async for frame in self.websocket:
                if frame.type == aiohttp.WSMsgType.PONG:
                    return True
        return False


def user():
    return Hello("user", "1", b"the same", plain=True, timed=True)


def relay():
    return Hello("relay", "", next(INSTANCES), plain=True, timed=True)


def assert_logged(net, words):
    wait_until(lambda: words in net.log("server"))


async def test_a_frame(net, join):
    node, most = await join(net, user()), limit("A WebSocket frame")
    for size in (most, most + 1):
        frame = msgpack.packb([0, ["writable", bytes(size - 17)]])  # a later release's field
        assert len(frame) == size
        await node.send(frame)
        assert await node.is_connected() == (size == most)


async def test_a_node_sends_no_body(net, join):
    node = await join(net, user())
    for size in (0, 1):
        await node.send(Beat(), size)
        assert await node.is_connected() == (size == 0)


async def test_stripes_that_a_user_awaits(net, join):
    node, most = await join(net, user()), limit("Stripes that a user awaits")
    *allowed, last = [digest_of(data) for data in FILES.values()][: most + 1]
    for start in range(0, most, MOST_DEMANDS):
        await node.send(Demand([], allowed[start : start + MOST_DEMANDS], [], False))
    assert await node.is_connected()
    await node.send(Demand([], [last], [], False))
    assert not await node.is_connected()
    assert_logged(net, f"more than {most} demands")


async def test_files_that_a_user_is_opening(net, join):
    node, most = await join(net, user()), limit("Files that a user is opening")

    async def open_at_once(count):
        with paused(net, "server"):
            for n in range(count):
                await node.send(Open(n, b"f%d" % n, b"", 0, 0, 0, 0))

    await node.receive(Welcome)
    await open_at_once(most)
    assert [(await node.receive(Opened)).status for _ in range(most)] == [200] * most
    assert await node.is_connected()
    await open_at_once(most + 1)
    assert not await node.is_connected()
    assert_logged(net, f"more than {most} files")


async def test_extra_connections(net, join):
    node, most = await join(net, hello := relay()), limit("A node's extra connections")
    await node.receive(Welcome)
    streams = []
    for number in range(most + 1):
        await node.send(Beat())
        streams.append(await join(net, hello, "stream"))
        assert await streams[-1].is_connected() == (number < most)
    assert all([await one.is_connected() for one in (node, *streams[:most])])


async def test_relays(net, join):
    wait_until(lambda: not net.status()["relays"])
    most = limit("Relays")
    relays = [await join(net, relay()) for _ in range(most + 1)]
    answers = [await one.receive(Welcome | Refused) for one in relays]
    assert [one for one in answers if isinstance(one, Refused)] == [
        Refused("too many relays", False)
    ]
    assert sum([await one.is_connected() for one in relays]) == most


@pytest.mark.slow
async def test_an_inventory(tmp_path, join):
    most = limit("A node's inventory") + 1
    with capped(tmp_path, {"one": b"stripe"}, "server", more_bytes=1024 * MIB) as net:
        assert net.request("server", "/v1/listing").status == 200
        node = await join(net, user())
        for start in range(0, most, MOST_DIGESTS):
            digests = [n.to_bytes(32) for n in range(start, min(most, start + MOST_DIGESTS))]
            await node.send(Holding(digests, False))
        assert await node.is_connected()
        await node.send(Holding([most.to_bytes(32)], False))
        assert not await node.is_connected()
        assert_logged(net, "the inventory is over the limit")


def test_the_inventory_of_a_node_that_was_cut_off_is_let_go():
    ledger, peer, key = World({"a": 1}).core.ledger, Peer("user", 1), digest_of(b"unknown")
    before = sys.getrefcount(key)
    ledger.open(peer)
    ledger.holding(peer, [key], False, 0)
    ledger.close(peer)
    after = sys.getrefcount(key)
    assert after == before
