"""The running server: its parts, and each node's connection from Hello to hang-up."""

import logging
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from sppda import SPPDA, InputError
from sppda.coding.layout import Layout
from sppda.daemon.tasks import alongside
from sppda.wire import messages as wire
from sppda.wire.addresses import Address, is_wildcard, parse_url
from sppda.wire.channel import ChannelClosed, accept
from sppda.wire.datagrams import SMALLEST_DATAGRAM
from sppda.wire.messages import Hello, HelperAt, Message, ProtocolError, Refused, Welcome
from sppda.wire.packing import pack_cells
from sppda_server.delivery.multicast import Multicaster, MulticastSettings
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.runner import Delivery
from sppda_server.delivery.traffic import Traffic
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.folder import Library
from sppda_server.library.index import Index
from sppda_server.placement.filling import Placement

log = logging.getLogger("sppda")

DEFAULT_WINDOW = 0.1
_SILENCE_SECONDS = 15


@dataclass(frozen=True)
class ServerSettings:
    array: SPPDA
    library: Path
    state: Path
    window: float = DEFAULT_WINDOW
    coded: bool = True
    multicast: MulticastSettings | None = None
    helper_names: Sequence[str] = ()
    user_names: Sequence[str] = ()
    demo_button: bool = False


class Hub:
    def __init__(self, settings: ServerSettings, library: Library) -> None:
        self.settings = settings
        self.layout = layout = Layout(settings.array)
        self.traffic = Traffic()
        self.session = secrets.token_bytes(8)
        self.catalogue = Catalogue(library, Index(settings.state, layout.stripe_size), layout)
        self.multicaster: Multicaster | None = None
        if settings.multicast:
            self.multicaster = Multicaster(settings.multicast, self.session, self.traffic)
        self.nodes = Nodes(
            layout, settings.helper_names, settings.user_names, bool(self.multicaster)
        )
        self.delivery = Delivery(
            layout,
            self.catalogue,
            self.nodes,
            self.traffic,
            self.multicaster,
            window=settings.window,
            coded=settings.coded,
        )
        self._cells = pack_cells(settings.array)
        self.catalogue.on_change = self._library_changed
        if self.multicaster:
            self.multicaster.on_room = self.delivery.wake

    async def connect(self, request: web.Request) -> web.StreamResponse:
        async with await accept(request) as channel:
            who = f"a node at {request.remote}"
            try:
                hello, _ = await channel.receive(_SILENCE_SECONDS)
                if not isinstance(hello, Hello):
                    raise ProtocolError("the first message is not a hello")
                number = self.nodes.admit(hello)
                if isinstance(number, Refused):
                    log.warning("refused %s: %s", who, number.reason)
                    channel.send(number)
                    await channel.flushed()
                else:
                    who = f"{hello.role} {number}"
                    log.info("%s connected from %s", who, request.remote)
                    await self._attend(Node(hello, number, channel, _reachable(hello, request)))
            except ProtocolError as error:
                log.warning("closed the connection of %s: %s", who, error)
            except ChannelClosed as error:
                log.debug("lost %s: %s", who, error)
        return channel.response

    async def _attend(self, node: Node) -> None:
        role, jobs = node.hello.role, []
        node.channel.on_write = self._count
        node.channel.on_idle = self.delivery.wake
        if role != "relay":
            rows_of = self.layout.private_rows if role == "user" else self.layout.helper_rows
            node.placement = Placement(
                node.channel, rows_of(node.number), self.layout, self.catalogue
            )
            jobs.append(node.placement.run())
        self._enter(node)
        try:
            async with alongside(*jobs):
                while True:
                    message, _ = await node.channel.receive(_SILENCE_SECONDS)
                    node.heard_at = time.monotonic()
                    self._handle(node, message)
        finally:
            self._leave(node)

    def _enter(self, node: Node) -> None:
        array, role = self.layout.array, node.hello.role
        if earlier := self.nodes.of_role(role).get(node.number):
            earlier.channel.cut()
            self._leave(earlier)
        self.nodes.of_role(role)[node.number] = node
        group = self.multicaster.group if self.multicaster and role == "user" else None
        shape = (list(array.profile), array.subfiles, array.helper_rows)
        node.channel.send(Welcome(node.number, self.session, *shape, group), self._cells)
        if role == "user":
            self.delivery.scheduler.join(node.number)
            if helper := self.nodes.helpers.get(array.helper_of(node.number)):
                node.channel.send(HelperAt(helper.url))
        elif role == "helper":
            for user in self.nodes.users.keys() & array.users_of(node.number):
                self.nodes.users[user].channel.send(HelperAt(node.url))

    def _leave(self, node: Node) -> None:
        peers = self.nodes.of_role(node.hello.role)
        if peers.get(node.number) is not node:
            return
        del peers[node.number]
        log.info("%s %d left", node.hello.role, node.number)
        if node.hello.role == "user":
            self.delivery.scheduler.leave(node.number)
            if self.multicaster:
                self.multicaster.forget(node.number)
        elif node.hello.role == "relay":
            for user in self.nodes.users.values():
                if user.route.relay == node.hello.instance:
                    user.routed_at = time.monotonic()
        self.delivery.wake()

    def _handle(self, node: Node, message: Message) -> None:
        is_user = node.hello.role == "user"
        match message:
            case wire.Beat():
                node.beat = message
            case wire.Holding() | wire.Stored() | wire.Lost() if node.placement:
                node.placement.handle(message)
            case wire.Demand() if is_user and self.layout.array.packets:
                self.delivery.demand(node, message)
            case wire.Route() if is_user:
                self._reroute(node, message)
            case wire.Probe() if is_user and self.multicaster:
                self.multicaster.probe()
            case wire.Lacking() if is_user and self.multicaster:
                self.multicaster.lacking(node.number, message)
            case _:
                raise ProtocolError(f"an unexpected {type(message).__name__} message")

    def _reroute(self, user: Node, route: wire.Route) -> None:
        largest = self.multicaster.group.datagram if self.multicaster else 0
        if route.datagram and (
            route.datagram % 8 or not min(SMALLEST_DATAGRAM, largest) <= route.datagram <= largest
        ):
            raise ProtocolError("a route names an impossible datagram size")
        if user.route.relay or user.route.datagram:
            user.routed_at = time.monotonic()
        if route.problem and route.problem != user.route.problem:
            log.warning("user %d falls back to WebSocket: %r", user.number, route.problem)
        user.route = route
        if self.multicaster and not route.datagram:
            self.multicaster.forget(user.number)
        self.delivery.wake()

    def _count(self, message: Message, size: int) -> None:
        if isinstance(message, Welcome | wire.Place | wire.Drop):
            self.traffic.placement += size
        else:
            link = {wire.Round: "relay", wire.Share: "direct"}.get(type(message), "control")
            self.traffic.links[link] += size

    def _library_changed(self, added: list[bytes], removed: list[bytes]) -> None:
        for node in (*self.nodes.helpers.values(), *self.nodes.users.values()):
            if node.placement:
                node.placement.library_changed(added, removed)


def _reachable(hello: Hello, request: web.Request) -> str:
    """A node that listens on every address is reached at the one that it dialled from."""
    if not hello.url and hello.role != "helper":
        return ""
    try:
        url = urlsplit(parse_url(hello.url))
    except InputError:
        raise ProtocolError("the hello has no valid URL") from None
    if is_wildcard(url.hostname or "") and request.remote and url.port:
        url = url._replace(netloc=str(Address(request.remote, url.port)))
    return url.geturl()
