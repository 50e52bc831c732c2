"""Which path reaches each node, and which relay a helper should follow."""

import time
from typing import Literal

from sppda.wire.messages import RelayAt
from sppda_server.delivery.lanes import Path
from sppda_server.delivery.nodes import Node, Nodes

_SEARCH_SECONDS, _SEARCH_ROUND_TRIPS = 5, 6
"""How long a node's relay or multicast is waited for, before the fallback is accepted."""

PathName = Literal["relay", "multicast", "direct", "fallback"]
"""Fallback is direct delivery to a node that should share a link."""


def path_of(nodes: Nodes, node: Node) -> PathName:
    if nodes.relay_of(node):
        return "relay"
    if nodes.multicast and node.route.datagram:
        return "multicast"
    return "fallback" if _should_share(nodes, node) else "direct"


def plain_path_of(nodes: Nodes, node: Node) -> Path:
    if not node.hello.plain:
        return Path("old", node.peer)
    if time.monotonic() >= node.shunned_until:
        if (relay := nodes.relay_of(node)) and relay.hello.plain:
            return Path("relay", relay.hello.instance)
        if path_of(nodes, node) == "multicast":
            return Path("multicast")
    return Path("own", node.peer)


def searching_until(nodes: Nodes, node: Node) -> float:
    seconds = _SEARCH_SECONDS + _SEARCH_ROUND_TRIPS * node.timing.round_trip
    return node.routed_at + seconds if path_of(nodes, node) == "fallback" else 0


def advise_helpers(nodes: Nodes) -> None:
    """Tell each helper that was given no path of a change in the one that it should take."""
    for helper in nodes.helpers.values():
        if _takes_advice(helper):
            advice, given = _advice(nodes, helper), helper.advice
            attached = bool(advice.relay) and helper.route.relay == advice.relay
            if advice != given and not attached:
                helper.advice, helper.routed_at = advice, time.monotonic()
                helper.channel.send(advice)


def _takes_advice(helper: Node) -> bool:
    return helper.hello.plain and not (helper.hello.relayed or helper.hello.unshared)


def _should_share(nodes: Nodes, node: Node) -> bool:
    if node.hello.role == "user" or node.hello.relayed:
        return node.hello.relayed or nodes.multicast
    if not _takes_advice(node):
        return False
    looking = any(user.hello.relayed and not nodes.relay_of(user) for user in nodes.users_of(node))
    return nodes.multicast or looking or bool(node.advice and node.advice.relay)


def _advice(nodes: Nodes, helper: Node) -> RelayAt:
    """The relay of the helper's users. Until they have one, the only relay that there is.

    The address that a user was given comes first: it is the one meant for that side of the link.
    """
    users, present = nodes.users_of(helper), nodes.relay_of(helper)
    for user in sorted(users, key=lambda user: (nodes.relay_of(user) is not present, user.number)):
        if (relay := nodes.relay_of(user)) and relay.hello.plain:
            urls = dict.fromkeys(filter(None, [user.route.url, relay.url]))
            return RelayAt(relay.hello.instance, list(urls))
    relays = [present] if present else [one for one in nodes.relays.values() if one.hello.plain]
    wanted = any(user.hello.relayed for user in users) if users else present or not nodes.multicast
    if wanted and len(relays) == 1:
        return RelayAt(relays[0].hello.instance, [relays[0].url])
    return RelayAt(b"", [])
