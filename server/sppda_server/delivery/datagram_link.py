"""Puts multicast datagrams on the link, at the pace that the listeners' arrivals allow."""

import asyncio
import logging
import math
import time
from collections.abc import Collection
from dataclasses import dataclass

from sppda.coding.layout import Blocks, as_blocks
from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.addresses import Address
from sppda.wire.channel import Tally
from sppda.wire.datagrams import numbers_of
from sppda.wire.signals import Heard, Watch, clock
from sppda.wire.udp import Interface, MulticastSender
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.pacing import Pacer
from sppda_server.delivery.throttle import UDP_FRAMING_BYTES, Throttle
from sppda_server.delivery.watchers import Watchers

log = logging.getLogger("sppda")

_NOISE_SECONDS = 0.003
"""The listeners' kernels stamp the datagrams, so a busy listener adds nothing."""
_TURN_SECONDS = 0.002
"""A batch has one time of leaving, so it must be shorter than the noise."""
_MUTE_SECONDS = 1.5


@dataclass(frozen=True)
class MulticastSettings:
    group: Address
    interface: Interface
    ttl: int = 1
    offload: bool = True


class DatagramLink:
    def __init__(self, settings: MulticastSettings, throttle: Throttle | None) -> None:
        self.pacer, self.watchers = Pacer(_NOISE_SECONDS), Watchers()
        self._throttle, self._cap = throttle, throttle.bits / 8 if throttle else math.inf
        self._socket = MulticastSender(
            settings.group, settings.interface, settings.ttl, settings.offload
        )
        self._able: dict[Peer, Node] = {}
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

    @property
    def rate(self) -> float:
        return min(self.pacer.rate, self._cap)

    def close(self) -> None:
        self._socket.close()

    def address(self, nodes: Collection[Node]) -> None:
        """What follows is for these nodes."""
        now = time.monotonic()
        self._able = {one.peer: one for one in nodes if one.hello.timed and not one.silent}
        self._choose(now)
        self.pacer.begin(now, min((node.timing.round_trip for node in nodes), default=0))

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
            self.watchers.left(number, (symbol, len(batch), size), self.pacer.total, now, coded)
            self.pacer.sent(batch.size, now)
            count(batch.size)

    async def send_probes(self) -> None:
        while self.probes:
            probe = self.probes.pop(0)
            await self._emit(as_blocks(probe, len(probe)))

    def _batch_length(self, size: int) -> int:
        """On a fast link, several of the kernel's batches share one turn's bookkeeping."""
        full = self._socket.batch(size)
        calls = max(1, int(self.rate * _TURN_SECONDS / (full * size)))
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
        pacer = self.pacer
        while True:
            now = time.monotonic()
            overdue = now - pacer.confirmed_at > _MUTE_SECONDS + 3 * pacer.round_trip
            if overdue and pacer.total > pacer.confirmed and not pacer.blind:
                self.watchers.mute(self._watching)
                self._choose(now)
                pacer.write_off(now)
            for peer in (due := self.watchers.due(self._watching, pacer.gap, now)):
                self._able[peer].channel.send(Watch(clock(pacer.gap)))
            if due:
                await asyncio.sleep(0)  # so that they leave before the datagrams
            if not (wait := pacer.wait(now)):
                return
            self._heard.clear()
            await wait_for_event(self._heard, wait)

    def _choose(self, now: float) -> None:
        self._watching = self.watchers.choose(self._able, now)
        self.pacer.blind = not self._watching
