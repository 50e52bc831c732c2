"""Sends rounds by UDP multicast, one after another, and mends their losses with parity.

After a round's datagrams, each member is polled over its WebSocket and says how many it lacks. The
parity sent since that poll counts towards its need, so the round costs what its worst receiver
lost. The next round waits for no answer, unless a member is falling behind.

While no listener answers pings, the link is down. Then nothing is sent, and no round is given up.
"""

import asyncio
import contextlib
import importlib
import itertools
import math
import secrets
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.batches import Coded, join_rounds
from sppda.wire.datagrams import (
    HAS_PARITY,
    HEADER_BYTES,
    SMALLEST_DATAGRAM,
    Outgoing,
    datagram_for,
    probes,
)
from sppda.wire.messages import Declined, Group, Message, Plain, ProtocolError, Round, Route, Took
from sppda.wire.signals import Heard, Lacking, Poll, Probe
from sppda_server.delivery.arrivals import Interval, Sighting
from sppda_server.delivery.congestion import LONG_SECONDS, Estimate
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.path import Path
from sppda_server.delivery.sites import Weights
from sppda_server.delivery.transport.link import CHARGED, UDP_FRAMING_BYTES, Link, charging
from sppda_server.delivery.transport.tcp import TcpPath
from sppda_server.delivery.transport.udp import DatagramSender, MulticastSettings

_KEEP_SECONDS, _KEEP_ROUND_TRIPS = 10, 10
_KEEP_BYTES = 48 << 20
_POLL_BYTES = 260
"""A poll on the wire, with the acknowledgements of the two answers to a plain round."""
_UNREAD_BYTES = 4 << 20
"""With the round that follows, this fits a listener's socket."""
_BEHIND_SECONDS = 0.5
_UNANSWERED_SECONDS, _LOOK_AGAIN_SECONDS = 1, 0.02


@dataclass
class Flight:
    """A round from its first datagram until every member has it."""

    number: int
    round: Outgoing
    plain: int
    """See `Poll`."""
    placement: bool
    members: dict[Peer, list[bytes]]
    """Those who do not have the round yet, with the digests that each is to get."""
    began: tuple[float, int] = (0.0, 0)
    ended: tuple[float, int] = (0.0, 0)
    """The time and the bytes sent in all, around its data without any parity."""
    polled_at: float = math.inf
    charged: Weights = field(default_factory=CHARGED.get)
    goal: list[int] = field(init=False)
    to_poll: set[Peer] = field(init=False)
    unheard: set[Peer] = field(init=False)

    def __post_init__(self) -> None:
        self.goal = [*self.round.needed]
        self.to_poll, self.unheard = set(self.members), set(self.members)

    @property
    def wire_size(self) -> int:
        datagram = self.round.symbol + HEADER_BYTES + UDP_FRAMING_BYTES
        return sum(self.round.needed) * datagram + _POLL_BYTES * len(self.members)

    def poll(self, peer: Peer) -> Poll:
        digests, shape = self.members[peer], (self.round.size, self.round.symbol)
        return Poll(
            self.number, digests[0], *shape, [*self.round.sent], self.plain, len(digests) > 1
        )

    def loss(self, answer: Lacking) -> float:
        if not len(answer.sent) == len(answer.lacking) == len(self.goal):
            raise ProtocolError("an answer to a poll has the wrong number of segments")
        return min(1.0, sum(answer.lacking) / sum(self.round.needed))

    def mend(self, peer: Peer, answer: Lacking, round_trip: float) -> bool:
        """Plan the parity that a member needs. False if that is hopeless.

        Parity gets lost too. Where asking again takes long, some is added for that, unless the
        whole round was lost: that was an outage, and says nothing of the loss to come.
        """
        loss, goal = self.loss(answer), []
        loss = min(0.3, loss) if loss < 1 and round_trip >= LONG_SECONDS else 0
        for sent, lacking, needed in zip(
            answer.sent, answer.lacking, self.round.needed, strict=True
        ):
            if not HAS_PARITY or sent + lacking > 3 * needed + 32:
                return False
            spare = lacking * loss + 2 * math.sqrt(lacking * loss)
            goal.append(sent + lacking + round(spare))
        self.goal = list(map(max, self.goal, goal))
        self.to_poll.add(peer)
        return True


def wait_for_slowest(flights: Iterable[Flight], path: Estimate, now: float) -> float:
    """Seconds to hold the next round back, lest a busy member's socket overflow.

    The flights are in the order of sending. A member that has long been silent holds nothing back.
    """
    unread = _UNREAD_BYTES + 1.5 * path.rate * path.round_trip
    stuck: set[Peer] = set()
    for flight in flights:
        if flight.polled_at == math.inf or path.total - flight.ended[1] <= unread:
            break
        behind = flight.unheard.intersection(flight.members) - stuck
        if behind and (wait := flight.ended[0] + path.round_trip + _BEHIND_SECONDS - now) > 0:
            return wait
        stuck |= behind
    return 0.0


