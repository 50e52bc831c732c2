"""The relay: it takes each round once over the slow link, and hands each user its packets.

It never waits for a user. The server sends a user only so much that the user has not settled, which
bounds that user's queue here. When the server goes, so do the users' connections: that is how they
learn to ask again for what was on its way.
"""

import asyncio
import logging

from aiohttp import web

from sppda.coding.layout import as_bytes
from sppda.coding.rounds import plan_round
from sppda.daemon.tasks import wait_for_event
from sppda.daemon.uplink import Connection, Uplink
from sppda.daemon.web import Metric, new_app, serve
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.channel import Channel, ChannelClosed, accept
from sppda.wire.dial import new_session
from sppda.wire.messages import API, Attached, Beat, Hello, ProtocolError, Refused, Round, Share

log = logging.getLogger("sppda")

_STARTING_SECONDS = 2
"""After the server starts, a user may reach it, and then this relay, before the relay does."""


class _Relay:
    def __init__(self) -> None:
        self._connection: Connection | None = None
        self._connected = asyncio.Event()
        self._users: dict[int, Channel] = {}
        self._served = 0

    def beat(self) -> Beat:
        return Beat(self._served)

    def metrics(self) -> list[Metric]:
        return [
            Metric("relay_users", "Users attached.", len(self._users)),
            Metric("relay_served_bytes_total", "Bytes of packets sent to users.", self._served),
        ]

    async def session(self, connection: Connection) -> None:
        self._connection = connection
        self._connected.set()
        try:
            while True:
                message, payload = await connection.channel.receive()
                if not isinstance(message, Round):
                    raise ProtocolError(f"a relay takes no {type(message).__name__} message")
                self._fan_out(connection, message, payload)
        finally:
            self._connection = None
            self._connected.clear()
            for channel in self._users.values():
                channel.cut()
            self._users.clear()

    def _fan_out(self, connection: Connection, header: Round, payload: bytes) -> None:
        try:
            connection.layout.check_round(header.members)
            plan = plan_round(connection.layout, header.members, header.coded)
            for member in header.members:
                if channel := self._users.get(member.user):
                    share = as_bytes(plan.share(member.user, payload))
                    self._served += len(share)
                    channel.send(Share(header.members, header.coded), share)
        except ValueError as error:
            raise ProtocolError(str(error)) from None

    async def attach(self, request: web.Request) -> web.StreamResponse:
        async with await accept(request) as channel:
            try:
                await self._attend(channel)
            except ProtocolError as error:
                log.warning("closed the connection from %s: %s", request.remote, error)
            except ChannelClosed:
                pass
        return channel.response

    async def _attend(self, channel: Channel) -> None:
        hello, _ = await channel.receive(10)
        await wait_for_event(self._connected, _STARTING_SECONDS)
        if self._connection is None:
            channel.send(Refused("the relay has no connection to the server", final=False))
            return await channel.flushed()
        users = {str(n): n for n in range(1, self._connection.layout.array.users + 1)}
        if not isinstance(hello, Hello) or (user := users.get(hello.node)) is None:
            raise ProtocolError("the first message is not the hello of a user")
        if earlier := self._users.get(user):
            earlier.cut()
        self._users[user] = channel
        try:
            channel.send(Attached(self._connection.instance, self._connection.welcome.session))
            await channel.receive()  # answers pings until the user goes
            raise ProtocolError("a user sends nothing after its hello")
        finally:
            if self._users.get(user) is channel:
                del self._users[user]


async def run_relay(*, server: str, listen: Address, access: Access) -> None:
    relay = _Relay()
    async with new_session(access) as http:
        uplink = Uplink(http, server, relay.beat)
        app = new_app(access, lambda: [*uplink.metrics(), *relay.metrics()])
        app.router.add_get(f"{API}/attach", relay.attach)
        async with serve(app, listen, access) as url:
            await uplink.run(Hello("relay", "", uplink.instance, url), relay.session)
