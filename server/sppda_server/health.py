"""What keeps the network from being ready, and which of its paths cost more than they should."""

import time
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urlsplit

from sppda.coding.plain import Peer
from sppda.wire.advertising import is_other_family
from sppda.wire.datagrams import HAS_PARITY
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.paths import path_of, searching_until
from sppda_server.delivery.runner import time_of_day
from sppda_server.hub import Hub

READING_LIBRARY = "the library is being read"
AWAITS_HOURS = "waits for the placement hours"
_NO_PARITY = "Without raptorq, each loss costs a whole stripe; install sppda's extra `parity`."


class Degraded(NamedTuple):
    node: str
    path: str
    """From the node to its helper, its relay, multicast, or its own cache."""
    cause: str


def waiting_for(hub: Hub) -> list[str]:
    """A helper without users is not needed."""
    array, waiting, hours = hub.layout.array, [], hub.settings.placement_hours
    if hub.reload.busy:
        waiting.append("the network file is being taken up")
    if not hub.catalogue.scanned.is_set():
        waiting.append(READING_LIBRARY)
    elif hub.steward and hub.steward.reviews.is_stale:
        waiting.append("the tiers are being planned")
    paused = hours.until_open(time_of_day())
    placing = f"{AWAITS_HOURS} {hours}" if paused else "is being placed"
    needed = [Peer("helper", n) for n, users in enumerate(array.profile, 1) if users]
    for peer in needed + [Peer("user", n) for n in range(1, array.users + 1)]:
        who = f"{peer.role} {peer.number}"
        if (node := hub.nodes.of_role(peer.role).get(peer.number)) is None:
            waiting.append(f"{who} is not connected")
        elif not hub.ledger.is_placed(peer):
            account = hub.ledger.accounts[peer]
            waiting.append(
                f"{who} {account.problem or (placing if account.lacking else 'is being placed')}"
            )
        elif time.monotonic() < searching_until(hub.nodes, node):
            waiting.append(f"{who} is looking for its relay or multicast group")
        elif node.hello.checks and (helper := _helper_of(hub, node)):
            if node.check is None or node.check.url != helper.url:
                waiting.append(f"{who} is checking its helper")
            elif node.check.problem:
                problem = _helper_problem(hub, node)
                waiting.append(f"{who} {problem[0].lower()}{problem[1:].removesuffix('.')}")
    return waiting


def degraded(hub: Hub) -> list[Degraded]:
    nodes = sorted(hub.nodes.caching(), key=lambda node: node.peer)
    own = (
        [Degraded("server", "multicast", _NO_PARITY)] if hub.multicaster and not HAS_PARITY else []
    )
    return own + [one for node in nodes for one in _paths_of(hub, node)]


def _paths_of(hub: Hub, node: Node) -> Iterator[Degraded]:
    who, nodes, now = f"{node.hello.role} {node.number}", hub.nodes, time.monotonic()
    if problem := hub.ledger.accounts[node.peer].problem:
        yield Degraded(who, "cache", problem)
    by_relay = node.hello.relayed or not nodes.multicast or (node.advice and node.advice.relay)
    path, shared = path_of(nodes, node), "relay" if by_relay else "multicast"
    if path == "fallback" and (node.route.problem or now >= searching_until(nodes, node)):
        unfound = "It has found no relay." if by_relay else "It has heard no multicast."
        yield Degraded(who, shared, node.route.problem or unfound)
    elif path in ("relay", "multicast") and now < node.shunned_until:
        yield Degraded(who, path, "It kept losing plain rounds, and gets its own for now.")
    if problem := _helper_problem(hub, node):
        yield Degraded(who, "helper", problem)


def _needs_helper(hub: Hub, node: Node) -> bool:
    if node.hello.role != "user":
        return False
    array, sizing = hub.layout.array, hub.settings.sizing
    helper = array.helper_of(node.number)
    return bool(sizing.capacity(helper, array.profile) if sizing else array.helper_cache(helper))


def _helper_of(hub: Hub, node: Node) -> Node | None:
    if not _needs_helper(hub, node):
        return None
    return hub.nodes.helpers.get(hub.layout.array.helper_of(node.number))


def _helper_problem(hub: Hub, node: Node) -> str:
    if not _needs_helper(hub, node):
        return ""
    number = hub.layout.array.helper_of(node.number)
    if (helper := _helper_of(hub, node)) is None:
        return f"Helper {number} is not connected."
    if not (node.check and node.check.problem and node.check.url == helper.url):
        return f"Helper {number} is silent." if helper.frozen else ""
    if is_other_family(helper.hello.url, urlsplit(helper.url).hostname or ""):
        return (
            f"{node.check.problem} Helper {number} listens on one of IPv4 and IPv6, and reaches "
            "the server by the other; give it --advertise."
        )
    return node.check.problem
