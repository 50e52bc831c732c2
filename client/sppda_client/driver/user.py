"""The user daemon's connection: what the server and the shared path bring becomes core events."""

import asyncio
import contextlib
import logging
import operator
from dataclasses import astuple, dataclass, field
from functools import partial
from pathlib import Path

import aiohttp

from sppda.coding.decode import Decoder
from sppda.coding.layout import Blocks, Span
from sppda.coding.plain import Peer
from sppda.daemon.array_copy import ArrayCopy
from sppda.daemon.cache_manager import UPKEEP_THREADS, CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.disk import Disk
from sppda.daemon.kept_manifests import KeptManifests
from sppda.daemon.neighbours import Neighbours
from sppda.daemon.tasks import alongside
from sppda.daemon.uplink import Connection
from sppda.daemon.web import Metric
from sppda.errors import SppdaError
from sppda.receiving.multicast import MulticastRoute
from sppda.receiving.recipient import Recipient
from sppda.receiving.relay import follow_relay
from sppda.storage.cache import Cache
from sppda.storage.state import read_helper_url, store_helper_url
from sppda.wire import messages as wire
from sppda.wire.absence import Absence
from sppda.wire.bodies import Manifest
from sppda.wire.signals import Poll, Watch
from sppda_client.core.budget import Budget
from sppda_client.core.reading import WHOLE_FILE, ByteRange
from sppda_client.driver.caches import Caches
from sppda_client.driver.files import Files, Request
from sppda_client.driver.helper_link import HelperLink
from sppda_client.driver.reachability import Reachability
from sppda_client.driver.runner import Runner, Session
from sppda_client.driver.server_api import ServerApi
from sppda_client.driver.site import Freshness, SiteFiles

log = logging.getLogger("sppda")


@dataclass(frozen=True)
class UserSettings:
    node: str
    server: str
    state: Path
    relay: str = ""
    interface: str = ""
    offload: bool = True
    keeps_recent: bool = True
    budget: Budget | None = None
    freshness: Freshness = field(default_factory=Freshness)


