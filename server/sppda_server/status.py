"""The server's state as JSON and as metrics. The JSON's keys are a lasting interface."""

import time
from typing import Any

from sppda.arrays.bounds import uncoded_rate
from sppda.daemon.web import Metric
from sppda.wire.messages import PROTOCOL_VERSION
from sppda.wire.names import shown
from sppda_server.delivery.nodes import Node
from sppda_server.hub import Hub

READING_LIBRARY = "the library is being read"
_ROUTE_GRACE_SECONDS = 5
"""How long readiness waits for a user's relay or multicast before it accepts the fallback."""


def status(hub: Hub) -> dict[str, Any]:
    array, nodes, traffic = hub.layout.array, hub.nodes, hub.traffic
    snapshot = hub.catalogue.snapshot
    helpers = [
        _cache_node(hub, "helper", number, array.helper_rows if users else 0)
        | {"users": list(array.users_of(number))}
        for number, users in enumerate(array.profile, 1)
    ]
    users = [
        _cache_node(hub, "user", number, array.stars - array.helper_rows)
        | {"helper": array.helper_of(number)}
        | _delivery(hub, nodes.users.get(number))
        for number in range(1, array.users + 1)
    ]
    waiting_for = _waiting_for(hub)
    return {
        "ready": not waiting_for,
        "waiting_for": waiting_for,
        "protocol": PROTOCOL_VERSION,
        "K": array.users,
        "F": array.subfiles,
        "Z": array.stars,
        "Zh": array.helper_rows,
        "S": array.packets,
        "rate": float(array.rate),
        "uncoded_rate": float(uncoded_rate(array)),
        "profile": list(array.profile),
        "stripe_bytes": hub.layout.stripe_size,
        "files": len(snapshot.files),
        "library_bytes": snapshot.size,
        "skipped": {shown(name): why for name, why in list(hub.catalogue.skipped.items())[:100]},
        "rounds": traffic.rounds,
        "payload_bytes": traffic.payload,
        "theoretical_bytes": traffic.theoretical,
        "uncoded_bytes": traffic.uncoded,
        "link_bytes": traffic.links.total(),
        "repair_bytes": traffic.repair,
        "placement_bytes": traffic.placement,
        "links": dict(traffic.links),
        "helpers": helpers,
        "users": users,
        "relays": [_node(number, relay) for number, relay in sorted(nodes.relays.items())],
    }


def metrics(hub: Hub) -> list[Metric]:
    traffic, snapshot = hub.traffic, hub.catalogue.snapshot
    connected = {role: len(hub.nodes.of_role(role)) for role in ("user", "helper", "relay")}
    found = [
        Metric("ready", "Whether every node is connected and placed.", not _waiting_for(hub)),
        Metric("nodes", "Connected nodes.", connected, "role"),
        Metric("library_files", "Files in the library.", len(snapshot.files)),
        Metric("library_bytes", "The size of the library.", snapshot.size),
        Metric("rounds_total", "Rounds sent.", traffic.rounds),
        Metric("payload_bytes_total", "Coded packets, counted once.", traffic.payload),
        Metric("uncoded_bytes_total", "What the rounds would take uncoded.", traffic.uncoded),
        Metric("link_bytes_total", "All bytes written for delivery.", traffic.links, "link"),
        Metric("repair_bytes_total", "The part of those bytes due to faults.", traffic.repair),
        Metric("placement_bytes_total", "Bytes written to fill caches.", traffic.placement),
    ]
    if hub.multicaster:
        found.append(Metric("multicast_bitrate", "The pacing rate.", hub.multicaster.pacer.bits))
    return found


def _node(number: int, node: Node | None) -> dict[str, Any]:
    return {
        "id": number,
        "connected": node is not None,
        "silent": node is not None and node.silent,
        "url": node.url if node else "",
        "served_bytes": node.beat.served if node else 0,
    }


def _cache_node(hub: Hub, role: str, number: int, rows: int) -> dict[str, Any]:
    node = hub.nodes.of_role(role).get(number)
    placement = node.placement if node else None
    return _node(number, node) | {
        "name": hub.nodes.names[role][number - 1],
        "placed": placement is not None and placement.done,
        "cache_bytes": placement.cache_bytes() if placement else 0,
        "full_cache_bytes": rows * hub.catalogue.snapshot.row_bytes,
        "problem": (placement.problem or node.route.problem) if node and placement else "",
    }


def _delivery(hub: Hub, user: Node | None) -> dict[str, Any]:
    relay = hub.nodes.relay_of(user) if user else None
    return {
        "path": hub.nodes.path_of(user) if user else None,
        "relay": relay.number if relay else None,
        "downloads": [
            {"name": shown(download.name), "done": download.done, "size": download.size}
            for download in (user.beat.downloads if user else [])
        ],
    }


def _waiting_for(hub: Hub) -> list[str]:
    """What keeps the network from being ready. A helper without users is not needed."""
    array, waiting = hub.layout.array, []
    if not hub.catalogue.scanned.is_set():
        waiting.append(READING_LIBRARY)
    needed = [("helper", n) for n, users in enumerate(array.profile, 1) if users]
    for role, number in needed + [("user", n) for n in range(1, array.users + 1)]:
        node = hub.nodes.of_role(role).get(number)
        if node is None or node.placement is None:
            waiting.append(f"{role} {number} is not connected")
        elif not node.placement.done:
            problem = node.placement.problem
            waiting.append(f"{role} {number} {problem or 'is being placed'}")
        elif (
            role == "user"
            and hub.nodes.path_of(node) == "fallback"
            and time.monotonic() - node.routed_at < _ROUTE_GRACE_SECONDS
        ):
            waiting.append(f"user {number} is looking for its relay or multicast group")
    return waiting
