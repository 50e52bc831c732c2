"""Sends rounds by UDP multicast, and mends their losses with parity.

After a round's datagrams, each member is polled over its WebSocket and says how many it lacks. The
parity sent since that poll counts towards its need, so the round costs what its worst receiver
lost, and nobody waits for the slowest answer.
"""

import asyncio
import itertools
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from sppda.coding.layout import Blocks, as_blocks
from sppda.daemon.tasks import wait_for_event
from sppda.wire.addresses import Address
from sppda.wire.datagrams import HAS_PARITY, Outgoing, datagram_for, probes
from sppda.wire.messages import Declined, Group, Lacking, Poll, ProtocolError, Round
from sppda.wire.udp import Interface, MulticastSender
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.pacing import Pacer
from sppda_server.delivery.traffic import Traffic

log = logging.getLogger("sppda")

_KEEP_SECONDS = 10
_KEEP_BYTES = 48 << 20
_FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP: --max-bitrate is a rate on the wire


@dataclass(frozen=True)
class MulticastSettings:
    group: Address
    interface: Interface
    ttl: int = 1
    most_bits: float | None = None
    offload: bool = True


@dataclass
class _Flight:
    number: int
    round: Outgoing
    members: dict[int, tuple[Node, bytes]]
    """Those who do not have the round yet, with the digest that each is to get."""
    goal: list[int]
    to_poll: set[int]
    unheard: set[int]
    worst_loss: int = 0
    bits: float = 0.0
    polled_at: float = field(default=float("inf"))


class Multicaster:
    def __init__(self, settings: MulticastSettings, session: bytes, traffic: Traffic) -> None:
        largest, key = datagram_for(settings.interface.mtu), secrets.token_bytes(32)
        self.group = Group(*settings.group, largest, key)
        self.pacer = Pacer(settings.most_bits)
        self.on_room: Callable[[], None] = lambda: None
        self._session, self._traffic = session, traffic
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

    def send(self, header: Round, payload: memoryview, users: list[Node]) -> None:
        number, size = next(self._numbers), min(user.route.datagram for user in users)
        outgoing = Outgoing(self._session, self.group.key, number, header, payload, size)
        digests = {member.user: member.stripe.digest for member in header.members}
        members = {user.number: (user, digests[user.number]) for user in users}
        flight = _Flight(number, outgoing, members, [*outgoing.needed], {*members}, {*members})
        self._flights[number] = flight
        self._fresh.append(flight)
        self._work.set()

    def probe(self) -> None:
        self._probe_asked = True
        self._work.set()

    def lacking(self, user: int, answer: Lacking) -> None:
        flight = self._flights.get(answer.round)
        if flight is None or user not in flight.members:
            return
        needed = flight.round.needed
        if not len(answer.sent) == len(answer.lacking) == len(needed):
            raise ProtocolError("an answer to a poll has the wrong number of segments")
        self._learn(flight, user, sum(answer.lacking))
        goal = [sent + lack for sent, lack in zip(answer.sent, answer.lacking, strict=True)]
        if not any(answer.lacking):
            self._release(flight, user)
        elif not HAS_PARITY or any(g > 3 * n + 32 for g, n in zip(goal, needed, strict=True)):
            self._give_up(flight, user)
        else:
            flight.goal = list(map(max, flight.goal, goal))
            flight.to_poll.add(user)
            self._work.set()

    def forget(self, user: int) -> None:
        """The user has left the group. It asks again for whatever it was waiting for."""
        for flight in list(self._flights.values()):
            self._release(flight, user)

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
                await self._transmit(as_blocks(probe, len(probe)))

    async def _send_flight(self, flight: _Flight) -> None:
        outgoing, started = flight.round, time.monotonic()
        polled, flight.to_poll = flight.to_poll, set()
        first, size = not any(outgoing.sent), 0
        for segment, goal in enumerate(list(flight.goal)):
            if flight.members and goal > outgoing.sent[segment]:
                datagrams = outgoing.take(segment, goal - outgoing.sent[segment])
                size += datagrams.size + _FRAMING_BYTES * len(datagrams)
                self._traffic.repair += 0 if first else datagrams.size
                await self._transmit(datagrams)
        flight.polled_at = time.monotonic()
        if first:
            flight.bits = 8 * size / max(flight.polled_at - started, 1e-6)
        for user in polled & flight.members.keys():
            node, digest = flight.members[user]
            node.channel.send(
                Poll(flight.number, digest, outgoing.size, outgoing.symbol, [*outgoing.sent])
            )

    async def _transmit(self, datagrams: Blocks) -> None:
        size = datagrams.shape[1]
        # A batch is one burst on the wire: keep it to a few milliseconds.
        step = max(1, min(self._socket.batch(size), int(self.pacer.bits / 8 * 0.004 / size)))
        for start in range(0, len(datagrams), step):
            batch = datagrams[start : start + step]
            on_wire = len(batch) * (size + _FRAMING_BYTES)
            if delay := self.pacer.delay(on_wire, time.monotonic()):
                await asyncio.sleep(delay)
            try:
                await self._socket.send(batch)
            except OSError as error:  # to the receivers this is loss, and they act on it
                if str(error) != self._problem:
                    self._problem = str(error)
                    log.warning("cannot multicast datagrams of %d bytes: %s", size, error.strerror)
                return
            self._traffic.links["multicast"] += batch.size

    def _learn(self, flight: _Flight, user: int, lost: int) -> None:
        """Tell the pacer a round's worst loss. A late answer speaks of the user, not the link."""
        if user not in flight.unheard:
            return
        flight.unheard.remove(user)
        datagrams = sum(flight.round.needed)
        if lost < datagrams and time.monotonic() - flight.polled_at < 1:
            flight.worst_loss = max(flight.worst_loss, lost)
        if not flight.unheard:
            self.pacer.observe(datagrams, flight.worst_loss, flight.bits)
            log.debug(
                "round %d went at %.1f Mbit/s and lost %d of %d datagrams; pacing at %.1f",
                *(flight.number, flight.bits / 1e6, flight.worst_loss, datagrams),
                self.pacer.bits / 1e6,
            )

    def _release(self, flight: _Flight, user: int) -> None:
        flight.members.pop(user, None)
        flight.unheard.discard(user)
        if not flight.members:
            self._flights.pop(flight.number, None)

    def _give_up(self, flight: _Flight, user: int) -> None:
        node, digest = flight.members[user]
        node.channel.send(Declined(digest))
        self._release(flight, user)

    def _expire(self) -> None:
        now, kept = time.monotonic(), 0
        for flight in reversed(list(self._flights.values())):
            overdue = now - flight.polled_at > _KEEP_SECONDS
            if any(flight.round.sent) and (overdue or kept > _KEEP_BYTES):
                for user in list(flight.members):
                    self._give_up(flight, user)
            kept += flight.round.size
