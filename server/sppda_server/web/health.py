"""What keeps the network from being ready, and which of its paths cost more than they should."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol
from urllib.parse import urlsplit

from sppda.coding.plain import Peer
from sppda.wire.advertising import is_other_family
from sppda.wire.datagrams import HAS_PARITY
from sppda_server.delivery.core import Action, Core
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.sites import Sites
from sppda_server.delivery.transport.link import Link
from sppda_server.delivery.transport.multicast import MulticastPath
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.lookups import Lookups
from sppda_server.library.stripes import StripeReader
from sppda_server.round_log import RoundLog
from sppda_server.savings.service import Savings

READING_LIBRARY = "the library is being read"
AWAITS_HOURS = "waits for the placement hours"
_NO_PARITY = "Without raptorq, each loss costs a whole stripe; install sppda's extra `parity`."


class Running(Protocol):
    """The parts of the server that change with its state."""

    core: Core
    catalogue: Catalogue
    lookups: Lookups
    stripes: StripeReader
    link: Link
    multicast: MulticastPath | None
    session: bytes
    sites: Sites

    def perform(self, actions: Iterable[Action]) -> None: ...


class Server(Protocol):
    savings: Savings
    round_log: RoundLog | None
    is_reloading: bool
    reload_problem: str
    """Why the last SIGHUP was refused."""

    @property
    def driver(self) -> Running: ...


class Degraded(NamedTuple):
    node: str
    """The role and the number, which programs match on."""
    path: str
    """From the node to its helper, its relay, multicast, or its own cache."""
    cause: str
    name: str = ""
    """The node's in the network file."""


def time_of_day() -> float:
    now = time.localtime()
    return 3600 * now.tm_hour + 60 * now.tm_min + now.tm_sec


def waiting_for(server: Server) -> list[str]:
    core, waiting = server.driver.core, []
    if server.is_reloading:
        waiting.append("the network file is being taken up")
    if not server.driver.catalogue.scanned.is_set():
        waiting.append(READING_LIBRARY)
    elif core.reviews.is_stale:
        waiting.append("the tiers are being planned")
    for peer in filter(core.policy.needs, core.policy.rows):
        if reason := _not_ready(core, peer):
            waiting.append(f"{core.nodes.label(*peer)} {reason}")
    return waiting


def degraded(core: Core) -> list[Degraded]:
    nodes = sorted(core.nodes.caching(), key=lambda node: node.peer)
    own = [Degraded("server", "multicast", _NO_PARITY)] * bool(
        core.nodes.multicast and not HAS_PARITY
    )
    return own + [
        Degraded(f"{role} {number}", path, cause, core.nodes.names[role][number - 1])
        for node in nodes
        for role, number in [node.peer]
        for path, cause in _paths_of(core, node)
    ]


def _not_ready(core: Core, peer: Peer) -> str:
    """Placement comes last: it may pause for hours, and must hide no other cause."""
    if (node := core.nodes.of_role(peer.role).get(peer.number)) is None:
        return "is not connected"
    account, hours = core.ledger.accounts[peer], core.settings.placement_hours
    if account.problem and not core.ledger.is_placed(peer):
        return account.problem
    if time.monotonic() < node.searching_until:
        return "is looking for its relay or multicast group"
    if helper := _helper_of(core, node):
        if node.check is None or node.check.url != helper.url:
            return "is checking its helper"
        if node.check.problem:
            problem = _helper_problem(core, node)
            return problem[0].lower() + problem[1:].removesuffix(".")
    if core.ledger.is_placed(peer):
        return "" if core.manifests.is_sent(peer) else "is being told its files' names"
    paused = account.lacking and hours.until_open(time_of_day())
    return f"{AWAITS_HOURS} {hours}" if paused else "is being placed"


def _paths_of(core: Core, node: Node) -> Iterator[tuple[str, str]]:
    """Those that are degraded, each with its cause."""
    nodes, now = core.nodes, time.monotonic()
    if problem := core.ledger.accounts[node.peer].problem:
        yield "cache", f"{problem}; it works at the size that it has"
    if node.hello.role == "helper" and (problem := core.policy.pinned[node.number - 1].problem):
        yield "pins", problem
    by_relay = node.hello.relayed or not nodes.multicast or (node.advice and node.advice.relay)
    path, shared = nodes.path_name(node), "relay" if by_relay else "multicast"
    if path == "fallback" and (node.route.problem or now >= node.searching_until):
        unfound = "It has found no relay." if by_relay else "It has heard no multicast."
        yield shared, node.route.problem or unfound
    elif path in ("relay", "multicast") and now < node.isolated_until:
        yield path, "It kept losing plain rounds, and gets its own for now."
    if problem := _helper_problem(core, node):
        yield "helper", problem


def _needed_helper(core: Core, node: Node) -> int:
    """The number of a user's helper, or 0 if that holds nothing."""
    if node.hello.role != "user":
        return 0
    helper = core.nodes.helper_of[node.number]
    return helper.number if core.policy.needs(helper) else 0


def _helper_of(core: Core, node: Node) -> Node | None:
    return core.nodes.helpers.get(_needed_helper(core, node))


def _helper_problem(core: Core, node: Node) -> str:
    if not (number := _needed_helper(core, node)):
        return ""
    name = core.nodes.names["helper"][number - 1] or number
    if (helper := _helper_of(core, node)) is None:
        return f"Helper {name} is not connected."
    if not (node.check and node.check.problem and node.check.url == helper.url):
        return f"Helper {name} is silent." if helper.is_frozen(time.monotonic()) else ""
    if is_other_family(helper.hello.url, urlsplit(helper.url).hostname or ""):
        return (
            f"{node.check.problem} Helper {name} listens on one of IPv4 and IPv6, and reaches "
            "the server by the other; give it --advertise."
        )
    return node.check.problem
