"""Drives one core with the real clock, sockets and library: events go in, and actions are done.

The library is only ever touched in threads, so a slow disk delays rounds and nothing else.
"""

import asyncio
import logging
import secrets
import statistics
import time
from collections import defaultdict
from collections.abc import Iterable
from functools import cache, lru_cache, partial

from sppda.coding.compression import Levels, compress
from sppda.coding.layout import width_of
from sppda.coding.plain import Peer, PlainPlan
from sppda.coding.rounds import cheapest_plan, plan_round
from sppda.daemon.tasks import alongside, task_group, wait_for_event
from sppda.errors import Unavailable
from sppda.wire import messages as wire
from sppda.wire.batches import Coded
from sppda.wire.channel import Channel, ChannelClosed
from sppda.wire.fields import MOST_DEMANDS
from sppda.wire.messages import Hello, Message, ProtocolError
from sppda.wire.signals import MOST_STREAMS, Pong
from sppda_server.caching.state import State
from sppda_server.compat.nodes import connected, too_old
from sppda_server.delivery.core import Action, Core, Round, Tell
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.scheduler import CodedRound
from sppda_server.delivery.schedule.transfers import PlainRound
from sppda_server.delivery.sites import Sites
from sppda_server.delivery.transport.link import (
    TCP_FRAMING_BYTES,
    Link,
    Throttle,
    Traffic,
    charging,
)
from sppda_server.delivery.transport.multicast import MulticastPath
from sppda_server.delivery.transport.tcp import TcpPath
from sppda_server.greeting import SILENCE_SECONDS, Greeter
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.lookups import Lookups
from sppda_server.library.snapshot import Change
from sppda_server.library.stripes import StripeGone, StripeReader
from sppda_server.round_log import Purpose, RoundLog
from sppda_server.settings import ServerSettings
from sppda_server.web.health import time_of_day

log = logging.getLogger("sppda")

_KEPT_STRIPES = 8
"""In memory, between the plain rounds that carry their spans."""
_MOST_SLACK_SECONDS = 20