class User:
    """It is the `Requester` of each connection's `Recipient`."""

    def __init__(
        self, http: aiohttp.ClientSession, neighbours: Neighbours, settings: UserSettings
    ) -> None:
        self._link = Reachability(http, settings.server)
        self.server = ServerApi(http, settings.server, self._link.heard)
        self.helper = HelperLink(neighbours, self._helper_checked)
        self._runner = Runner(self.server, settings.budget)
        self._reading, self._upkeep = Disk(), Disk(UPKEEP_THREADS)
        self._manifests = KeptManifests(settings.state, self._upkeep)
        site = SiteFiles(settings.freshness, self._runner, self._manifests, self.helper)
        self.files = Files(self.server, self._runner, self._link, site, keeps=settings.keeps_recent)
        self._core, self._wants = self._runner.core, self._runner.core.wants
        self._settings = settings
        self._discarding: asyncio.Task[None] | None = None
        self._storing: asyncio.Task[None] | None = None
        self._earlier_rides = astuple(self._wants.rides)
        """Those of earlier connections."""

    async def run(self) -> None:
        """What goes on with or without a connection."""
        async with alongside(self.helper.watch(), self._link.watch()):
            await self._manifests.run()

    async def restore(self, copy: ArrayCopy) -> None:
        """Open the site's caches as they were, in case the server cannot be reached."""
        state = self._settings.state
        if self._settings.freshness.stale_if_error and (stored := await copy.stored_scheme()):
            welcome, layout = stored
            decoder = Decoder(layout, welcome.number)
            opened = partial(Cache, state, layout.subfiles, decoder.private_rows, tidy=False)
            with contextlib.suppress(OSError):
                cache = await self._upkeep.call(opened)
                caches = Caches(welcome, layout, decoder, cache, self.helper, self._reading)
                self._runner.restore(caches)
                if caches.needs_helper and (url := await self._upkeep.call(read_helper_url, state)):
                    self.helper.moved_to(url, welcome.number)

    def dial_failed(self, absence: Absence, problem: str) -> None:
        self._link.dial_failed(absence, problem)
        self._runner.dial_failed(absence, problem)

    def beat(self) -> wire.Beat:
        rode, read, unread = map(operator.sub, astuple(self._wants.rides), self._earlier_rides)
        waited = round(1e6 * self.files.first_byte_seconds)
        return wire.Beat(self.files.served, self._core.progress(), rode, read, unread, waited)

    def metrics(self) -> list[Metric]:
        session, hits = self._runner.session, self._wants.recent_hits
        rides, waited = self._wants.rides, self.files.first_byte_seconds
        return [
            Metric("user_served_bytes_total", "Verified bytes served.", self.files.served),
            Metric("user_stripes_total", "Stripes obtained.", self._wants.obtained, "how"),
            Metric("user_recent_hits_total", "Stripes served again from memory.", hits),
            Metric("user_predicted_bytes_total", "Bytes that came on a prediction.", rides.rode),
            Metric("user_predicted_read_bytes_total", "Those that were read.", rides.read),
            Metric("user_first_byte_seconds", "Recent readers' median wait for it.", waited),
            Metric("user_downloads", "Open downloads.", self.files.downloads),
            Metric("user_helper_up", "Whether the helper is usable.", self.helper.usable),
            *(session.manager.metrics() if session else []),
        ]

    async def session(self, connection: Connection) -> None:
        settings, welcome = self._settings, connection.welcome
        decoder, server = Decoder(connection.layout, welcome.number), ServerAdapter(connection)
        kept = await self._manifests.fingerprints()
        manager = await CacheManager.open(
            settings.state, decoder.private_rows, self._upkeep, connection, server.send, kept
        )
        session, layout = Session(connection.channel, server, manager), connection.layout
        caches = Caches(welcome, layout, decoder, manager.cache, self.helper, self._reading)
        caches.suspect = manager.suspect
        recipient = Recipient(Peer("user", welcome.number), connection, manager, self)
        streams = connection.downlink.run_streams(partial(_take_round, recipient))
        jobs, multicast = [manager.run(), recipient.run(), streams], None
        if settings.relay:
            jobs.append(follow_relay([settings.relay], connection, recipient))
        elif welcome.group:
            multicast = MulticastRoute(
                connection, welcome.group, recipient, settings.interface, settings.offload
            )
            jobs.append(multicast.run())
        self._runner.connect(session, caches)
        self._runner.measured(connection.round_trip)
        self._link.connected(connection.round_trip)
        self._helper_changed()
        try:
            async with alongside(*jobs):
                await self._listen(connection, session, caches, recipient, multicast)
        finally:
            self._link.disconnected()
            self._manifests.disconnected()
            self._runner.disconnect()
            self._earlier_rides = astuple(self._wants.rides)

    @property
    def is_expecting(self) -> bool:
        return self._wants.is_expecting

    def awaits(self, digest: bytes) -> bool:
        return self._wants.awaits(digest)

    def arrive(self, header: wire.Share | wire.Round, body: bytes | memoryview) -> None:
        self._link.heard()
        self._runner.feed(self._wants.round_arrived, header, body)

    def take_span(self, span: Span, groups: int, columns: Blocks) -> None:
        self._link.heard()
        self._runner.feed(self._wants.span_arrived, span, groups, columns)

    def decline(self, digest: bytes, reason: str, cached: bool = False) -> None:
        self._runner.feed(self._wants.declined, digest, reason, cached)

    def ask_again(self) -> None:
        self._runner.feed(self._wants.path_broke)

    async def _listen(
        self,
        connection: Connection,
        session: Session,
        caches: Caches,
        recipient: Recipient,
        multicast: MulticastRoute | None,
    ) -> None:
        while True:
            message, body = await session.server.receive(session.manager)
            self._link.heard()
            match message:
                case wire.Share() | wire.Plain():
                    recipient.arrive(message, body)
                case wire.Opened():
                    self._runner.feed(self._core.opened, message, body)
                case Poll() if multicast:
                    multicast.poll(message)
                case Watch() if multicast:
                    multicast.watch(message)
                case wire.Declined():
                    reason = "the server will not send it in a round"
                    self.decline(message.digest, reason, message.cached)
                case wire.Drop():
                    session.manager.drop(message.digests)
                case wire.HelperAt():
                    connection.copy.neighbour = self._settings.relay or message.url
                    user = caches.scheme.user if caches.needs_helper else 0
                    self.helper.moved_to(message.url, user, message.name)
                    self._helper_changed()
                    remember = partial(store_helper_url, self._settings.state, message.url)
                    self._storing = asyncio.create_task(self._upkeep.call(remember))
                case wire.Manifests():
                    self._manifests.change(body, connection.downlink)
                case wire.Fetch():
                    if self._discarding is None or self._discarding.done():
                        self._discarding = asyncio.create_task(self._discard(message.name))
                case _:
                    raise wire.ProtocolError(f"an unexpected {type(message).__name__} message")

    def _helper_checked(self, check: wire.HelperCheck) -> None:
        if session := self._runner.session:
            session.server.send(check)
            self._helper_changed()

    def _helper_changed(self) -> None:
        assert self._runner.caches
        is_missed = self._runner.caches.needs_helper and not self.helper.usable
        self._runner.feed(self._wants.helper_changed, is_missed)

    async def _discard(self, name: bytes) -> None:
        def whole(manifest: Manifest) -> list[ByteRange]:
            return [(0, manifest.size)] if manifest.size else []

        try:
            async with (
                self.files.open(Request(name, WHOLE_FILE, whole, keep=False)) as reading,
                contextlib.aclosing(reading.read(whole(reading.manifest))) as pieces,
            ):
                async for _ in pieces:
                    pass
        except SppdaError as error:
            log.warning("%s", error)


def _take_round(recipient: Recipient, message: wire.Message, body: bytes | memoryview) -> None:
    if not isinstance(message, wire.Share | wire.Plain):
        raise wire.ProtocolError(f"a stream carries no {type(message).__name__} message")
    recipient.arrive(message, body)
