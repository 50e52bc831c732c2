"""Puts multicast datagrams on the link, at the pace that the listeners' arrivals allow."""

import asyncio
import logging
import math
import time
from collections import Counter, OrderedDict
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sppda.coding.layout import Blocks, as_blocks
from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.addresses import Address
from sppda.wire.channel import Tally
from sppda.wire.datagrams import numbers_of
from sppda.wire.signals import WATCH_SECONDS, Arrival, Heard, Watch, clock
from sppda.wire.udp import Interface, MulticastSender
from sppda_server.delivery.arrivals import Sighting
from sppda_server.delivery.congestion import Estimate, Pacer
from sppda_server.delivery.transport.link import UDP_FRAMING_BYTES, Throttle
from sppda_server.delivery.transport.tcp import TcpPath

log = logging.getLogger("sppda")

_NOISE_SECONDS = 0.003
"""The listeners' kernels stamp the datagrams, so a busy listener adds nothing."""
_TURN_SECONDS = 0.002
"""A batch has one time of leaving, so it must be shorter than the noise."""
_MUTE_SECONDS = 1.5
_WATCHERS = 2
_KEPT_ROUNDS = 512
_CLEARLY_MORE_LOSS = 0.03


@dataclass(frozen=True)
class MulticastSettings:
    group: Address
    interface: Interface
    ttl: int = 1
    offload: bool = True


class DatagramSender:
    def __init__(
        self,
        settings: MulticastSettings,
        throttle: Throttle | None,
        await_link: Callable[[], Awaitable[None]],
    ) -> None:
        """`await_link` is called when the watchers fall silent, and returns once the link is up."""
        self._await_link = await_link
        self.estimate, self.watchers = Estimate(), Watchers()
        self.pacer = Pacer(self.estimate, _NOISE_SECONDS)
        self._throttle, self._cap = throttle, throttle.bits / 8 if throttle else math.inf
        self._socket = MulticastSender(
            settings.group, settings.interface, settings.ttl, settings.offload
        )
        self._able: dict[Peer, TcpPath] = {}
        self._watching: list[Peer] = []
        self._told: dict[Peer, tuple[float, int]] = {}
        """When each last told of arrivals, and how far those went."""
        self._heard = asyncio.Event()
        self._problem = ""
        self.probes: list[bytes] = []
        """Datagrams that go before the next batch: a round may take seconds."""

    @property
    def bits(self) -> float:
        return 8 * min(self.pacer.pace, self._cap)

    def room_at(self, backlog: int) -> float:
        return self.pacer.room_at(backlog, self._cap)

    def close(self) -> None:
        self._socket.close()

    def address(self, able: Mapping[Peer, TcpPath], round_trip: float) -> None:
        """What follows is for listeners of whom these are able to tell of arrivals."""
        self._able, now = dict(able), time.monotonic()
        self._choose(now)
        self.pacer.begin(now, round_trip)

    def heard(self, peer: Peer, heard: Heard) -> None:
        if sightings := self.watchers.sightings(peer, heard.arrivals):
            self.pacer.observe(peer, sightings, now := time.monotonic(), lossy=True)
            self._told[peer] = now, sightings[-1].sent
            self.confirm(sightings[-1].sent, now)
            if self.pacer.blind:
                self._choose(now)

    def forget(self, peer: Peer) -> None:
        self.watchers.forget(peer)
        self.pacer.forget(peer)
        if self._able.pop(peer, None):
            self._choose(time.monotonic())
            self._heard.set()

    def confirm(self, total: int, now: float) -> None:
        """While the window is opening, it follows the slowest watcher that is telling."""
        if self.pacer.starting:
            told = (self._told[peer] for peer in self._watching if peer in self._told)
            total = min([total, *(sent for at, sent in told if now - at < 3 * self.pacer.gap)])
        self.pacer.confirm(total, now)
        self._heard.set()

    async def send(
        self, datagrams: Blocks, members: Collection[Peer], count: Tally, *, coded: bool
    ) -> None:
        """Until no member is left. `count` is told of each batch, even if the kernel refuses it."""
        size, start = datagrams.shape[1], 0
        while members and start < len(datagrams):
            await self.send_probes()
            await self._await_turn()
            batch = datagrams[start : start + self._batch_length(size)]
            start += len(batch)
            await self._emit(batch)
            now, (number, symbol) = time.monotonic(), numbers_of(batch[0].data)
            self.watchers.left(number, (symbol, len(batch), size), self.estimate.total, now, coded)
            self.pacer.sent(batch.size, now)
            count(batch.size)

    async def send_probes(self) -> None:
        while self.probes:
            probe = self.probes.pop(0)
            await self._emit(as_blocks(probe, len(probe)))

    def _batch_length(self, size: int) -> int:
        """On a fast link, several of the kernel's batches share one turn's bookkeeping."""
        full = self._socket.batch(size)
        calls = max(1, int(min(self.estimate.rate, self._cap) * _TURN_SECONDS / (full * size)))
        return max(1, min(calls * full, int(min(self.pacer.batch, self._cap * 0.004) / size)))

    async def _emit(self, batch: Blocks) -> None:
        """Under the operator's limit alone."""
        size = batch.shape[1]
        if self._throttle and (
            wait := self._throttle.book(len(batch) * (size + UDP_FRAMING_BYTES))
        ):
            await asyncio.sleep(wait)
        try:
            await self._socket.send(batch)
        except OSError as error:  # to the receivers this is loss, and they act on it
            if str(error) != self._problem:
                self._problem = str(error)
                log.warning("cannot multicast datagrams of %d bytes: %s", size, error.strerror)

    async def _await_turn(self) -> None:
        pacer, path = self.pacer, self.estimate
        while True:
            now = time.monotonic()
            overdue = now - path.confirmed_at > _MUTE_SECONDS + 3 * path.round_trip
            if overdue and path.total > path.confirmed and not pacer.blind:
                self.watchers.mute(self._watching)
                await self._await_link()
                self._choose(now := time.monotonic())
                pacer.write_off(now)
            for peer in (due := self.watchers.due(self._watching, pacer.gap, now)):
                self._able[peer].channel.send(Watch(clock(pacer.gap)))
            if due:
                await asyncio.sleep(0)  # so that they leave before the datagrams
            if not (wait := pacer.wait(now, lossy=True)):
                return
            self._heard.clear()
            await wait_for_event(self._heard, wait)

    def _choose(self, now: float) -> None:
        self._watching = self.watchers.choose(self._able, now)
        self.pacer.blind = not self._watching


