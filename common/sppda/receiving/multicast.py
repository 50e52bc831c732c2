"""Receiving rounds by multicast: finding out whether it works, and answering the server's polls."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence

from sppda.daemon.tasks import alongside
from sppda.daemon.uplink import Connection
from sppda.errors import InputError
from sppda.receiving.recipient import Recipient
from sppda.wire.addresses import Address
from sppda.wire.channel import Channel
from sppda.wire.datagrams import (
    CODED_MARK,
    HAS_PARITY,
    MOST_INBOX_BYTES,
    Inbox,
    needed_for,
    numbers_of,
)
from sppda.wire.dial import Backoff
from sppda.wire.messages import Group, ProtocolError, Route
from sppda.wire.signals import WATCH_SECONDS, Arrival, Heard, Lacking, Poll, Probe, Watch, clock
from sppda.wire.udp import MulticastReceiver, Stamp, find_interface

log = logging.getLogger("sppda")

_PROBES, _PROBE_SECONDS = 4, 0.4
_STRAGGLER_SECONDS = 0.003
_SWEEP_SECONDS = 10
_OLD_STAMP_SECONDS = 0.5
_GIVE_UP_AFTER_DATAGRAMS, _GIVE_UP_AFTER_POLLS = 32, 8
_GIVE_UP_AFTER_SECONDS = 0.25
"""A round that is missing just after others came has only overflowed the socket."""
_BACKLOG_SECONDS, _BACKLOG_ROUND_TRIPS = 1, 3
"""For so long after an outage, polls may still come for the rounds that it lost."""
_MOST_POLLS = 1024
_ARRIVALS = 8


class _NotArriving(Exception):
    pass


class _Damaged(Exception):
    pass


class _ArrivalReporter:
    """Tells the server when datagrams came, for as long as it asks."""

    def __init__(self, channel: Channel) -> None:
        self.collect: Callable[[], Sequence[Stamp]] = list
        """Gives the stamps of our datagrams that have come since the last call."""
        self._channel = channel
        self._gap, self._until = 0.0, -math.inf
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, watch: Watch) -> None:
        self._gap, self._until = min(1.0, watch.gap / 1e6), time.monotonic() + WATCH_SECONDS
        self.report_soon()

    def report_soon(self) -> None:
        if self._timer is None and time.monotonic() < self._until:
            self._timer = asyncio.get_running_loop().call_later(self._gap, self._report)

    def _report(self) -> None:
        stamps, self._timer = self.collect(), None
        if stamps:
            step = -(-len(stamps) // _ARRIVALS)
            chosen = stamps[::-step][::-1]
            arrivals = [Arrival(*numbers_of(one.head), clock(one.at), one.heard) for one in chosen]
            self._channel.send(Heard(arrivals))
            self.report_soon()


class MulticastRoute:
    def __init__(
        self,
        connection: Connection,
        group: Group,
        recipient: Recipient,
        interface: str,
        offload: bool,
    ) -> None:
        self._channel, self._session = connection.channel, connection.welcome.session
        self._group, self._recipient = group, recipient
        self._address = Address(group.address, group.port)
        self._interface, self._offload = interface or self._channel.local_host, offload
        self._polls: asyncio.Queue[Poll] = asyncio.Queue(_MOST_POLLS)
        self._round_trip = connection.round_trip
        largest_round = int(connection.layout.array.rate * connection.layout.stripe_size)
        self._room = max(MOST_INBOX_BYTES, 2 * largest_round)
        self._inbox = Inbox(self._session, group.key, self._room)
        self._heard_at = -math.inf
        self._reporter = _ArrivalReporter(self._channel)

    def poll(self, poll: Poll) -> None:
        with contextlib.suppress(asyncio.QueueFull):  # the server gives up on unanswered polls
            self._polls.put_nowait(poll)

    def watch(self, watch: Watch) -> None:
        self._reporter.watch(watch)

    async def run(self) -> None:
        """Listen for as long as that works; otherwise fall back, and try again now and then."""
        backoff, told = Backoff(1, 30), Route()
        while True:
            try:
                interface = find_interface(self._interface)
                where = f"{self._address} on {interface.name} ({interface.address})"
                receiver = MulticastReceiver(self._address, interface, self._offload)
                if not self._recipient.requester:
                    receiver.ignore(*CODED_MARK)
                with self._listening(receiver):
                    told = Route(datagram=await self._probe(receiver, where))
                    log.info("hearing multicast from %s", where)
                    self._polls = asyncio.Queue(_MOST_POLLS)  # the old ones are written off
                    self._channel.send(told)
                    backoff.reset()
                    async with alongside(self._keep_sweeping()):
                        await self._answer_polls(receiver, where, told.datagram)
            except OSError as error:
                problem = f"cannot join the multicast group {self._address}: {error.strerror}"
            except (_NotArriving, InputError) as error:
                problem = str(error).rstrip(".")
            route = Route(problem=problem[:1000])
            if route != told:
                log.warning("%s. Falling back to WebSocket.", problem)
                self._channel.send(route)
            if told.datagram:
                self._recipient.ask_again()
            told = route
            await backoff.wait()

    @contextlib.contextmanager
    def _listening(self, receiver: MulticastReceiver) -> Iterator[None]:
        """Drain the socket only as often as keeps it from overflowing. A poll drains it too."""
        loop, slack = asyncio.get_running_loop(), receiver.slack
        self._inbox = Inbox(self._session, self._group.key, self._room)
        resume: asyncio.TimerHandle

        def readable() -> None:
            nonlocal resume
            loop.remove_reader(receiver.socket)
            resume = loop.call_later(slack, loop.add_reader, receiver.socket, readable)
            self._drain(receiver)

        def collect() -> list[Stamp]:
            self._drain(receiver)
            stamps, since = [*receiver.stamps], time.time() - _OLD_STAMP_SECONDS
            receiver.stamps.clear()
            stamps = stamps[:: -1 - len(stamps) // 64][::-1]
            return [one for one in stamps if one.at > since and self._inbox.is_ours(one.head)]

        self._reporter.collect = collect
        resume = loop.call_later(0, loop.add_reader, receiver.socket, readable)
        try:
            yield
        finally:
            self._reporter.collect = list
            resume.cancel()
            loop.remove_reader(receiver.socket)
            receiver.socket.close()

    def _drain(self, receiver: MulticastReceiver) -> None:
        requester = self._recipient.requester
        for datagrams in receiver.drain():
            self._inbox.add(datagrams, coded=bool(requester and requester.is_expecting))
            self._heard_at = time.monotonic()
            self._reporter.report_soon()

    async def _keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS + 10 * self._round_trip)
            self._inbox.sweep()

    async def _probe(self, receiver: MulticastReceiver, where: str) -> int:
        """The largest datagram that gets here."""
        self._inbox.largest_probe = 0
        for _ in range(_PROBES):
            self._channel.send(Probe())
            until = time.monotonic() + _PROBE_SECONDS + 1.5 * self._round_trip
            while time.monotonic() < until:
                await asyncio.sleep(_PROBE_SECONDS / 20)
                self._drain(receiver)
                if self._inbox.largest_probe == self._group.datagram:
                    return self._group.datagram
        size = min(self._inbox.largest_probe // 8 * 8, self._group.datagram)
        if not size:
            raise _NotArriving(
                f"no multicast arrives from {where}: the interface is not on the server's network "
                "(see --interface), or a router, firewall or port forwarding blocks it"
            )
        log.warning("the path's MTU lets only datagrams of %d bytes through from %s", size, where)
        return size

    async def _still_arrives(self, receiver: MulticastReceiver, where: str, size: int) -> bool:
        try:
            return await self._probe(receiver, where) >= size
        except _NotArriving:
            return False

    async def _answer_polls(self, receiver: MulticastReceiver, where: str, size: int) -> None:
        """Rounds are also missing after an outage of the whole link. Then a probe arrives."""
        unheard_datagrams = unheard_polls = 0
        excused_until: float | None = None
        while True:
            poll = await self._polls.get()
            nothing, problem = [0] * len(needed_for(poll)), ""
            try:
                lacking = await self._take(poll, receiver) or nothing
            except _Damaged as error:
                lacking, problem = nothing, str(error)
            if lacking == needed_for(poll):
                unheard_datagrams, unheard_polls = (
                    unheard_datagrams + sum(lacking),
                    unheard_polls + 1,
                )
                much = (
                    unheard_datagrams >= _GIVE_UP_AFTER_DATAGRAMS
                    or unheard_polls >= _GIVE_UP_AFTER_POLLS
                )
                if much and time.monotonic() - self._heard_at > _GIVE_UP_AFTER_SECONDS:
                    if excused_until is None and await self._still_arrives(receiver, where, size):
                        backlog = _BACKLOG_SECONDS + _BACKLOG_ROUND_TRIPS * self._round_trip
                        excused_until = time.monotonic() + backlog
                    if excused_until is None or time.monotonic() > excused_until:
                        raise _NotArriving(f"multicast from {where} has stopped arriving")
            else:
                unheard_datagrams = unheard_polls = 0
                excused_until = None
            if any(lacking) and not HAS_PARITY:
                lacking, problem = nothing, "datagrams were lost, and raptorq is missing"
            if problem:
                self._give_up(poll, problem)
            if not any(lacking):
                self._inbox.forget(poll)
            failed = bool(problem) and poll.several  # only the server knows the other stripes
            self._channel.send(Lacking(poll.round, poll.sent, lacking, failed))

    async def _take(self, poll: Poll, receiver: MulticastReceiver) -> list[int]:
        """Pass the round on if it is whole. Returns what it lacks."""
        requester = self._recipient.requester
        if not (poll.plain or (requester and (poll.several or requester.awaits(poll.digest)))):
            return []
        self._drain(receiver)
        if any(self._inbox.lacking(poll)):  # the poll may have overtaken the last datagrams
            await asyncio.sleep(_STRAGGLER_SECONDS)
            self._drain(receiver)
        try:
            opened = self._inbox.open(poll)
        except ProtocolError as error:
            raise _Damaged(error) from None
        if isinstance(opened, list):
            return opened
        self._recipient.arrive(*opened)
        return []

    def _give_up(self, poll: Poll, reason: str) -> None:
        if poll.plain:
            self._recipient.lose(poll.plain, reason)
        elif self._recipient.requester:
            self._recipient.requester.decline(poll.digest, reason)
