"""Sends rounds by UDP multicast, and mends their losses with parity.

After a round's datagrams, each member is polled over its WebSocket and says how many it lacks. The
parity sent since that poll counts towards its need, so the round costs what its worst receiver
lost, and nobody waits for the slowest answer.
"""

import asyncio
import itertools
import logging
import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from sppda.coding.layout import Blocks, as_blocks
from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.addresses import Address
from sppda.wire.datagrams import HAS_PARITY, HEADER_BYTES, Outgoing, datagram_for, probes
from sppda.wire.messages import Declined, Group, Lacking, Plain, Poll, ProtocolError, Round, Took
from sppda.wire.udp import Interface, MulticastSender
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.pacing import Bucket, GentlePacer, Pacer
from sppda_server.delivery.throttle import UDP_FRAMING_BYTES, Throttle
from sppda_server.delivery.traffic import Traffic

log = logging.getLogger("sppda")

_KEEP_SECONDS = 10
_KEEP_BYTES = 48 << 20
_POLL_BYTES = 260
"""A poll on the wire, with the acknowledgements of the two answers to a plain round."""


@dataclass(frozen=True)
class MulticastSettings:
    group: Address
    interface: Interface
    ttl: int = 1
    offload: bool = True


@dataclass
class _Flight:
    number: int
    round: Outgoing
    plain: int
    """See `Poll`."""
    placement: bool
    members: dict[Peer, tuple[Node, bytes]]
    """Those who do not have the round yet, with the digest that each is to get."""
    goal: list[int]
    to_poll: set[Peer]
    unheard: set[Peer]
    gentle: bool = False
    heard: bool = False
    worst_loss: int = 0
    sending: tuple[float, float] = (0.0, 0.0)
    """When its data, without any parity, began and ended."""
    polled_at: float = field(default=float("inf"))

    @property
    def wire_size(self) -> int:
        return sum(self.round.needed) * (self.round.symbol + HEADER_BYTES + UDP_FRAMING_BYTES)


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
        self.pacer = Pacer(throttle.bits if throttle else None)
        self.on_room: Callable[[], None] = lambda: None
        self.on_loss: Callable[[Node, Took], None] = lambda node, answer: None
        """Answers for a node that a plain round cannot be brought to."""
        self.on_crossed: Callable[[int], None] = lambda number: None
        """A plain round has reached a node, though perhaps with datagrams missing."""
        self.on_placement_parity: Callable[[int], None] = lambda size: None
        self._session, self._traffic, self._throttle = session, traffic, throttle
        self._gentle_pacer = GentlePacer()
        self._socket = MulticastSender(
            settings.group, settings.interface, settings.ttl, settings.offload
        )
        self._flights: dict[int, _Flight] = {}
        self._fresh: deque[_Flight] = deque()
        self._numbers = itertools.count()
        self._probe_asked = False
        self._work = asyncio.Event()
        self._problem = ""

    @property
    def congested(self) -> bool:
        """One round may wait behind the one being sent, so that the link never idles."""
        return bool(self._fresh)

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
            members = {node.peer: (node, header.parts[0].stripe.digest) for node in nodes}
        else:
            plain, stripes = 0, dict(header.members)
            members = {node.peer: (node, stripes[node.number].digest) for node in nodes}
        flight = self._flights[number] = _Flight(
            number, outgoing, plain, placement, members, [*outgoing.needed], {*members}, {*members}
        )
        self._fresh.append(flight)
        self._work.set()
        return flight.wire_size + _POLL_BYTES * len(nodes)

    def probe(self) -> None:
        self._probe_asked = True
        self._work.set()

    def lacking(self, peer: Peer, answer: Lacking) -> None:
        flight = self._flights.get(answer.round)
        if flight is None or peer not in flight.members:
            return
        needed = flight.round.needed
        if not len(answer.sent) == len(answer.lacking) == len(needed):
            raise ProtocolError("an answer to a poll has the wrong number of segments")
        self._learn(flight, peer, sum(answer.lacking))
        goal = [sent + lack for sent, lack in zip(answer.sent, answer.lacking, strict=True)]
        if not any(answer.lacking):
            self._release(flight, peer)
        elif not HAS_PARITY or any(g > 3 * n + 32 for g, n in zip(goal, needed, strict=True)):
            self._give_up(flight, peer)
        else:
            flight.goal = list(map(max, flight.goal, goal))
            flight.to_poll.add(peer)
            self._work.set()

    def forget(self, peer: Peer) -> None:
        """The node has left the group. Whatever it was waiting for is sent again."""
        for flight in list(self._flights.values()):
            self._release(flight, peer)

    async def run(self) -> None:
        try:
            while True:
                self._work.clear()
                self._expire()
                mending = [f for f in self._flights.values() if f.to_poll and any(f.round.sent)]
                if self._probe_asked:
                    await self._send_probes()
                elif mending:
                    await self._send_flight(mending[0])
                elif self._fresh:
                    flight = self._fresh.popleft()
                    self.on_room()
                    await self._send_flight(flight)
                else:
                    await wait_for_event(self._work, 1 if self._flights else None)
                await asyncio.sleep(0)  # sending may never have had to wait
        finally:
            self._socket.close()

    async def _send_probes(self) -> None:
        self._probe_asked = False
        for probe in probes(self._session, self.group.datagram):
            for _ in range(3):
                await self._transmit(as_blocks(probe, len(probe)), self.pacer, placement=False)

    async def _send_flight(self, flight: _Flight) -> None:
        outgoing, started = flight.round, time.monotonic()
        polled, flight.to_poll = flight.to_poll, set()
        if first := not any(outgoing.sent):
            # Amid coded rounds the queues are theirs, and a low pace would only hold them up.
            flight.gentle = all(other.plain for other in self._flights.values())
            self._gentle_pacer.begin(started)
        pacer = self._gentle_pacer if flight.gentle else self.pacer
        for segment, goal in enumerate(list(flight.goal)):
            if flight.members and goal > outgoing.sent[segment]:
                datagrams = outgoing.take(segment, goal - outgoing.sent[segment])
                if not first and flight.placement:
                    self.on_placement_parity(datagrams.size + UDP_FRAMING_BYTES * len(datagrams))
                elif not first:
                    self._traffic.repair += datagrams.size
                await self._transmit(datagrams, pacer, placement=flight.placement)
        flight.polled_at = time.monotonic()
        if first:
            flight.sending = started, flight.polled_at
        count = self._traffic.tally("control", placement=flight.placement)
        shape = (outgoing.size, outgoing.symbol, [*outgoing.sent])
        for peer in polled & flight.members.keys():
            node, digest = flight.members[peer]
            node.channel.send(Poll(flight.number, digest, *shape, flight.plain), count=count)

    async def _transmit(self, datagrams: Blocks, pacer: Bucket, *, placement: bool) -> None:
        size, cap = datagrams.shape[1], self._throttle.bits if self._throttle else math.inf
        # A batch is one burst on the wire: keep it to a few milliseconds.
        step = max(1, min(self._socket.batch(size), int(min(pacer.bits, cap) / 8 * 0.004 / size)))
        for start in range(0, len(datagrams), step):
            batch = datagrams[start : start + step]
            on_wire = len(batch) * (size + UDP_FRAMING_BYTES)
            paced = pacer.delay(on_wire, time.monotonic()) if pacer.bits < cap else 0
            if delay := max(paced, self._throttle.book(on_wire) if self._throttle else 0):
                await asyncio.sleep(delay)
            try:
                await self._socket.send(batch)
            except OSError as error:  # to the receivers this is loss, and they act on it
                if str(error) != self._problem:
                    self._problem = str(error)
                    log.warning("cannot multicast datagrams of %d bytes: %s", size, error.strerror)
                return
            self._traffic.tally("multicast", placement=placement)(batch.size)

    def _learn(self, flight: _Flight, peer: Peer, lost: int) -> None:
        """Tell the pacer of a round's answers. A late one speaks of the node, not the link."""
        if peer not in flight.unheard:
            return
        flight.unheard.remove(peer)
        now = time.monotonic()
        if lost < sum(flight.round.needed) and now - flight.polled_at < 1:
            flight.worst_loss = max(flight.worst_loss, lost)
        if flight.gentle and not flight.heard:
            self.on_crossed(flight.plain)
            self._gentle_pacer.crossed(flight.wire_size, *flight.sending, now)
            for earlier in self._flights.values():
                if earlier.gentle and earlier.unheard and earlier.number < flight.number - 1:
                    self._conclude(earlier)
        flight.heard = True
        if not flight.unheard:
            self._conclude(flight)

    def _conclude(self, flight: _Flight) -> None:
        flight.unheard.clear()
        datagrams, (began, ended) = sum(flight.round.needed), flight.sending
        bits = 8 * flight.wire_size / max(ended - began, 1e-6)
        pacer = self._gentle_pacer if flight.gentle else self.pacer
        pacer.observe(datagrams, flight.worst_loss, bits)
        log.debug(
            "round %d went at %.1f Mbit/s and lost %d of %d datagrams; pacing at %.1f",
            *(flight.number, bits / 1e6, flight.worst_loss, datagrams, pacer.bits / 1e6),
        )

    def _release(self, flight: _Flight, peer: Peer) -> None:
        flight.members.pop(peer, None)
        flight.unheard.discard(peer)
        if not flight.members:
            self._flights.pop(flight.number, None)

    def _give_up(self, flight: _Flight, peer: Peer) -> None:
        node, digest = flight.members[peer]
        self._release(flight, peer)
        if flight.plain:
            self.on_loss(node, Took(flight.plain, [], failed=True))
        else:
            node.channel.send(Declined(digest))

    def _expire(self) -> None:
        now, kept = time.monotonic(), 0
        for flight in reversed(list(self._flights.values())):
            overdue = now - flight.polled_at > _KEEP_SECONDS
            if any(flight.round.sent) and (overdue or kept > _KEEP_BYTES):
                for peer in list(flight.members):
                    self._give_up(flight, peer)
            kept += flight.round.size
