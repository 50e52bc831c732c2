"""A node's connection to the server, dialled again whenever it breaks."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import aiohttp
from msgspec.structs import replace

from sppda.coding.layout import Layout
from sppda.daemon.array_copy import ArrayCopy, layout_of
from sppda.daemon.downlink import Downlink
from sppda.daemon.neighbours import Neighbours
from sppda.daemon.tasks import alongside
from sppda.daemon.web import Metric
from sppda.errors import InputError
from sppda.version import __version__
from sppda.wire.absence import Absence
from sppda.wire.advertising import own_url
from sppda.wire.channel import Channel
from sppda.wire.dial import NETWORK_ERRORS, Backoff, absence_of, dial, explain, unreachable
from sppda.wire.messages import (
    API,
    STREAM_ROUTE,
    Beat,
    Grants,
    Hello,
    Offer,
    ProtocolError,
    Recall,
    Refused,
    Welcome,
)
from sppda.wire.signals import MOST_STREAMS

log = logging.getLogger("sppda")

_HEARTBEAT_SECONDS = 8
_STREAM_HEARTBEAT_SECONDS = 45
"""Often enough to keep an idle stream open through a NAT or a proxy."""
_DIAL_SECONDS, _MOST_DIAL_SECONDS = 5.0, 40.0
_REDIAL_SECONDS, _REDIAL_ROUND_TRIPS = 0.7, 2
"""The time between overlapping attempts. It is out of step with the kernel's own, at each 1 s."""
_BEAT_SECONDS = 2
_BUSY_BEAT_SECONDS = 0.5


class Connection(NamedTuple):
    channel: Channel
    welcome: Welcome
    layout: Layout
    instance: bytes
    downlink: Downlink
    """Receive from this, not from the channel."""
    round_trip: float
    """As the greeting found it."""
    copy: ArrayCopy
    neighbours: Neighbours


class Uplink:
    def __init__(
        self,
        http: aiohttp.ClientSession,
        neighbours: Neighbours,
        url: str,
        beat: Callable[[], Beat],
        state: Path | None = None,
    ) -> None:
        self.url = url
        self.instance = secrets.token_bytes(8)
        """Tells this process from another that claims to be the same node."""
        self.problem = "it has not answered yet"
        """Why there is no connection; empty while there is one."""
        self.on_failure: Callable[[Absence, str], None] = lambda absence, message: None
        """Is told of each attempt to connect that fails."""
        self.copy = ArrayCopy(neighbours, state)
        self._http, self._neighbours, self._beat = http, neighbours, beat
        self._connections = 0

    def metrics(self) -> list[Metric]:
        return [
            Metric("connected", "Whether the server is connected.", not self.problem),
            Metric("connections_total", "Connections made to the server.", self._connections),
        ]

    async def run(self, hello: Hello, session: Callable[[Connection], Awaitable[None]]) -> None:
        """Run `session` on each connection. Only a refusal before the first one ends the daemon."""
        backoff, url = Backoff(most=1), f"{self.url}{API}/node"
        patience = again = _DIAL_SECONDS
        await self.copy.load()
        while True:
            dialled_at = time.monotonic()
            try:
                async with (
                    dial(self._http, url, _HEARTBEAT_SECONDS, patience, again) as channel,
                    alongside(self._keep_beating(channel)),
                ):
                    connection = await self._greet(channel, hello)
                    needed = _REDIAL_ROUND_TRIPS * connection.round_trip
                    patience = min(_MOST_DIAL_SECONDS, _DIAL_SECONDS + needed)
                    again = min(_DIAL_SECONDS, max(_REDIAL_SECONDS, needed))
                    self.problem = ""
                    self._connections += 1
                    log.info("connected to the server at %s", self.url)
                    await session(connection)
            except (*NETWORK_ERRORS, ProtocolError) as error:
                if isinstance(error, TimeoutError):  # the link may be long, and its queue too
                    patience = min(_MOST_DIAL_SECONDS, 2 * patience)
                denied = isinstance(error, aiohttp.ClientResponseError) and error.status == 401
                if denied and not self._connections:
                    raise unreachable("server", self.url, error) from None
                if self.problem:
                    self.on_failure(absence_of(error), str(unreachable("server", self.url, error)))
                if time.monotonic() - dialled_at > _BEAT_SECONDS:
                    backoff.reset()  # not after an attempt or a connection that failed at once
                if explain(error) != self.problem:
                    self.problem = explain(error)
                    log.warning("%s Trying again.", unreachable("server", self.url, error))
            await backoff.wait()

    async def _greet(self, channel: Channel, hello: Hello) -> Connection:
        hello = replace(hello, url=own_url(hello.url, channel.local_host), version=__version__)
        hello = replace(hello, tiers=True, uneven=True, spans=True, served=self._beat().served)
        hello = replace(hello, array=self.copy.digest, neighbour=bool(self.copy.neighbour))
        hello = replace(hello, zstd=True, writable=True, grants=True)
        channel.send(hello := replace(hello, memo=self.copy.memo, streams=MOST_STREAMS))
        neighbours, grants = self._neighbours, Grants()
        while True:
            asked_at = time.monotonic()
            answer, body = await channel.receive()
            while isinstance(answer, Grants):
                neighbours.update(grants := answer)
                answer, body = await channel.receive()
            if isinstance(answer, Recall) and self.copy.welcomed:
                channel.send(*self.copy.welcomed)
            elif isinstance(answer, Offer):
                await self.copy.fetch(answer.array)
                channel.send(hello := replace(hello, array=self.copy.digest))
            else:
                break
        round_trip = time.monotonic() - asked_at
        if isinstance(answer, Refused):
            if answer.final and not self._connections:
                raise InputError(f"The server refused this {hello.role}: {answer.reason}.")
            raise ProtocolError(answer.reason)
        if not isinstance(answer, Welcome):
            raise ProtocolError("the server sent no welcome")
        neighbours.update(grants)  # a server that sent none has withdrawn the stored ones
        self.copy.keep(body := body or self.copy.body)
        layout = await asyncio.to_thread(layout_of, answer, body)
        await self.copy.store(answer)
        url = self.url + STREAM_ROUTE
        dial_stream = partial(dial, self._http, url, _STREAM_HEARTBEAT_SECONDS, _MOST_DIAL_SECONDS)
        downlink = Downlink(channel, hello, dial_stream, neighbours.update)
        return Connection(
            channel, answer, layout, self.instance, downlink, round_trip, self.copy, neighbours
        )

    async def _keep_beating(self, channel: Channel) -> None:
        last, quiet = Beat(), 0.0
        while True:
            await asyncio.sleep(_BUSY_BEAT_SECONDS)
            beat, quiet = self._beat(), quiet + _BUSY_BEAT_SECONDS
            if beat != last or quiet >= _BEAT_SECONDS:
                channel.send(beat)
                last, quiet = beat, 0.0
