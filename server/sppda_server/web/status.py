"""The server's state as JSON and as metrics. The JSON's keys are a lasting interface.

In `tiers`, a stripe counts once: as coded if it is, and else as hot if any cache has it whole. Hot
bytes are `in_helpers` if some helper has them, and else `in_users`. With shares of the library all
is coded, and the sizes, `active_users` and `popularity` are null. A node's `cache_bytes`,
`hot_bytes` and `pinned_bytes` leave out the headers of packed entries.
"""

import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

from sppda.arrays.bounds.rates import uncoded_rate
from sppda.arrays.formats.writing import parameters
from sppda.coding.plain import Peer
from sppda.daemon.web import Metric
from sppda.version import __version__
from sppda.wire.messages import PROTOCOL_VERSION
from sppda.wire.names import shown
from sppda_server.caching.demand import active_users
from sppda_server.caching.hours import ALL_DAY
from sppda_server.delivery.core import Core
from sppda_server.delivery.nodes import Node
from sppda_server.web import health, savings
from sppda_server.web.health import Server

_METRICS = [
    ("ready", "ready", "Whether all nodes are placed and reach their helpers."),
    ("library_files", "files", "Files in the library."),
    ("library_bytes", "library_bytes", "The size of the library."),
    ("rounds_total", "rounds", "Rounds sent."),
    ("payload_bytes_total", "payload_bytes", "Coded packets, counted once."),
    ("uncoded_bytes_total", "uncoded_bytes", "What the rounds would take uncoded."),
    ("repair_bytes_total", "repair_bytes", "The part of the link's bytes that is due to faults."),
    ("placement_bytes_total", "placement_bytes", "Bytes written to fill caches."),
    ("placement_progress", "placement.progress", "The share of the caches that is filled."),
    ("placement_bytes_left", "placement.bytes_left", "Bytes that placement has yet to send."),
    ("cold_bytes_total", "cold_bytes", "Stripes sent whole, as no cache held them."),
    ("no_cache_bytes_total", "no_cache_bytes", "Bytes that users served to readers."),
    ("saved_bytes", "saved_bytes", "Those, less link and placement bytes."),
    ("predicted_bytes_total", "predicted_bytes", "Bytes of files that rode in empty seats."),
    ("predicted_read_share", "predicted_read_share", "The share of those that was read."),
    ("first_byte_seconds", "first_byte_seconds", "Recent readers' median time to the first byte."),
    ("gain", "gain", "The last half minute's rounds uncoded, over their size."),
    ("active_users", "tiers.active_users", "Users taken to download at once."),
    ("rate", "rate", "S/F of the array."),
    ("fresh_rate", "fresh_plan.rate", "S/F after --replan."),
    ("replan_bytes", "fresh_plan.placement_bytes", "What --replan would place."),
]
"""Each with its key in the status. Where that is null, the metric is left out."""


def status(server: Server) -> dict[str, Any]:
    core, catalogue, traffic = (
        server.driver.core,
        server.driver.catalogue,
        server.driver.link.traffic,
    )
    array, nodes, snapshot = core.layout.array, core.nodes, catalogue.snapshot
    degraded = health.degraded(core)
    causes = {one.node: one.cause for one in reversed(degraded)}  # the first of each node
    empty = core.policy.start.seating.empty_seats()
    pins = core.policy.sizing.pins if core.policy.sizing else ()
    helpers = [
        _cache_node(core, Peer("helper", number), causes)
        | {"users": list(array.users_of(number)), "empty_seats": seats}
        | {"pinned_bytes": sum(core.policy.pinned[number - 1].stripes.values())}
        | {"pins": [shown(one) for one in pins[number - 1]] if number <= len(pins) else []}
        for number, seats in enumerate(empty, 1)
    ]
    users = [
        _cache_node(core, Peer("user", number), causes)
        | {"helper": array.helper_of(number)}
        | {"downloads": _downloads(nodes.users.get(number))}
        for number in range(1, array.users + 1)
    ]
    waiting_for = health.waiting_for(server)
    waits = [user.beat.first_byte / 1e6 for user in nodes.users.values() if user.beat.first_byte]
    return {
        "ready": not waiting_for,
        "waiting_for": waiting_for,
        "degraded": [one._asdict() for one in degraded],
        "protocol": PROTOCOL_VERSION,
        "version": __version__,
        **parameters(array),
        "uncoded_rate": float(uncoded_rate(array)),
        "fresh_plan": _fresh_plan(core),
        "reload_problem": server.reload_problem,
        "profile": list(array.profile),
        "stripe_bytes": core.layout.stripe_size,
        "files": len(snapshot.files),
        "library_bytes": snapshot.size,
        "skipped": {shown(name): why for name, why in list(catalogue.skipped.items())[:100]},
        "rounds": traffic.rounds,
        "round_log": server.round_log.counts if server.round_log else None,
        "payload_bytes": traffic.payload,
        "theoretical_bytes": traffic.theoretical,
        "uncoded_bytes": traffic.uncoded,
        "link_bytes": traffic.links.total(),
        "repair_bytes": traffic.repair,
        "placement_bytes": traffic.placement,
        "cold_bytes": traffic.cold,
        "no_cache_bytes": traffic.served,
        "saved_bytes": traffic.saved,
        "savings": savings.summary(server),
        "predicted_bytes": traffic.rode,
        "predicted_read_share": traffic.read / traffic.rode if traffic.rode else None,
        "first_byte_seconds": statistics.median(waits) if waits else None,
        "gain": traffic.gain,
        "tiers": _tiers(core),
        "placement": _placement(core),
        "links": dict(traffic.links),
        "helpers": helpers,
        "users": users,
        "relays": [_node(number, relay) for number, relay in sorted(nodes.relays.items())],
    }