class Driver:
    """Making one may take seconds, in any thread."""

    def __init__(
        self,
        settings: ServerSettings,
        state: State,
        catalogue: Catalogue,
        traffic: Traffic,
        round_log: RoundLog | None,
    ) -> None:
        self.settings, self.catalogue, self.session = settings, catalogue, secrets.token_bytes(8)
        throttle = Throttle(settings.most_bits) if settings.most_bits else None
        self.link = link = Link(traffic, throttle, self._answer_for)
        self.multicast: MulticastPath | None = None
        if settings.multicast:
            self.multicast = MulticastPath(settings.multicast, self.session, link)
        self.core = Core(settings, state, self.multicast)
        self.sites = Sites(settings.sites, self.core.layout)
        self._placement = traffic.tally("", placement=True)
        group = self.multicast.group if self.multicast else None
        self.greeter = Greeter(
            self.core.policy, self.session, group, self._placement, predicts=settings.predicts
        )
        self._connections: dict[Node, TcpPath] = {}
        subfiles = self.core.layout.subfiles
        self.stripes = StripeReader(catalogue)
        self.lookups = Lookups(catalogue, self.stripes)
        self._read_rows = partial(self.stripes.read, subfiles=subfiles)
        self._read_all = lru_cache(_KEPT_STRIPES)(
            partial(self.stripes.read_checked, subfiles=subfiles)
        )
        self._levels, self._round_log = Levels(), round_log
        self._closed = False

    async def run(self) -> None:
        jobs = [self.multicast.run()] if self.multicast else []
        async with alongside(self._keep_ticking(), *jobs):
            while True:
                self.link.changed.clear()
                if chosen := self._tell(self.core.next_round(time.monotonic())):
                    await self._send(chosen)
                else:
                    seconds = min(1, self.core.scheduler.wake_at - time.monotonic())
                    await wait_for_event(self.link.changed, seconds)

    def close(self) -> None:
        """The nodes connect again, and find another driver."""
        self._closed = True
        self.stripes.close()
        for node in list(self._connections):
            self._leave(node)

    def perform(self, actions: Iterable[Action]) -> None:
        self._tell(actions)
        self.link.changed.set()

    def scanned(self, change: Change | None = None) -> None:
        snapshot, readable = self.catalogue.snapshot, self.catalogue.readable
        self.stripes.follow(change or Change())
        self.perform(self.core.scanned(snapshot, time.monotonic(), change, readable=readable))

    def admit(self, hello: Hello) -> int | wire.Refused:
        if self._closed:
            raise ChannelClosed
        refusal = too_old(hello, self.core.layout, tiered=self.settings.sizing is not None)
        return refusal or self.core.nodes.admit(hello, time.monotonic())

    async def attend(
        self, hello: Hello, number: int, url: str, channel: Channel, *, is_trusted: bool
    ) -> None:
        """A node that was admitted, from its welcome until it hangs up."""
        if earlier := self.core.nodes.of_role(hello.role).get(number):
            self._leave(earlier)
        now, link = time.monotonic(), self.link
        node, connection = connected(hello, number, url, now, channel, link, self.core.layout)
        self._connections[node], node.is_trusted = connection, is_trusted
        link.traffic.note_served(hello, hello.served)
        self.greeter.welcome(node, channel)
        connection.ping(quiet=True)
        self.perform(self.core.join(node, now))
        opening: set[asyncio.Task[None]] = set()
        try:
            async with alongside(connection.streams.run()), task_group() as group:
                while True:
                    message, _ = await channel.receive(SILENCE_SECONDS + node.slack)
                    node.heard_at = time.monotonic()
                    if link.throttle:
                        link.throttle.book(TCP_FRAMING_BYTES)  # the kernel's acknowledgement
                    if not (isinstance(message, wire.Open) and hello.role == "user"):
                        self._receive(node, connection, connection.translate(message))
                    elif len(opening) < MOST_DEMANDS:
                        opening.add(task := group.create_task(self._open(node, message)))
                        task.add_done_callback(opening.discard)
                    else:
                        raise ProtocolError(f"more than {MOST_DEMANDS} files are being opened")
        finally:
            self._leave(node)

    async def attend_stream(self, hello: Hello, stream: Channel) -> None:
        for node, connection in self._connections.items():
            if node.hello == hello:
                return await connection.attend(stream)
        return None

    def _leave(self, node: Node) -> None:
        if connection := self._connections.pop(node, None):
            log.info("%s left", node)
            connection.close()
            if self.multicast and node.hello.role != "relay":
                self.multicast.forget(node.peer)
            self.perform(self.core.leave(node, time.monotonic()))

    def _receive(self, node: Node, connection: TcpPath, message: Message) -> None:
        if isinstance(message, Pong):
            connection.pong(message)
            quiet = connection.estimate.is_in_doubt and self._is_quiet()
            return connection.adapt(self._most_streams(node), quiet=quiet)
        multicast = self.multicast if node.hello.role != "relay" else None
        if multicast and multicast.receive(node, connection, message):
            return None
        if isinstance(message, wire.Beat):
            self.link.traffic.note_served(node.hello, message.served)
            if node.hello.role == "user":
                lacking = self.core.layout.lacking[node.number - 1] / self.core.layout.subfiles
                self.link.traffic.note_predicted(node.beat, message, lacking)
        elif isinstance(message, wire.Demand) and message.wanted:
            self._time_path(node)
        return self.perform(self.core.receive(node, message, node.heard_at))

    def _answer_for(self, peer: Peer, message: Message) -> None:
        if node := self.core.nodes.of_role(peer.role).get(peer.number):
            self.perform(self.core.receive(node, message, time.monotonic()))

    async def _open(self, node: Node, asked: wire.Open) -> None:
        try:
            entry = await self.lookups.version(asked.name)
        except Unavailable as error:
            refusal = wire.Opened(asked.number, error.status)
            return self.perform([Tell(node, refusal, str(error).encode())])
        if node in self._connections:
            manifest, now = self.catalogue.snapshot.manifest(entry), time.monotonic()
            if asked.stripes and manifest.fingerprint != asked.known:
                self._time_path(node)
            age = int(1000 * (now - entry.known_since))
            self.perform(self.core.found(node, asked, manifest, now, age))
        return None

    def _tell(self, actions: Iterable[Action]) -> Round | None:
        """Returns the round, if the actions end in one."""
        for action in actions:
            if not isinstance(action, Tell):
                return action
            if connection := self._connections.get(action.node):
                count = self._placement if isinstance(action.message, wire.Drop) else None
                connection.tell(action.message, action.body, count)
        return None

    async def _send(self, chosen: Round) -> None:
        spared = 0
        try:
            if isinstance(chosen, CodedRound):
                size = self._send_coded(chosen, await asyncio.to_thread(self._encode, chosen))
            else:
                header, body = await self._prepare(chosen)
                size, spared = self._send_plain(chosen, header, body), chosen.size - len(body)
        except StripeGone as gone:
            self.perform(self.core.unreadable(chosen, gone.digest, time.monotonic()))
        else:
            self.core.sent(chosen, size, time.monotonic(), spared)

    def _encode(self, chosen: CodedRound) -> list[Coded]:
        layout = self.core.layout
        plan = cache(
            partial(cheapest_plan, layout)
            if self.settings.coded
            else partial(plan_round, layout, coded=False)
        )
        turns = chosen.in_turn(lambda turn: plan((*turn,)).payload_size)
        return [Coded.of(layout, turn, plan((*turn,)), self._read_rows) for turn in turns]

    async def _prepare(self, chosen: PlainRound) -> tuple[wire.Plain, memoryview]:
        """The header and the body, which is compressed if that pays and its receivers allow it."""
        if not self.core.nodes.take_zstd(chosen.path, chosen.takers):
            return await asyncio.to_thread(self._read, chosen, None)
        began = time.monotonic()
        level = self._levels.choose(chosen.size, chosen.path.estimate.likely_rate, began)
        prepared = await asyncio.to_thread(self._read, chosen, level)
        self._levels.spent(level, began, time.monotonic())
        return prepared

    def _read(self, chosen: PlainRound, level: int | None) -> tuple[wire.Plain, memoryview]:
        plan = PlainPlan(self.core.layout, chosen.spans, chosen.takers)
        payload = plan.encode([self._read_all(span.stripe.digest) for span in chosen.spans])
        checks = plan.checks(chosen.takers, payload)
        frame = compress(chosen.spans, payload, level) if level else None
        header = wire.Plain(chosen.number, chosen.spans, chosen.takers, checks, bool(frame))
        return header, frame or payload

    def _send_coded(self, chosen: CodedRound, encoded: list[Coded]) -> int:
        layout, traffic, size = self.core.layout, self.link.traffic, 0
        for members, _, plan, _ in encoded:
            traffic.rounds += 1
            traffic.payload += plan.payload_size
            traffic.uncoded += plan.uncoded_size
            traffic.theoretical += layout.array.packets * max(member.width for member in members)
            if self._round_log:
                peers = [Peer("user", member.user) for member in members]
                self._round_log.add("delivery", peers, plan.payload_size, plan.uncoded_size)
        by_path: dict[Path, list[Node]] = defaultdict(list)
        for user in filter(self._connections.__contains__, chosen.members):
            by_path[user.path].append(user)
            if self.core.nodes.path_name(user) == "fallback":
                traffic.repair += width_of(chosen.members[user]) * layout.lacking[user.number - 1]
        for path, users in by_path.items():
            numbers = {user.number for user in users}
            needed = [turn for turn in encoded if not numbers.isdisjoint(dict(turn.members))]
            taken = [
                (user.peer, width_of(chosen.members[user]) * layout.lacking[user.number - 1])
                for user in users
            ]
            with charging(self.sites.weights(taken)):
                size += path.send_coded(needed, [user.peer for user in users])
        return size

    def _send_plain(self, chosen: PlainRound, header: wire.Plain, body: memoryview) -> int:
        """Every count is of the body as it is sent, so that none takes compression for coding."""
        with charging(self.sites.of_takers(chosen.takers)):
            size = chosen.path.send_plain(header, body, placement=not chosen.readers)
        if not size:
            return 0
        purpose: Purpose = "placement"
        traffic, uncoded = self.link.traffic, 0
        if chosen.readers and chosen.cold:
            purpose, uncoded = "cold", len(body) * chosen.readers
            traffic.cold += len(body)
            traffic.theoretical += len(body)
            traffic.uncoded += uncoded
        elif chosen.readers:
            purpose = "repair"
            traffic.repair += len(body)
        if self._round_log:
            self._round_log.add(purpose, [peer for peer, _ in chosen.takers], len(body), uncoded)
        return size

    async def _keep_ticking(self) -> None:
        while True:
            self.perform(self.core.tick(time.monotonic(), time_of_day()))
            answers = [one.latest for one in self._connections.values() if one.is_timed] or [0]
            slack = min(_MOST_SLACK_SECONDS, 2 * statistics.median_low(answers))
            quiet = self._is_quiet()
            self.link.traffic.tick()
            for node, connection in self._connections.items():
                node.slack = slack
                connection.tick(quiet=quiet)
            beats = (user.beat for user in self.core.nodes.users.values())
            downloads = {(one.name, one.size) for beat in beats for one in beat.downloads}
            self.stripes.expire(downloads, self.core.wanted)
            if not self.core.scheduler.transfers.under_way:
                self._read_all.cache_clear()
            await asyncio.sleep(1)

    def _is_quiet(self) -> bool:
        """Whether no round is on its way to a node that answers."""
        now, connections = time.monotonic(), self._connections.items()
        if self.multicast and self.multicast.is_busy(now):
            return False
        return not any(one.is_busy and not node.is_silent(now) for node, one in connections)

    def _time_path(self, user: Node) -> None:
        """Rounds are about to flow. A ping that goes first meets no queue of ours."""
        connection = self._connections[user.relay or user]
        if connection.is_stale and self._is_quiet():
            connection.ping(quiet=True)

    def _most_streams(self, node: Node) -> int:
        """Users on the direct transport share as many as one relay has."""
        if node.hello.role == "user" and self.core.nodes.path_name(node) == "direct":
            return min(node.hello.streams, MOST_STREAMS // self.core.layout.array.users)
        return min(node.hello.streams, MOST_STREAMS) if node.hello.role == "relay" else 0