class Departure(NamedTuple):
    """A batch of datagrams, with the bytes that had been sent before it."""

    symbol: int
    datagrams: int
    size: int
    at: float
    before: int
    coded_before: int


class Watchers:
    """Which listeners tell of their arrivals, and what those were sent as.

    Every word from a node costs an acknowledgement on the link, so only two are asked. They are the
    members that have lost most lately: the pace must suit the worst path.
    """

    def __init__(self) -> None:
        self._asked: dict[Peer, tuple[float, float]] = {}
        """When each was last asked, and for what gap."""
        self._loss: dict[Peer, float] = {}
        self._mute: Counter[Peer] = Counter()
        self._departures: OrderedDict[int, list[Departure]] = OrderedDict()
        self._coded = 0

    def choose(self, able: Collection[Peer], now: float) -> list[Peer]:
        def merit(peer: Peer) -> tuple[float, bool, int]:
            watching = now - self._asked.get(peer, (-math.inf, 0))[0] < WATCH_SECONDS
            loss = self._loss.get(peer, 0) + _CLEARLY_MORE_LOSS * watching
            return loss, peer.role == "user", -peer.number

        return sorted((one for one in able if not self._mute[one]), key=merit)[-_WATCHERS:]

    def due(self, chosen: Iterable[Peer], gap: float, now: float) -> list[Peer]:
        """Those to ask now, since their time is running out or the gap has changed."""
        due = []
        for peer in chosen:
            at, told = self._asked.get(peer, (-math.inf, gap))
            if now - at > WATCH_SECONDS / 2 or not gap / 2 < told < 2 * gap:
                self._asked[peer] = now, gap
                due.append(peer)
        return due

    def mute(self, peers: Iterable[Peer]) -> None:
        """These have told nothing. They are not asked again until they hear a round."""
        self._mute.update(peers)

    def lost(self, peer: Peer, share: float) -> None:
        """A member's loss in a round of which it heard some."""
        self._mute.pop(peer, None)
        self._loss[peer] = 0.75 * self._loss.get(peer, share) + 0.25 * share

    def forget(self, peer: Peer) -> None:
        for known in (self._asked, self._loss, self._mute):
            known.pop(peer, None)

    def left(
        self, number: int, batch: tuple[int, int, int], total: int, at: float, coded: bool
    ) -> None:
        """`batch` is the first symbol, the count and the size of some datagrams of a round."""
        self._departures.setdefault(number, []).append(Departure(*batch, at, total, self._coded))
        self._coded += coded * batch[1] * batch[2]
        if len(self._departures) > _KEPT_ROUNDS:
            self._departures.popitem(last=False)

    def sightings(self, peer: Peer, arrivals: Iterable[Arrival]) -> list[Sighting]:
        """A helper's kernel drops coded rounds, which is no loss."""
        self._mute.pop(peer, None)
        found = []
        for number, symbol, came_at, heard in arrivals:
            for one in reversed(self._departures.get(number, ())):
                if 0 <= symbol - one.symbol < one.datagrams:
                    sent = one.before + (symbol - one.symbol + 1) * one.size
                    heard += one.coded_before if peer.role == "helper" else 0
                    found.append(Sighting(one.at, came_at / 1e6, sent, heard))
                    break
        return found
