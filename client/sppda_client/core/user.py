"""The user daemon's core: every stripe comes through a round, or else over HTTP."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import aiohttp

from sppda.coding.decode import Decoder
from sppda.coding.layout import Stripe
from sppda.coding.plain import Peer
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.tasks import alongside, wait_for_event
from sppda.daemon.uplink import Connection
from sppda.daemon.web import Metric
from sppda.errors import SppdaError
from sppda.receiving.multicast import MulticastRoute
from sppda.receiving.recipient import Recipient
from sppda.receiving.relay import follow_relay
from sppda.wire import messages as wire
from sppda.wire.auth import Access
from sppda.wire.channel import ChannelClosed
from sppda.wire.signals import Poll, Watch
from sppda_client.core.demands import Undeliverable
from sppda_client.core.downloads import Downloads
from sppda_client.core.helper_link import HelperLink
from sppda_client.core.lookups import Found, Query
from sppda_client.core.reading import WHOLE_FILE
from sppda_client.core.server_api import ServerApi
from sppda_client.core.session import Session
from sppda_client.core.stripes import Stripes

log = logging.getLogger("sppda")

_RECONNECT_SECONDS = 5
"""How long after losing the server stripes wait for a new connection, before they try repair."""
_LEAST_LINGER_SECONDS, _MOST_LINGER_SECONDS = 0.002, 0.03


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
        self.helper.on_check = self._checked
        self._held = Stripes(self._fetch, self._withdraw)
        self.downloads = Downloads(self.server, self._look_up, self._held, self._appetite_changed)
        self._http, self._settings = http, settings
        self._session: Session | None = None
        self._connected, self._alone_since = asyncio.Event(), time.monotonic()
        self._repairing = asyncio.Semaphore(4)
        self._stripes = {"decoded": 0, "repaired": 0, "hot": 0, "plain": 0}
        self._last_reason = ""
        self._errand: asyncio.Task[None] | None = None

    def beat(self) -> wire.Beat:
        return wire.Beat(self.downloads.served, self.downloads.progress())

    def metrics(self) -> list[Metric]:
        return [
            Metric("user_served_bytes_total", "Verified bytes served.", self.downloads.served),
            Metric("user_stripes_total", "Stripes obtained.", self._stripes, "how"),
            Metric("user_recent_hits_total", "Stripes served again from memory.", self._held.hits),
            Metric("user_downloads", "Open downloads.", len(self.downloads)),
            Metric("user_helper_up", "Whether the helper is usable.", self.helper.usable),
            *(self._session.manager.metrics() if self._session else []),
        ]

    async def session(self, connection: Connection) -> None:
        settings, group = self._settings, connection.welcome.group
        decoder = Decoder(connection.layout, connection.welcome.number)
        manager = await CacheManager.open(settings.state, decoder.private_rows, connection)
        session = Session(connection, decoder, manager, self.helper, self.downloads.appetite)
        peer = Peer("user", connection.welcome.number)
        recipient = Recipient(peer, connection, manager, session.demands)
        streams = connection.downlink.run_streams(partial(_take_round, recipient))
        jobs, multicast = [manager.watch(), recipient.run(), streams], None
        if settings.relay:
            jobs.append(follow_relay(self._http, [settings.relay], connection, recipient))
        elif group:
            multicast = MulticastRoute(
                connection, group, recipient, settings.interface, settings.offload
            )
            jobs.append(multicast.run())
        self._session, self.downloads.stripe_size = session, connection.layout.stripe_size
        self._timed(connection.round_trip)
        self._connected.set()
        try:
            async with alongside(*jobs):
                await self._listen(connection, session, recipient, multicast)
        finally:
            self._session, self._alone_since = None, time.monotonic()
            self._connected.clear()
            session.close()

    async def _listen(
        self,
        connection: Connection,
        session: Session,
        recipient: Recipient,
        multicast: MulticastRoute | None,
    ) -> None:
        while True:
            message, body = await connection.downlink.receive()
            match message:
                case wire.Share() | wire.Plain():
                    recipient.arrive(message, body)
                case wire.Opened() if session.lookups:
                    session.lookups.answered(message, body)
                case Poll() if multicast:
                    multicast.poll(message)
                case Watch() if multicast:
                    multicast.watch(message)
                case wire.Declined():
                    reason = "the server will not send it in a round"
                    session.demands.decline(message.digest, reason, cached=message.cached)
                case wire.Place() | wire.Drop():
                    await session.manager.apply(message, body)
                case wire.HelperAt():
                    connection.copy.neighbour = self._settings.relay or message.url
                    self.helper.moved_to(message.url, session.user if session.needs_helper else 0)
                case wire.Fetch():
                    if self._errand is None or self._errand.done():
                        self._errand = asyncio.create_task(self._discard(message.name))
                case _:
                    raise wire.ProtocolError(f"an unexpected {type(message).__name__} message")

    def _appetite_changed(self) -> None:
        if self._session:
            self._session.demands.tell_soon()

    def _checked(self, check: wire.HelperCheck) -> None:
        if self._session and self._session.tells_checks:
            self._session.channel.send(check)

    def _withdraw(self, digest: bytes) -> bool:
        return self._session is not None and self._session.withdraw(digest)

    def _timed(self, round_trip: float) -> None:
        self.server.round_trip = round_trip
        if self._session:
            linger = min(_MOST_LINGER_SECONDS, round_trip / 20)
            self._session.channel.linger = linger if linger >= _LEAST_LINGER_SECONDS else 0

    @contextlib.asynccontextmanager
    async def _look_up(self, query: Query) -> AsyncIterator[Found]:
        """Over HTTP if the server is old or away. That also waits a little for it."""
        async with contextlib.AsyncExitStack() as stack:
            found, asked_at = None, time.monotonic()
            if self._session and self._session.lookups:
                with contextlib.suppress(ChannelClosed):
                    found = await stack.enter_async_context(self._session.lookups.ask(query))
            found = found or Found(await self.server.manifest(query.name), [])
            self._timed(time.monotonic() - asked_at)
            yield found

    async def _fetch(self, stripe: Stripe) -> memoryview:
        reason = "the server is not connected"
        for _ in range(3):
            if not self._session:
                patience = self._alone_since + _RECONNECT_SECONDS - time.monotonic()
                await wait_for_event(self._connected, patience)
            if not self._session:
                break
            try:
                data, how = await self._session.deliver(stripe)
            except ChannelClosed:
                continue
            except Undeliverable as error:
                reason = str(error)
                break
            self._stripes[how] += 1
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
            async with (
                self.downloads.open(name, WHOLE_FILE, ranged=False, keep=False) as (manifest, read),
                contextlib.aclosing(read([(0, manifest.size)] if manifest.size else [])) as pieces,
            ):
                async for _ in pieces:
                    pass
        except SppdaError as error:
            log.warning("%s", error)


def _take_round(recipient: Recipient, message: wire.Message, body: bytes | memoryview) -> None:
    if not isinstance(message, wire.Share | wire.Plain):
        raise wire.ProtocolError(f"a stream carries no {type(message).__name__} message")
    recipient.arrive(message, body)
