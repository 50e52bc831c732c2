"""The relay: it takes each round once over the slow link, and hands each node its part of it.

It never waits for a node. The server sends a node only so much that the node has not answered,
which bounds that node's queue here. When the server goes, so do the nodes' connections: that is how
users learn to ask again for what was on its way.
"""

import asyncio
import logging
from collections.abc import Sequence
from functools import partial

from aiohttp import web

from sppda.coding.compression import expand
from sppda.coding.layout import MISSING, Layout, as_bytes
from sppda.coding.plain import Peer, PlainPlan, Taker, peers_of
from sppda.daemon.guard import Caller, Rule, caller_of
from sppda.daemon.neighbours import Neighbours
from sppda.daemon.tasks import alongside, wait_for_event
from sppda.daemon.uplink import Connection, Uplink
from sppda.daemon.web import Metric, add_routes_for, new_app, serve
from sppda.receiving.relay import attach_name
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.batches import Coded, split_rounds
from sppda.wire.channel import Channel, ChannelClosed, accept
from sppda.wire.dial import new_session
from sppda.wire.messages import (
    API,
    ARRAY_ROUTE,
    Attached,
    Beat,
    Hello,
    Message,
    Plain,
    ProtocolError,
    Refused,
    Round,
    Share,
)
from sppda_relay.outbox import Cut, Outbox

log = logging.getLogger("sppda")

_STARTING_SECONDS = 2
"""After the server starts, a node may reach it, and then this relay, before the relay does."""


class _Relay:
    def __init__(self) -> None:
        self._connection: Connection | None = None
        self._connected = asyncio.Event()
        self._nodes: dict[Peer, Channel] = {}
        self._outbox = Outbox()
        self._served = self._placed = 0

    def beat(self) -> Beat:
        return Beat(self._served)

    def metrics(self) -> list[Metric]:
        users = sum(peer.role == "user" for peer in self._nodes)
        return [
            Metric("relay_users", "Users attached.", users),
            Metric("relay_helpers", "Helpers attached.", len(self._nodes) - users),
            Metric(
                "relay_placed_bytes_total", "Bytes of blocks sent only to be stored.", self._placed
            ),
            Metric("relay_served_bytes_total", "Bytes of packets sent to users.", self._served),
        ]

    async def session(self, connection: Connection) -> None:
        self._connection = connection
        self._connected.set()
        try:
            take = partial(self._take, connection.layout)
            async with alongside(connection.downlink.run_streams(take)):
                while True:
                    take(*await connection.downlink.receive())
        finally:
            self._connection = None
            self._connected.clear()
            for channel in self._nodes.values():
                channel.cut()
            self._nodes.clear()

    def _take(self, layout: Layout, message: Message, body: bytes | memoryview) -> None:
        try:
            if isinstance(message, Round):
                for one in split_rounds(layout, message, body):
                    self._share_out(one)
            elif isinstance(message, Plain):
                self._portion_out(layout, message, body)
            else:
                raise ValueError(f"a relay takes no {type(message).__name__} message")
        except ValueError as error:
            raise ProtocolError(str(error)) from None

    def _share_out(self, coded: Coded) -> None:
        members, listed, plan, payload = coded

        def cut(user: int) -> tuple[Message, memoryview]:
            share = as_bytes(plan.share(user, payload))
            self._served += len(share)
            return Share(listed, plan.coded), share

        cuts = [(Peer("user", user), partial(cut, user)) for user, _ in members]
        self._post(len(payload), plan.payload_size, cuts)

    def _portion_out(self, layout: Layout, header: Plain, payload: bytes | memoryview) -> None:
        """Nodes get their portions uncompressed, so they may be of any release."""
        plan = PlainPlan(layout, header.spans, header.takers)
        if header.compressed:
            try:
                payload = expand(header.spans, payload, plan.payload_size)
            except ValueError as error:
                return self._pass_on_damaged(header, str(error))

        def cut(taker: Taker, check: bytes) -> tuple[Message, memoryview]:
            portion = as_bytes(plan.portion(taker, payload))
            if not taker.need & MISSING:
                self._placed += len(portion)
            else:
                self._served += len(portion)
            return Plain(header.number, header.spans, [taker], [check]), portion

        checked = zip(header.takers, header.checks, strict=True)
        cuts = [(taker.peer, partial(cut, taker, check)) for taker, check in checked]
        return self._post(len(payload), plan.payload_size, cuts)

    def _pass_on_damaged(self, header: Plain, reason: str) -> None:
        """Each taker gets an empty portion, and so tells the server that the round failed."""
        log.warning("discarded a plain round: %s", reason)

        def cut(taker: Taker) -> tuple[Message, memoryview]:
            return Plain(header.number, header.spans, [taker], [b""]), memoryview(b"")

        self._post(0, 0, [(taker.peer, partial(cut, taker)) for taker in header.takers])

    def _post(self, size: int, planned: int, cuts: Sequence[tuple[Peer, Cut]]) -> None:
        if size != planned:
            raise ValueError(f"a payload of {size} bytes should have {planned}")
        nodes = self._nodes
        self._outbox.post(size, {nodes[peer]: cut for peer, cut in cuts if peer in nodes})

    async def attach(self, request: web.Request) -> web.StreamResponse:
        async with await accept(request) as channel:
            try:
                await self._attend(channel, caller_of(request))
            except ProtocolError as error:
                log.warning("closed the connection from %s: %s", request.remote, error)
            except ChannelClosed:
                pass
        return channel.response

    async def _attend(self, channel: Channel, caller: Caller) -> None:
        hello, _ = await channel.receive(10)
        await wait_for_event(self._connected, _STARTING_SECONDS)
        if self._connection is None:
            channel.send(Refused("the relay has no connection to the server", final=False))
            return await channel.flushed()
        peers = {attach_name(peer): peer for peer in peers_of(self._connection.layout)}
        if not isinstance(hello, Hello) or (peer := peers.get(hello.node)) is None:
            raise ProtocolError("the first message is not the hello of a user or a helper")
        if not caller.may_act_as(*peer):
            raise ProtocolError(f"it has the ticket of {caller}, and says that it is {hello.node}")
        if earlier := self._nodes.get(peer):
            earlier.cut()
        self._nodes[peer] = channel
        self._outbox.serve(channel)
        try:
            channel.send(Attached(self._connection.instance, self._connection.welcome.session))
            async with alongside(_cut_when_withdrawn(self._connection.neighbours, caller, channel)):
                await channel.receive()  # answers pings until the node goes
            raise ProtocolError("a node sends nothing after its hello")
        finally:
            self._outbox.forget(channel)
            if self._nodes.get(peer) is channel:
                del self._nodes[peer]


async def _cut_when_withdrawn(neighbours: Neighbours, caller: Caller, channel: Channel) -> None:
    await neighbours.until_withdrawn(caller)
    channel.cut()


async def run_relay(*, server: str, listen: Address, access: Access) -> None:
    relay = _Relay()
    async with new_session(access) as http, Neighbours.open(access) as neighbours:
        uplink = Uplink(http, neighbours, server, relay.beat)
        app = new_app(access, lambda: [*uplink.metrics(), *relay.metrics()], neighbours.identify)
        routes = [web.get(f"{API}/attach", relay.attach), web.get(ARRAY_ROUTE, uplink.copy.hand_on)]
        add_routes_for(app, Rule(["user", "helper"]), routes)
        async with serve(app, listen, access) as url:
            hello = Hello("relay", "", uplink.instance, url, plain=True, timed=True)
            await uplink.run(hello, relay.session)
