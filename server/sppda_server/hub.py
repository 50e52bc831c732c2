"""The running server: its parts, and each node's connection from Hello to hang-up."""

import contextlib
import logging
import secrets
import time
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from msgspec.structs import replace

from sppda.coding.layout import Layout
from sppda.daemon.tasks import alongside
from sppda.wire import messages as wire
from sppda.wire import signals
from sppda.wire.channel import ChannelClosed, accept
from sppda.wire.datagrams import SMALLEST_DATAGRAM
from sppda.wire.messages import HelperAt, Message, ProtocolError, Refused
from sppda_server.delivery.coded import CodedSender
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Node, Nodes, reachable
from sppda_server.delivery.paths import plain_path_of
from sppda_server.delivery.pieces import PieceSender
from sppda_server.delivery.runner import Delivery
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.delivery.throttle import TCP_FRAMING_BYTES, Throttle
from sppda_server.delivery.traffic import Traffic
from sppda_server.greeting import SILENCE_SECONDS, Greeter
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.folder import Library
from sppda_server.library.index import Index
from sppda_server.lookups import Lookups
from sppda_server.placement.ledger import Ledger
from sppda_server.settings import ServerSettings
from sppda_server.steward import Steward
from sppda_server.tiers.sizing import STRIPE_BYTES
from sppda_server.usher import Usher

log = logging.getLogger("sppda")


@dataclass
class Reload:
    busy: bool = False
    problem: str = ""
    """Why the last one was refused."""


