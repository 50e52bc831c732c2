"""The user daemon's core: every stripe comes through a round, or else over HTTP."""

import asyncio
import contextlib
import logging
import time
from dataclasses import dataclass
from pathlib import Path

import aiohttp

from sppda.coding.decode import Decoder
from sppda.coding.layout import Stripe
from sppda.coding.plain import Peer
from sppda.daemon.keeper import Keeper
from sppda.daemon.tasks import alongside, wait_for_event
from sppda.daemon.uplink import Connection
from sppda.daemon.web import Metric
from sppda.errors import SppdaError
from sppda.receiving.multicast import MulticastRoute
from sppda.receiving.recipient import Recipient
from sppda.receiving.relay import follow_relay
from sppda.wire import messages as wire
from sppda.wire.auth import Access
from sppda.wire.channel import Channel, ChannelClosed
from sppda_client.core.demands import Undeliverable
from sppda_client.core.downloads import Downloads
from sppda_client.core.helper_link import HelperLink
from sppda_client.core.server_api import ServerApi
from sppda_client.core.session import Session

log = logging.getLogger("sppda")

_RECONNECT_SECONDS = 5
"""How long after losing the server stripes wait for a new connection, before they try repair."""


@dataclass(frozen=True)
class UserSettings:
    node: str
    server: str
    state: Path
    relay: str = ""
    interface: str = ""
    offload: bool = True


class User:
    def __init__(self, http: aiohttp.ClientSession, access: Access, settings: UserSettings) -> None:
        self.server = ServerApi(http, settings.server)
        self.helper = HelperLink(access)
        self.downloads = Downloads(self.server, self._fetch, self._appetite_changed)
        self._http, self._settings = http, settings
        self._session: Session | None = None
        self._connected, self._alone_since = asyncio.Event(), time.monotonic()
        self._repairing = asyncio.Semaphore(4)
        self._stripes = {"decoded": 0, "repaired": 0}
        self._last_reason = ""
        self._errand: asyncio.Task[None] | None = None

    def beat(self) -> wire.Beat:
        return wire.Beat(self.downloads.served, self.downloads.progress())

    def metrics(self) -> list[Metric]:
        return [
            Metric("user_served_bytes_total", "Verified bytes served.", self.downloads.served),
            Metric("user_stripes_total", "Stripes obtained.", self._stripes, "how"),
            Metric("user_downloads", "Open downloads.", len(self.downloads)),
            Metric("user_helper_up", "Whether the helper is usable.", self.helper.usable),
            *(self._session.keeper.metrics() if self._session else []),
        ]

    async def session(self, connection: Connection) -> None:
        settings, group = self._settings, connection.welcome.group
        decoder = Decoder(connection.layout, connection.welcome.number)
        keeper = await Keeper.open(settings.state, decoder.private_rows, connection)
        session = Session(connection, decoder, keeper, self.helper, self.downloads.appetite)
        peer = Peer("user", connection.welcome.number)
        recipient = Recipient(peer, connection, keeper, session.demands)
        jobs, multicast = [keeper.watch(), recipient.run()], None
        if settings.relay:
            jobs.append(follow_relay(self._http, [settings.relay], connection, recipient))
        elif group:
            multicast = MulticastRoute(
                connection, group, recipient, settings.interface, settings.offload
            )
            jobs.append(multicast.run())
        self._session = session
        self._connected.set()
        try:
            async with alongside(*jobs):
                await self._listen(connection.channel, session, recipient, multicast)
        finally:
            self._session, self._alone_since = None, time.monotonic()
            self._connected.clear()
            session.demands.close()

    async def _listen(
        self,
        channel: Channel,
        session: Session,
        recipient: Recipient,
        multicast: MulticastRoute | None,
    ) -> None:
        while True:
            message, body = await channel.receive()
            match message:
                case wire.Share() | wire.Plain():
                    recipient.arrive(message, body)
                case wire.Poll() if multicast:
                    multicast.poll(message)
                case wire.Declined():
                    session.demands.decline(
                        message.digest, "the server will not send it in a round"
                    )
                case wire.Place() | wire.Drop():
                    await session.keeper.apply(message, body)
                case wire.HelperAt():
                    self.helper.moved_to(message.url)
                case wire.Fetch():
                    if self._errand is None or self._errand.done():
                        self._errand = asyncio.create_task(self._discard(message.name))
                case _:
                    raise wire.ProtocolError(f"an unexpected {type(message).__name__} message")

    def _appetite_changed(self) -> None:
        if self._session:
            self._session.demands.tell_soon()

    async def _fetch(self, stripe: Stripe) -> memoryview:
        reason = "the server is not connected"
        for _ in range(3):
            if not self._session:
                patience = self._alone_since + _RECONNECT_SECONDS - time.monotonic()
                await wait_for_event(self._connected, patience)
            if not self._session:
                break
            try:
                data, repaired = await self._session.deliver(stripe)
            except ChannelClosed:
                continue
            except Undeliverable as error:
                reason = str(error)
                break
            self._stripes["repaired" if repaired else "decoded"] += 1
            self._last_reason = ""
            return data
        if reason != self._last_reason:
            self._last_reason = reason
            log.info("repairing a stripe from the server: %s", reason)
        async with self._repairing:
            data = await self.server.stripe(stripe)
        self._stripes["repaired"] += 1
        return data

    async def _discard(self, name: bytes) -> None:
        try:
            manifest = await self.server.manifest(name)
            reading = self.downloads.read(manifest, 0, manifest.size)
            async with contextlib.aclosing(reading) as pieces:
                async for _ in pieces:
                    pass
        except SppdaError as error:
            log.warning("%s", error)
