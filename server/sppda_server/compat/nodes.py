"""Nodes of the first release, 8b3e91c, made to look like today's.

Such a node knows no plain rounds, so it gets them by its own connection, where this adapter
answers for it. It collects the node's rows and sends them whole, in a Place. A round that a reader
waits for is answered as lost, upon which the user is told to fetch the stripe over HTTP.

Such a relay carries coded rounds only, over one connection, so the nodes behind it get their plain
rounds directly. Such a listener tells of no arrivals. Where no listener does, multicast starts at
8 Mbit/s at most and is paced by the answers to polls.
"""

import math
from collections import deque

from sppda.arrays.pda import SPPDA
from sppda.coding.layout import MISSING, Layout, Stripe, as_bytes, full_stripe_size
from sppda.coding.plain import Patchwork, Peer, PlainPlan
from sppda.wire import messages as wire
from sppda.wire.channel import Channel, Tally
from sppda.wire.messages import Hello, Message, Took
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.transport.link import Link, on_the_wire
from sppda_server.delivery.transport.tcp import TcpPath

_MOST_UNFINISHED = 8


def too_old(hello: Hello, layout: Layout, *, tiered: bool) -> wire.Refused | None:
    array = layout.array
    if tiered and not hello.tiers:
        reason = "its caches are sized in bytes, and this sppda is too old for tiers"
    elif hello.uneven or (
        isinstance(array, SPPDA) and layout.stripe_size == full_stripe_size(array)
    ):
        return None
    else:
        reason = "its array is uneven or was extended, and this sppda is too old for that"
    return wire.Refused(f"{reason}; upgrade it", final=True)


def connected(
    hello: Hello, number: int, url: str, now: float, channel: Channel, link: Link, layout: Layout
) -> tuple[Node, TcpPath]:
    """A node of any release, and its connection."""
    if hello.plain and hello.timed:
        connection = TcpPath(channel, link, to_relay=hello.role == "relay")
        node = Node(hello, number, connection, url, now, takes_zstd=hello.zstd)
    else:
        peer = None if hello.role == "relay" else Peer(hello.role, number)
        connection = _FirstRelease(channel, link, layout, peer)
        node = Node(hello, number, connection, url, now, takes_spans=1, shares_plain=False)
    node.says_writable = hello.writable
    return node, connection


class _FirstRelease(TcpPath):
    is_timed = False

    def __init__(self, channel: Channel, link: Link, layout: Layout, peer: Peer | None) -> None:
        super().__init__(channel, link, to_relay=peer is None)
        self._layout, self._peer = layout, peer
        self._unfinished: dict[Stripe, Patchwork] = {}
        self._placed: deque[tuple[int, list[Stripe]]] = deque()
        self.estimate.rate = math.inf  # nothing is confirmed, so only the kernel's buffer fills

    def ping(self, *, quiet: bool) -> None:
        pass

    def tell(self, message: Message, body: bytes = b"", count: Tally | None = None) -> None:
        """A user that cannot check its helper counts as reaching it."""
        super().tell(message, body, count)
        if self._peer and isinstance(message, wire.HelperAt):
            self._link.answer_for(self._peer, wire.HelperCheck(message.url))

    def send_plain(self, header: wire.Plain, payload: memoryview, *, placement: bool) -> int:
        (taker,), whole = header.takers, {}
        if taker.need & MISSING:
            self._link.answer_for(taker.peer, Took(header.number, [], failed=True))
            return 0
        plan, unfinished = PlainPlan(self._layout, header.spans, [taker]), self._unfinished
        for span, columns in plan.split(plan.portion(taker, payload)):
            empty = Patchwork(len(columns), self._layout.width(span.stripe))
            if unfinished.setdefault(span.stripe, empty).add(span, columns):
                whole[span.stripe] = as_bytes(unfinished.pop(span.stripe).blocks)
        while len(unfinished) > _MOST_UNFINISHED:
            del unfinished[next(iter(unfinished))]
        if whole:
            self._placed.append((header.number, list(whole)))
            count = self._link.traffic.tally("direct", placement=placement)
            self.channel.send(wire.Place(list(whole)), b"".join(whole.values()), count)
        else:
            self._link.answer_for(taker.peer, Took(header.number, []))
        return on_the_wire(len(payload), self.channel.socket)

    def translate(self, message: Message) -> Message:
        """It answers each Place in order, and names the stripes that it did not store."""
        if not (isinstance(message, wire.Stored) and self._placed):
            return message
        number, stripes = self._placed.popleft()
        stored = {stripe.digest for stripe in stripes}.difference(message.failed)
        return Took(number, list(stored), message.problem)

    def _write(self, message: Message, body: memoryview, count: Tally) -> None:
        self.channel.send(message, body, count)
