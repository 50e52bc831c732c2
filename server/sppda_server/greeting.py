"""The first messages of a node's connection, up to the Welcome that gives it the array.

A large array crosses the link only for nodes that cannot get it from their relay or their helper.
"""

import asyncio
from typing import TypeVar

from aiohttp import web

from sppda.arrays.limits import MAX_CELLS
from sppda.arrays.pda import UnevenSPPDA
from sppda.coding.layout import digest_of
from sppda.coding.plain import Peer
from sppda.errors import InputError
from sppda.wire.addresses import as_ip, parse_url
from sppda.wire.advertising import seen_url
from sppda.wire.channel import Channel, ChannelClosed, Tally
from sppda.wire.messages import Beat, Group, Hello, Offer, ProtocolError, Recall, Welcome
from sppda.wire.packing import SMALL_ARRAY_BYTES, pack_array, unpack_array
from sppda_server.caching.policy import Policy
from sppda_server.delivery.nodes import Node

SILENCE_SECONDS = 15
_MOST_RECALLED_BYTES = 64 << 20

T = TypeVar("T")


class Greeter:
    def __init__(
        self, policy: Policy, session: bytes, group: Group | None, count: Tally, *, predicts: bool
    ) -> None:
        self._predicts = predicts
        self._policy, self._session, self._group, self._count = policy, session, group, count
        self._shape, self._body = pack_array(policy.layout.array)
        self.digest = digest_of(self._body)

    async def offer(self, channel: Channel, hello: Hello) -> Hello:
        """Let the node look for a large array nearby. Returns its latest hello."""
        if (
            not hello.neighbour
            or hello.array == self.digest
            or len(self._body) <= SMALL_ARRAY_BYTES
        ):
            return hello
        channel.send(Offer(self.digest), count=self._count)
        return (await _answer(channel, Hello))[0]

    def welcome(self, node: Node, channel: Channel) -> None:
        hello, layout = node.hello, self._policy.layout
        alone = hello.role == "user" and not self._policy.needs(
            Peer("helper", layout.array.helper_of(node.number))
        )
        listens = hello.role == "user" or (hello.role == "helper" and node.shares_plain)
        welcome = Welcome(
            node.number,
            self._session,
            *self._shape,
            self._group if listens else None,
            plain=True,
            timed=True,
            checks=True,
            capacity=None if hello.role == "relay" else self._policy.capacity(node.peer),
            stripe_size=layout.stripe_size,
            memo=b"" if hello.role == "relay" else self._policy.start.memo,
            predicts=self._predicts,
            alone=alone,
            packs=True,
            writable=True,
        )
        channel.send(welcome, b"" if hello.array == self.digest else self._body, self._count)


async def receive_hello(channel: Channel) -> Hello:
    if not isinstance(hello := (await channel.receive(SILENCE_SECONDS))[0], Hello):
        raise ProtocolError("the first message is not a hello")
    return hello


async def recall(channel: Channel, profile: tuple[int, ...]) -> tuple[UnevenSPPDA, int]:
    """The array and the stripes' size by which a node's cache was filled."""
    channel.send(Recall())
    channel.most_body = _MOST_RECALLED_BYTES
    try:
        kept, body = await _answer(channel, Welcome)
    finally:
        channel.most_body = 0
    if tuple(kept.profile) != profile or kept.subfiles * sum(profile) > MAX_CELLS:
        raise ProtocolError("its array is for another network")
    shape = (kept.profile, kept.subfiles, kept.helper_rows)
    return await asyncio.to_thread(unpack_array, *shape, body), kept.stripe_size


def reachable(hello: Hello, request: web.Request) -> str:
    """Where others reach the node that sent this hello."""
    if not hello.url and hello.role != "helper":
        return ""
    try:
        url = parse_url(hello.url)
    except InputError:
        raise ProtocolError("the hello has no valid URL") from None
    forwarded = request.headers.get("X-Forwarded-For", "").partition(",")[0].strip()
    return seen_url(url, forwarded if as_ip(forwarded) else request.remote or "")


async def _answer(channel: Channel, kind: type[T]) -> tuple[T, bytes]:
    try:
        async with asyncio.timeout(2 * SILENCE_SECONDS):
            while isinstance((answer := await channel.receive())[0], Beat):
                pass
    except TimeoutError:
        raise ChannelClosed from None
    if not isinstance(answer[0], kind):
        raise ProtocolError(f"an unexpected {type(answer[0]).__name__} message")
    return answer[0], answer[1]