def metrics(server: Server) -> Iterator[Metric]:
    found, nodes = status(server), server.driver.core.nodes
    for name, path, text in _METRICS:
        outer, _, key = path.rpartition(".")
        if (value := (found[outer] or {} if outer else found).get(key)) is not None:
            yield Metric(name, text, value)
    # A node without a name has no `name` label.
    degraded = {tuple(filter(None, one.values())): 1 for one in found["degraded"]}
    yield Metric("degraded_paths", "Paths that cost more than they should.", len(degraded))
    yield Metric("degraded", "1 for each of those.", degraded, "node path cause name")
    connected = {role: len(nodes.of_role(role)) for role in ("user", "helper", "relay")}
    yield Metric("nodes", "Connected nodes.", connected, "role")
    yield Metric("link_bytes_total", "All bytes written for delivery.", found["links"], "link")
    left = math.nan if (seconds := found["placement"]["seconds_left"]) is None else seconds
    yield Metric("placement_seconds_left", "Time until placement is done; NaN if unknown.", left)
    for unit in ("bytes", "stripes"):
        sizes = {tier: found["tiers"][tier][unit] for tier in ("hot", "coded", "cold")}
        yield Metric(f"tier_{unit}", f"The library's {unit} in each tier.", sizes, "tier")
    yield from savings.metrics(server)
    refused = bool(server.reload_problem)
    yield Metric("reload_refused", "Whether the last SIGHUP was refused.", refused)
    if multicast := server.driver.multicast:
        yield Metric("multicast_bitrate", "The pacing rate.", multicast.sender.bits)


def _fresh_plan(core: Core) -> dict[str, Any] | None:
    """With tiers, the server changes its array by itself when that pays."""
    if (fresh := core.policy.start.fresh) is None:
        return None
    return {
        "F": fresh.array.subfiles,
        "S": fresh.array.packets,
        "rate": float(fresh.array.rate),
        "placement_bytes": math.ceil(fresh.moved * core.policy.snapshot.placed_bytes),
    }


def _tiers(core: Core) -> dict[str, Any]:
    policy, sizing = core.policy, core.policy.sizing
    given = policy.admission.weights if core.reviews.last else policy.is_weighted
    learned = active_users(policy.overlap.concurrency(), core.layout.array.users)
    return policy.tier_sizes() | {
        "helper_size": sizing and sizing.helper,
        "private_size": sizing and sizing.private,
        "active_users": sizing and (sizing.active or round(learned, 1)),
        "popularity": sizing and ("given" if given else "learned"),
        "planning": core.reviews.is_due or bool(sizing and policy.frozen),
    }


def _node(number: int, node: Node | None) -> dict[str, Any]:
    return {
        "id": number,
        "connected": node is not None,
        "silent": node is not None and node.is_silent(time.monotonic()),
        "url": node.url if node else "",
        "version": node.hello.version or None if node else None,
        "served_bytes": node.beat.served if node else 0,
    }


def _cache_node(core: Core, peer: Peer, causes: dict[str, str]) -> dict[str, Any]:
    node, ledger = core.nodes.of_role(peer.role).get(peer.number), core.ledger
    return _node(peer.number, node) | {
        "name": core.nodes.names[peer.role][peer.number - 1],
        "placed": ledger.is_placed(peer),
        "cache_bytes": ledger.cache_bytes(peer),
        "full_cache_bytes": core.policy.full_bytes(peer),
        "hot_bytes": core.policy.hot_bytes(peer),
        "needed": core.policy.needs(peer),
        "problem": causes.get(f"{peer.role} {peer.number}", node.route.problem) if node else "",
        "path": core.nodes.path_name(node) if node else None,
        "relay": node.relay.number if node and node.relay else None,
    }


def _downloads(user: Node | None) -> list[dict[str, Any]]:
    return [
        {"name": shown(download.name), "done": download.done, "size": download.size}
        for download in (user.beat.downloads if user else [])
    ]


def _placement(core: Core) -> dict[str, Any]:
    """Of the nodes that are connected."""
    ledger, hours, now = core.ledger, core.settings.placement_hours, health.time_of_day()
    counted = {peer: one for peer, one in ledger.accounts.items() if one.inventory is None}
    total = sum(map(core.policy.full_bytes, counted))
    left, rate = core.scheduler.placer.bytes_left(), core.scheduler.placer.rate
    able = [node for node in core.nodes.caching() if not node.is_silent(time.monotonic())]
    lacking = [node.peer for node in able if ledger.accounts[node.peer].lacking]
    if not left:
        state = "done" if counted and len(counted) == len(ledger.accounts) else "waiting"
    elif hours.until_open(now):
        state = "paused"
    elif all(ledger.accounts[peer].problem or ledger.is_placed(peer) for peer in lacking):
        state, rate = "stalled", None
    else:
        state = "waiting" if core.scheduler.placer.mustering.issuperset(lacking) else "placing"
    seconds = round(hours.until_done(now, left / rate), 1) if left and rate else None
    return {
        "state": state,
        "progress": sum(map(ledger.cache_bytes, counted)) / total
        if total
        else float(bool(counted)),
        "bytes_left": left,
        "seconds_left": 0 if state == "done" else seconds,
        "hours": None if hours == ALL_DAY else str(hours),
    }
