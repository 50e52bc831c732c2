"""Filling a helper's cache: over the path that its users share, unless flags say otherwise."""

import asyncio
from dataclasses import dataclass

from sppda.coding.plain import Peer
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.kept_manifests import KeptManifests
from sppda.daemon.tasks import alongside
from sppda.daemon.uplink import Connection
from sppda.receiving.multicast import MulticastRoute
from sppda.receiving.recipient import Recipient
from sppda.receiving.relay import follow_relay
from sppda.wire import messages as wire
from sppda.wire.signals import Poll, Watch


@dataclass(frozen=True)
class PathChoice:
    relay: str = ""
    interface: str = ""
    offload: bool = True
    direct: bool = False


async def take_placement(
    connection: Connection,
    server: ServerAdapter,
    manager: CacheManager,
    manifests: KeptManifests,
    choice: PathChoice,
) -> None:
    """Runs for as long as the connection does."""
    recipient = Recipient(Peer("helper", connection.welcome.number), connection, manager)
    follower = _Follower(connection, recipient, choice)
    following = [follower.run()] if server.shares_placement and not choice.direct else []
    async with alongside(manager.run(), recipient.run(), *following):
        while True:
            message, body = await server.receive(manager)
            match message:
                case wire.Plain():
                    recipient.arrive(message, body)
                case Poll():
                    if follower.multicast:
                        follower.multicast.poll(message)
                case Watch():
                    if follower.multicast:
                        follower.multicast.watch(message)
                case wire.RelayAt():
                    follower.advice.put_nowait(message)
                case wire.Drop():
                    manager.drop(message.digests)
                case wire.Manifests():
                    manifests.change(body, connection.downlink)
                case _:
                    raise wire.ProtocolError(f"a helper takes no {type(message).__name__} message")


class _Follower:
    """Follows the relay that the server names, or else the multicast group."""

    def __init__(self, connection: Connection, recipient: Recipient, choice: PathChoice) -> None:
        self.advice: asyncio.Queue[wire.RelayAt] = asyncio.Queue()
        self.multicast: MulticastRoute | None = None
        self._connection = connection
        self._recipient, self._choice = recipient, choice

    async def run(self) -> None:
        if self._choice.relay:
            await self._follow([self._choice.relay])
        advice = await self.advice.get()
        while True:
            async with alongside(self._follow(advice.urls)):
                advice = await self.advice.get()
            self.multicast = None
            self._connection.channel.send(wire.Route())

    async def _follow(self, relay_urls: list[str]) -> None:
        connection, choice = self._connection, self._choice
        connection.copy.neighbour = relay_urls[0] if relay_urls else ""
        if relay_urls:
            await follow_relay(relay_urls, connection, self._recipient)
        elif group := connection.welcome.group:
            self.multicast = MulticastRoute(
                connection, group, self._recipient, choice.interface, choice.offload
            )
            await self.multicast.run()
