"""A node's Hello, and the Welcome that gives it the array.

A large array crosses the link only for nodes that cannot get it from their relay or their helper.
"""

import asyncio

from sppda.coding.layout import Layout, digest_of
from sppda.wire.channel import Channel, ChannelClosed, Tally
from sppda.wire.messages import Beat, Group, Hello, Message, Offer, ProtocolError, Welcome
from sppda.wire.packing import SMALL_ARRAY_BYTES, pack_array
from sppda_server.delivery.nodes import Node
from sppda_server.tiers.sizing import Sizing

SILENCE_SECONDS = 15


class Greeter:
    def __init__(self, layout: Layout, session: bytes, sizing: Sizing | None, count: Tally) -> None:
        self._layout, self._session, self._sizing, self._count = layout, session, sizing, count
        self._shape, self._body = pack_array(layout.array)
        self._digest = digest_of(self._body)

    async def hello(self, channel: Channel) -> Hello:
        hello = _as_hello((await channel.receive(SILENCE_SECONDS))[0])
        if (
            not hello.neighbour
            or hello.array == self._digest
            or len(self._body) <= SMALL_ARRAY_BYTES
        ):
            return hello
        channel.send(Offer(self._digest), count=self._count)
        try:
            async with asyncio.timeout(2 * SILENCE_SECONDS):
                while isinstance(message := (await channel.receive())[0], Beat):
                    pass
        except TimeoutError:
            raise ChannelClosed from None
        return _as_hello(message)

    def welcome(self, node: Node, group: Group | None) -> None:
        role, capacity = node.hello.role, None
        if sizing := self._sizing:
            capacity = sizing.private
            if role == "helper":
                capacity = sizing.capacity(node.number, self._layout.array.profile)
        listens = role == "user" or (role == "helper" and node.hello.plain)
        welcome = Welcome(
            node.number,
            self._session,
            *self._shape,
            group if listens else None,
            plain=True,
            timed=True,
            checks=True,
            capacity=capacity,
            stripe_size=self._layout.stripe_size,
        )
        body = b"" if node.hello.array == self._digest else self._body
        node.channel.send(welcome, body, self._count)


def _as_hello(message: Message) -> Hello:
    if not isinstance(message, Hello):
        raise ProtocolError("the first message is not a hello")
    return message