class MulticastPath(Path):
    def __init__(self, settings: MulticastSettings, session: bytes, link: Link) -> None:
        importlib.import_module("cryptography.hazmat.primitives.ciphers")  # before a round does
        largest, key = datagram_for(settings.interface.mtu), secrets.token_bytes(32)
        self.group = Group(*settings.group, largest, key)
        self.sender = DatagramSender(settings, link.throttle, self._await_link)
        self.estimate = self.sender.estimate
        self._session, self._link = session, link
        self._flights: dict[int, Flight] = {}
        self._fresh: deque[Flight] = deque()
        self._listeners: dict[Peer, tuple[Node, TcpPath]] = {}
        self._numbers = itertools.count()
        self._backlog = self._placement_parity = 0
        self._down_at = -math.inf
        """When the link was last found down."""
        self._work = asyncio.Event()

    def room_at(self, *, early: bool = False) -> float:
        return self.sender.room_at(self._backlog)

    def is_busy(self, now: float) -> bool:
        peers = {peer for flight in self._flights.values() for peer in flight.members}
        return not all(self._listeners[peer][0].is_silent(now) for peer in peers)

    def send_coded(self, rounds: Sequence[Coded], users: Sequence[Peer]) -> int:
        digests: dict[int, dict[bytes, None]] = {}
        for user, spans in (member for turn in rounds for member in turn.members):
            digests.setdefault(user, {}).update({span.stripe.digest: None for span in spans})
        return self._send(*join_rounds(rounds), {user: [*digests[user.number]] for user in users})

    def send_plain(self, header: Plain, payload: memoryview, *, placement: bool) -> int:
        """Parity for earlier placement is charged to the next round of it."""
        members = {peer: [header.spans[0].stripe.digest] for peer, _ in header.takers}
        parity = self._placement_parity * placement
        self._placement_parity -= parity
        return self._send(header, payload, members, placement) + parity

    def receive(self, node: Node, connection: TcpPath, message: Message) -> bool:
        """Take note of a node's message. Says whether it is for this path alone."""
        match message:
            case Heard():
                self.sender.heard(node.peer, message)
            case Lacking():
                self._lacking(node.peer, message)
            case Probe() if not self.sender.probes:  # those who ask together share one set
                self.sender.probes += 3 * probes(self._session, self.group.datagram)
                self._link.traffic.tally("multicast")(sum(map(len, self.sender.probes)))
                self._work.set()
            case Route(datagram=0):
                self.forget(node.peer)
            case Route(datagram=size):
                largest = self.group.datagram
                if size % 8 or not min(SMALLEST_DATAGRAM, largest) <= size <= largest:
                    raise ProtocolError("a route names an impossible datagram size")
                self._listeners[node.peer] = node, connection
        return isinstance(message, Heard | Lacking | Probe)

    def _send(
        self,
        header: Round | Plain,
        payload: memoryview,
        members: dict[Peer, list[bytes]],
        placement: bool = False,
    ) -> int:
        if not (members := {peer: members[peer] for peer in members if peer in self._listeners}):
            return 0  # they left the group while the round was being encoded
        size = min(self._listeners[peer][0].route.datagram for peer in members)
        number, plain = next(self._numbers), header.number if isinstance(header, Plain) else 0
        outgoing = Outgoing(self._session, self.group.key, number, header, payload, size)
        flight = self._flights[number] = Flight(number, outgoing, plain, placement, members)
        self._fresh.append(flight)
        self._backlog += outgoing.size
        self._work.set()
        return flight.wire_size

    def _lacking(self, peer: Peer, answer: Lacking) -> None:
        flight = self._flights.get(answer.round)
        if flight is None or peer not in flight.members:
            return
        self._learn(flight, peer, flight.loss(answer))
        if not (answer.failed or any(answer.lacking)):
            self._release(flight, peer)
        elif answer.failed or not flight.mend(peer, answer, self.estimate.round_trip):
            self._give_up(flight, peer)
        self._work.set()

    def forget(self, peer: Peer) -> None:
        """The node has left the group. Whatever it was waiting for is sent again."""
        for flight in list(self._flights.values()):
            self._release(flight, peer)
        self._listeners.pop(peer, None)
        self.sender.forget(peer)
        self._work.set()

    async def run(self) -> None:
        with contextlib.closing(self.sender):
            while True:
                self._work.clear()
                self._expire()
                await self.sender.send_probes()
                mending = [f for f in self._flights.values() if f.to_poll and any(f.round.sent)]
                now = time.monotonic()
                wait = wait_for_slowest(self._flights.values(), self.estimate, now)
                if mending:
                    with charging(mending[0].charged):
                        await self._send_flight(mending[0])
                elif self._fresh and not wait:
                    with charging(self._fresh[0].charged):
                        await self._send_flight(self._fresh.popleft())
                else:
                    self.sender.pacer.rest(now)
                    await wait_for_event(self._work, wait or (1 if self._flights else None))
                await asyncio.sleep(0)  # sending may never have had to wait

    async def _send_flight(self, flight: Flight) -> None:
        outgoing = flight.round
        polled, flight.to_poll = flight.to_poll, set()
        first, tally = (
            not any(outgoing.sent),
            self._link.traffic.tally("multicast", placement=flight.placement),
        )
        unsent = outgoing.size if first else 0

        def count(size: int) -> None:
            nonlocal unsent
            tally(size)
            self._shorten(gone := min(size, unsent))
            unsent -= gone

        if first and flight.members:
            now, listeners = time.monotonic(), [self._listeners[peer] for peer in flight.members]
            able = {n.peer: own for n, own in listeners if own.is_timed and not n.is_silent(now)}
            self.sender.address(able, min(node.round_trip for node, _ in listeners))
            flight.began = now, self.estimate.total
        for segment, goal in enumerate(list(flight.goal)):
            if flight.members and goal > outgoing.sent[segment]:
                datagrams = outgoing.take(segment, goal - outgoing.sent[segment])
                if not first and flight.placement:
                    self._placement_parity += datagrams.size + UDP_FRAMING_BYTES * len(datagrams)
                elif not first:
                    self._link.traffic.repair += datagrams.size
                await self.sender.send(datagrams, flight.members, count, coded=not flight.plain)
        self._shorten(unsent)
        flight.polled_at = time.monotonic()
        if first:
            flight.ended = flight.polled_at, self.estimate.total
        control = self._link.traffic.tally("control", placement=flight.placement)
        for peer in polled & flight.members.keys():
            self._listeners[peer][1].channel.send(flight.poll(peer), count=control)

    def _shorten(self, size: int) -> None:
        self._backlog -= size
        if size and not self._fresh and not self.room_at():
            self._link.changed.set()

    def _learn(self, flight: Flight, peer: Peer, loss: float) -> None:
        """From a member's first answer. One that heard nothing is deaf at any pace."""
        if peer not in flight.unheard:
            return
        flight.unheard.remove(peer)
        if loss == 1:
            return
        now, (began, before), (ended, after) = time.monotonic(), flight.began, flight.ended
        self.sender.watchers.lost(peer, loss)
        if not self._listeners[peer][1].is_timed and now - ended < 1 + self.estimate.round_trip:
            heard = round((after - before) * (1 - loss))
            ends = Sighting(began, began, before, 0), Sighting(ended, ended, after, heard)
            self.sender.pacer.judge(peer, Interval(*ends), now)
        self.sender.confirm(after, now)

    def _release(self, flight: Flight, peer: Peer) -> None:
        flight.members.pop(peer, None)
        if not flight.members:
            self._flights.pop(flight.number, None)

    def _give_up(self, flight: Flight, peer: Peer) -> None:
        digests = flight.members[peer]
        self._release(flight, peer)
        if flight.plain:
            self._link.answer_for(peer, Took(flight.plain, [], failed=True))
        else:
            for digest in digests:
                self._listeners[peer][1].channel.send(Declined(digest))

    def _is_down(self, since: float) -> bool:
        """Whether every listener has owed the answer to a ping since this time."""
        owed = [connection.unanswered_since for _, connection in self._listeners.values()]
        return max(owed, default=math.inf) <= since

    def _check_link(self, now: float) -> None:
        if self._is_down(now - _UNANSWERED_SECONDS - self.estimate.round_trip):
            self._down_at = now

    async def _await_link(self) -> None:
        for _, connection in self._listeners.values():
            connection.ping(quiet=False)
        asked_at = time.monotonic()
        while self._is_down(asked_at):
            await self.sender.send_probes()
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
            self._check_link(time.monotonic())

    def _expire(self) -> None:
        now, kept = time.monotonic(), 0
        self._check_link(now)
        patience = _KEEP_SECONDS + _KEEP_ROUND_TRIPS * self.estimate.round_trip
        for flight in reversed(list(self._flights.values())):
            overdue = now - max(flight.polled_at, self._down_at) > patience
            if any(flight.round.sent) and (overdue or kept > _KEEP_BYTES):
                for peer in list(flight.members):
                    self._give_up(flight, peer)
            kept += flight.round.size
