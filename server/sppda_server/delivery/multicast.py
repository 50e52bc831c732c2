"""Sends rounds by UDP multicast, one after another, and mends their losses with parity.

After a round's datagrams, each member is polled over its WebSocket and says how many it lacks. The
parity sent since that poll counts towards its need, so the round costs what its worst receiver
lost. The next round waits for no answer, unless a member is falling behind.
"""

import asyncio
import itertools
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable

from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.datagrams import Outgoing, datagram_for, probes
from sppda.wire.messages import Declined, Group, Plain, Round, Took
from sppda.wire.signals import Lacking
from sppda_server.delivery.datagram_link import DatagramLink, MulticastSettings
from sppda_server.delivery.flights import Flight, wait_for_slowest
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.pacing import is_booked
from sppda_server.delivery.throttle import UDP_FRAMING_BYTES, Throttle
from sppda_server.delivery.traffic import Traffic
from sppda_server.delivery.trail import Sighting, Span

log = logging.getLogger("sppda")

_KEEP_SECONDS, _KEEP_ROUND_TRIPS = 10, 10
_KEEP_BYTES = 48 << 20


class Multicaster:
    def __init__(
        self,
        settings: MulticastSettings,
        session: bytes,
        traffic: Traffic,
        throttle: Throttle | None,
    ) -> None:
        largest, key = datagram_for(settings.interface.mtu), secrets.token_bytes(32)
        self.group = Group(*settings.group, largest, key)
        self.link = DatagramLink(settings, throttle)
        self.on_room: Callable[[], None] = lambda: None
        self.on_loss: Callable[[Node, Took], None] = lambda node, answer: None
        """Answers for a node that a plain round cannot be brought to."""
        self.on_crossed: Callable[[int], None] = lambda number: None
        """A plain round has reached a node, though perhaps with datagrams missing."""
        self.on_placement_parity: Callable[[int], None] = lambda size: None
        self._session, self._traffic = session, traffic
        self._flights: dict[int, Flight] = {}
        self._fresh: deque[Flight] = deque()
        self._nodes: dict[Peer, Node] = {}
        self._numbers = itertools.count()
        self._backlog = 0
        self._work = asyncio.Event()

    @property
    def congested(self) -> bool:
        return is_booked(self._backlog, self.link.rate)

    def send(
        self,
        header: Round | Plain,
        payload: memoryview,
        nodes: list[Node],
        *,
        placement: bool = False,
    ) -> int:
        """Returns about how many bytes this puts on the wire, before any parity."""
        if not (nodes := [node for node in nodes if node.route.datagram]):
            return 0  # they left the group while the round was being encoded
        number, size = next(self._numbers), min(node.route.datagram for node in nodes)
        outgoing = Outgoing(self._session, self.group.key, number, header, payload, size)
        if isinstance(header, Plain):
            plain = header.number
            members = {node.peer: [header.parts[0].stripe.digest] for node in nodes}
        else:
            plain, members = 0, {node.peer: header.digests_of(node.number) for node in nodes}
        self._nodes |= {node.peer: node for node in nodes}
        flight = self._flights[number] = Flight(number, outgoing, plain, placement, members)
        self._fresh.append(flight)
        self._backlog += outgoing.size
        self._work.set()
        return flight.wire_size

    def probe(self) -> None:
        """Those who ask at about the same time share one set."""
        if not self.link.probes:
            self.link.probes += 3 * probes(self._session, self.group.datagram)
            self._traffic.tally("multicast")(sum(map(len, self.link.probes)))
        self._work.set()

    def lacking(self, peer: Peer, answer: Lacking) -> None:
        flight = self._flights.get(answer.round)
        if flight is None or peer not in flight.members:
            return
        self._learn(flight, peer, flight.loss(answer))
        if not (answer.failed or any(answer.lacking)):
            self._release(flight, peer)
        elif answer.failed or not flight.mend(peer, answer, self.link.pacer.round_trip):
            self._give_up(flight, peer)
        self._work.set()

    def forget(self, peer: Peer) -> None:
        """The node has left the group. Whatever it was waiting for is sent again."""
        for flight in list(self._flights.values()):
            self._release(flight, peer)
        self._nodes.pop(peer, None)
        self.link.forget(peer)
        self._work.set()

    async def run(self) -> None:
        try:
            while True:
                self._work.clear()
                self._expire()
                await self.link.send_probes()
                mending = [f for f in self._flights.values() if f.to_poll and any(f.round.sent)]
                now, pacer = time.monotonic(), self.link.pacer
                wait = wait_for_slowest(self._flights.values(), pacer, now)
                if mending:
                    await self._send_flight(mending[0])
                elif self._fresh and not wait:
                    await self._send_flight(self._fresh.popleft())
                else:
                    pacer.rest(now)
                    await wait_for_event(self._work, wait or (1 if self._flights else None))
                await asyncio.sleep(0)  # sending may never have had to wait
        finally:
            self.link.close()

    async def _send_flight(self, flight: Flight) -> None:
        outgoing, link = flight.round, self.link
        polled, flight.to_poll = flight.to_poll, set()
        first, tally = (
            not any(outgoing.sent),
            self._traffic.tally("multicast", placement=flight.placement),
        )
        unsent = outgoing.size if first else 0

        def count(size: int) -> None:
            nonlocal unsent
            tally(size)
            self._shorten(gone := min(size, unsent))
            unsent -= gone

        if first and flight.members:
            link.address([self._nodes[peer] for peer in flight.members])
            flight.began = time.monotonic(), link.pacer.total
        for segment, goal in enumerate(list(flight.goal)):
            if flight.members and goal > outgoing.sent[segment]:
                datagrams = outgoing.take(segment, goal - outgoing.sent[segment])
                if not first and flight.placement:
                    self.on_placement_parity(datagrams.size + UDP_FRAMING_BYTES * len(datagrams))
                elif not first:
                    self._traffic.repair += datagrams.size
                await link.send(datagrams, flight.members, count, coded=not flight.plain)
        self._shorten(unsent)
        flight.polled_at = time.monotonic()
        if first:
            flight.ended = flight.polled_at, link.pacer.total
        control = self._traffic.tally("control", placement=flight.placement)
        for peer in polled & flight.members.keys():
            self._nodes[peer].channel.send(flight.poll(peer), count=control)

    def _shorten(self, size: int) -> None:
        self._backlog -= size
        if size and not self._fresh and not self.congested:
            self.on_room()

    def _learn(self, flight: Flight, peer: Peer, loss: float) -> None:
        """From a member's first answer. One that heard nothing is deaf at any pace."""
        if peer not in flight.unheard:
            return
        flight.unheard.remove(peer)
        if flight.plain:
            self.on_crossed(flight.plain)
        if loss == 1:
            return
        now, (began, before), (ended, after) = time.monotonic(), flight.began, flight.ended
        self.link.watchers.lost(peer, loss)
        if not self._nodes[peer].hello.timed and now - ended < 1 + self.link.pacer.round_trip:
            heard = round((after - before) * (1 - loss))
            span = Span(Sighting(began, began, before, 0), Sighting(ended, ended, after, heard))
            self.link.pacer.judge(peer, span, now)
        self.link.confirm(after, now)

    def _release(self, flight: Flight, peer: Peer) -> None:
        flight.members.pop(peer, None)
        if not flight.members:
            self._flights.pop(flight.number, None)

    def _give_up(self, flight: Flight, peer: Peer) -> None:
        node, digests = self._nodes[peer], flight.members[peer]
        self._release(flight, peer)
        if flight.plain:
            self.on_loss(node, Took(flight.plain, [], failed=True))
        else:
            for digest in digests:
                node.channel.send(Declined(digest))

    def _expire(self) -> None:
        now, kept = time.monotonic(), 0
        patience = _KEEP_SECONDS + _KEEP_ROUND_TRIPS * self.link.pacer.round_trip
        for flight in reversed(list(self._flights.values())):
            overdue = now - flight.polled_at > patience
            if any(flight.round.sent) and (overdue or kept > _KEEP_BYTES):
                for peer in list(flight.members):
                    self._give_up(flight, peer)
            kept += flight.round.size