class Hub:
    """The server under one set of settings. Making one may take seconds, in any thread."""

    def __init__(self, settings: ServerSettings, before: "Hub | None" = None) -> None:
        library = Library(settings.library, settings.exclude)
        self.settings, self._closed = settings, False
        self.steward = steward = Steward(settings, settings.sizing) if settings.sizing else None
        self.usher: Usher | None = None
        if steward:
            layout = Layout(steward.curator.split.array, STRIPE_BYTES)
        else:
            self.usher = Usher(settings, before.usher if before else None)
            layout = self.usher.layout
        self.traffic: Traffic = before.traffic if before else Traffic()
        self.reload: Reload = before.reload if before else Reload()
        self.session = secrets.token_bytes(8)
        self.catalogue = Catalogue(library, Index(settings.state, layout.stripe_size), layout)
        self.throttle = Throttle(settings.most_bits) if settings.most_bits else None
        multicaster = None
        if settings.multicast:
            multicaster = Multicaster(settings.multicast, self.session, self.traffic, self.throttle)
        self.multicaster = multicaster
        names = (settings.helper_names, settings.user_names)
        self.nodes = Nodes(layout, *names, bool(multicaster), bool(steward))
        self._placement = self.traffic.tally("", placement=True)
        self.catalogue.on_scan = self._scanned
        self._assemble(layout)

    async def run(self) -> None:
        """All but the catalogue, which may have been started long before."""
        jobs = [self.multicaster.run()] if self.multicaster else []
        async with alongside(*jobs, *([self.steward.keep_saving()] if self.steward else [])):
            await self._deliver()

    def close(self) -> None:
        """The nodes connect again, and find another hub."""
        self._closed = True
        self._dismiss()

    def _dismiss(self) -> None:
        for node in [*self.nodes.caching(), *self.nodes.relays.values()]:
            node.channel.cut()
            self._leave(node)

    async def _deliver(self) -> None:
        """When the tiers call for another array, all nodes connect again and get it."""
        if self.steward is None:
            return await self.delivery.run()
        while True:
            async with alongside(self.delivery.run()):
                verdict = await self.steward.until_another_array(self.delivery.wake)
            self._dismiss()
            self.steward.adopt(verdict)
            self._assemble(Layout(self.steward.curator.split.array, STRIPE_BYTES))
            self._scanned()

    def _assemble(self, layout: Layout) -> None:
        """Make the parts that depend on the array."""
        settings, curator = self.settings, self.steward.curator if self.steward else None
        self.layout = self.catalogue.layout = layout
        self.ledger = Ledger(layout, settings.grace, curator.tiers if curator else None)
        if curator:
            curator.on_move = self.ledger.moved
        self.scheduler = Scheduler(
            layout, self.ledger, settings.window, settings.placement_bits, curator
        )
        self.scheduler.readers.forgiving |= settings.idle_skipped
        parts = (layout, self.catalogue, self.nodes, self.traffic, self.multicaster)
        senders = (CodedSender(*parts, coded=settings.coded), PieceSender(*parts), self.multicaster)
        self.delivery = Delivery(
            layout, self.scheduler, self.ledger, self.nodes, senders, settings.placement_hours
        )
        self.lookups = Lookups(self.catalogue, layout.stripe_size, self.delivery)
        self.nodes.follow(layout)
        self._greeter = Greeter(layout, self.session, settings.sizing, self._placement)

    async def connect(self, request: web.Request) -> web.StreamResponse:
        async with await accept(request) as channel:
            who = f"a node at {request.remote}"
            try:
                hello = await self._greeter.hello(channel)
                if self._closed:
                    raise ChannelClosed
                number = self.nodes.admit(hello)
                if isinstance(number, Refused):
                    log.warning("refused %s: %s", who, number.reason)
                    channel.send(replace(number, final=number.final and not self.reload.busy))
                    await channel.flushed()
                else:
                    who = f"{hello.role} {number}"
                    log.info("%s connected from %s", who, request.remote)
                    await self._attend(Node(hello, number, channel, reachable(hello, request)))
            except ProtocolError as error:
                log.warning("closed the connection of %s: %s", who, error)
            except ChannelClosed as error:
                log.debug("lost %s: %s", who, error)
        return channel.response

    async def stream(self, request: web.Request) -> web.StreamResponse:
        """One more connection of a node that was asked to widen its path."""
        async with await accept(request) as channel:
            with contextlib.suppress(ProtocolError, ChannelClosed):
                hello, _ = await channel.receive(SILENCE_SECONDS)
                nodes = (*self.nodes.relays.values(), *self.nodes.users.values())
                if node := next((one for one in nodes if one.hello == hello), None):
                    channel.throttle = self.throttle
                    await node.streams.attend(channel)
        return channel.response

    async def _attend(self, node: Node) -> None:
        node.channel.on_write = self.traffic.tally("control")
        node.channel.throttle = self.throttle
        self._enter(node)
        try:
            async with alongside(node.streams.run()):
                while True:
                    message, _ = await node.channel.receive(SILENCE_SECONDS + node.slack)
                    node.heard_at = time.monotonic()
                    if self.throttle:
                        self.throttle.book(TCP_FRAMING_BYTES)  # the kernel's acknowledgement
                    self._handle(node, message)
        finally:
            self._leave(node)

    def _enter(self, node: Node) -> None:
        array, role = self.layout.array, node.hello.role
        if earlier := self.nodes.of_role(role).get(node.number):
            earlier.channel.cut()
            self._leave(earlier)
        self.nodes.of_role(role)[node.number] = node
        self.traffic.note_served(node.hello, node.hello.served)
        self._greeter.welcome(node, self.multicaster.group if self.multicaster else None)
        self.delivery.greet(node)
        if role != "relay":
            self.ledger.open(node.peer, partial(node.drop, self._placement))
            self.scheduler.join(node.peer, plain_path_of(self.nodes, node), time.monotonic())
        if role == "user":
            if helper := self.nodes.helpers.get(array.helper_of(node.number)):
                node.channel.send(HelperAt(helper.url))
        elif role == "helper":
            for user in self.nodes.users_of(node):
                user.check = None
                user.channel.send(HelperAt(node.url))
        self.delivery.reroute()

    def _leave(self, node: Node) -> None:
        if not self.nodes.is_current(node):
            return
        del self.nodes.of_role(node.hello.role)[node.number]
        log.info("%s %d left", node.hello.role, node.number)
        node.streams.close()
        if node.hello.role == "user":
            self.lookups.forget(node)
        if node.hello.role == "relay":
            for other in self.nodes.caching():
                if other.route.relay == node.hello.instance:
                    other.route, other.routed_at = wire.Route(), time.monotonic()
        else:
            self.scheduler.leave(node.peer)
            self.ledger.close(node.peer)
            if self.multicaster:
                self.multicaster.forget(node.peer)
        self.delivery.reroute()

    def _handle(self, node: Node, message: Message) -> None:
        role, plain = node.hello.role, node.hello.plain
        caches, receives = role != "relay", role == "user" or (role == "helper" and plain)
        match message:
            case wire.Beat():
                node.beat = message
                self.traffic.note_served(node.hello, message.served)
            case wire.Demand() if role == "user":
                self.delivery.demand(node, message)
            case wire.Open() if role == "user":
                self.lookups.ask(node, message)
            case wire.HelperCheck() if role == "user":
                if message.problem:
                    log.warning("user %d repairs from here: %r", node.number, message.problem)
                node.check = message
            case signals.Pong():
                self.delivery.pong(node, message)
            case signals.Heard() if receives and self.multicaster:
                self.multicaster.link.heard(node.peer, message)
            case wire.Holding() if caches:
                self.ledger.holding(node.peer, message.digests, message.last, time.monotonic())
                self.delivery.wake()
            case wire.Lost() if caches:
                self.ledger.lost(node.peer, message.digests)
                self.delivery.wake()
            case wire.Took() if caches and plain:
                self.delivery.took(node, message)
            case wire.Stored() if caches and not plain:
                self.delivery.stored(node, message)
            case wire.Route() if receives:
                self._reroute(node, message)
            case signals.Probe() if receives and self.multicaster:
                self.multicaster.probe()
            case signals.Lacking() if receives and self.multicaster:
                self.multicaster.lacking(node.peer, message)
            case _:
                raise ProtocolError(f"an unexpected {type(message).__name__} message")

    def _reroute(self, node: Node, route: wire.Route) -> None:
        largest = self.multicaster.group.datagram if self.multicaster else 0
        if route.datagram and (
            route.datagram % 8 or not min(SMALLEST_DATAGRAM, largest) <= route.datagram <= largest
        ):
            raise ProtocolError("a route names an impossible datagram size")
        if node.route.relay or node.route.datagram:
            node.routed_at = time.monotonic()
        if route.problem and route.problem != node.route.problem:
            log.warning("%s %d falls back to WebSocket: %r", *node.peer, route.problem)
        node.route = route
        if self.multicaster and not route.datagram:
            self.multicaster.forget(node.peer)
        self.delivery.reroute()

    def _scanned(self) -> None:
        catalogue = self.catalogue
        if self.steward:
            self.steward.scanned(catalogue.snapshot, readable=catalogue.readable)
        self.ledger.scanned(catalogue.snapshot, time.monotonic(), readable=catalogue.readable)
        self.delivery.wake()
