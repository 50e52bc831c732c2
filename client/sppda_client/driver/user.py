"""The user daemon's connection: what the server and the shared path bring becomes core events."""

import asyncio
import contextlib
import logging
import operator
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path

import aiohttp

from sppda.coding.decode import Decoder
from sppda.coding.layout import Blocks, Span
from sppda.coding.plain import Peer
from sppda.daemon.cache_manager import UPKEEP_THREADS, CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.disk import Disk
from sppda.daemon.tasks import alongside
from sppda.daemon.uplink import Connection
from sppda.daemon.web import Metric
from sppda.errors import SppdaError
from sppda.receiving.multicast import MulticastRoute
from sppda.receiving.recipient import Recipient
from sppda.receiving.relay import follow_relay
from sppda.wire import messages as wire
from sppda.wire.auth import Access
from sppda.wire.signals import Poll, Watch
from sppda_client.core.budget import Budget
from sppda_client.core.reading import WHOLE_FILE
from sppda_client.driver.files import Files
from sppda_client.driver.helper_link import HelperLink
from sppda_client.driver.runner import Runner
from sppda_client.driver.server_api import ServerApi
from sppda_client.driver.session import Session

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


class User:
    """It is the `Requester` of each connection's `Recipient`."""

    def __init__(self, http: aiohttp.ClientSession, access: Access, settings: UserSettings) -> None:
        self.server = ServerApi(http, settings.server)
        self.helper = HelperLink(access, self._helper_checked)
        self._runner = Runner(self.server, settings.budget)
        self.files = Files(self.server, self._runner, keeps=settings.keeps_recent)
        self._core, self._wants = self._runner.core, self._runner.core.wants
        self.dial_failed = self._runner.dial_failed
        self._http, self._settings = http, settings
        self._reading, self._upkeep = Disk(), Disk(UPKEEP_THREADS)
        self._discarding: asyncio.Task[None] | None = None
        self._earlier_rides = astuple(self._wants.rides)
        """Those of earlier connections."""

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
        manager = await CacheManager.open(
            settings.state, decoder.private_rows, self._upkeep, connection, server.send
        )
        session = Session(connection, server, decoder, manager, self.helper, self._reading)
        recipient = Recipient(Peer("user", welcome.number), connection, manager, self)
        streams = connection.downlink.run_streams(partial(_take_round, recipient))
        jobs, multicast = [manager.run(), recipient.run(), streams], None
        if settings.relay:
            jobs.append(follow_relay(self._http, [settings.relay], connection, recipient))
        elif welcome.group:
            multicast = MulticastRoute(
                connection, welcome.group, recipient, settings.interface, settings.offload
            )
            jobs.append(multicast.run())
        self._runner.connect(session)
        self._runner.measured(connection.round_trip)
        self._helper_changed(session)
        try:
            async with alongside(*jobs):
                await self._listen(connection, session, recipient, multicast)
        finally:
            self._runner.disconnect()
            self._earlier_rides = astuple(self._wants.rides)

    @property
    def is_expecting(self) -> bool:
        return self._wants.is_expecting

    def awaits(self, digest: bytes) -> bool:
        return self._wants.awaits(digest)

    def arrive(self, header: wire.Share | wire.Round, body: bytes | memoryview) -> None:
        self._runner.feed(self._wants.round_arrived, header, body)

    def take_span(self, span: Span, groups: int, columns: Blocks) -> None:
        self._runner.feed(self._wants.span_arrived, span, groups, columns)

    def decline(self, digest: bytes, reason: str, cached: bool = False) -> None:
        self._runner.feed(self._wants.declined, digest, reason, cached)

    def ask_again(self) -> None:
        self._runner.feed(self._wants.path_broke)

    async def _listen(
        self,
        connection: Connection,
        session: Session,
        recipient: Recipient,
        multicast: MulticastRoute | None,
    ) -> None:
        while True:
            message, body = await session.server.receive(session.manager)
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
                    user = session.scheme.user if session.needs_helper else 0
                    self.helper.moved_to(message.url, user, message.name)
                    self._helper_changed(session)
                case wire.Fetch():
                    if self._discarding is None or self._discarding.done():
                        self._discarding = asyncio.create_task(self._discard(message.name))
                case _:
                    raise wire.ProtocolError(f"an unexpected {type(message).__name__} message")

    def _helper_checked(self, check: wire.HelperCheck) -> None:
        if session := self._runner.session:
            session.server.send(check)
            self._helper_changed(session)

    def _helper_changed(self, session: Session) -> None:
        is_missed = session.needs_helper and not self.helper.usable
        self._runner.feed(self._wants.helper_changed, is_missed)

    async def _discard(self, name: bytes) -> None:
        try:
            async with (
                self.files.open(name, WHOLE_FILE, ranged=False, keep=False) as (manifest, read),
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
