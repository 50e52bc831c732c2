"""The server's state as JSON and as metrics. The JSON's keys are a lasting interface."""

import math
from typing import Any

from sppda.arrays.bounds.rates import uncoded_rate
from sppda.arrays.formats.writing import parameters
from sppda.coding.plain import Peer
from sppda.daemon.web import Metric
from sppda.version import __version__
from sppda.wire.messages import PROTOCOL_VERSION
from sppda.wire.names import shown
from sppda_server import health
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.paths import path_of
from sppda_server.delivery.runner import time_of_day
from sppda_server.hub import Hub
from sppda_server.placement.hours import ALL_DAY
from sppda_server.tiers.crowd import active_users
from sppda_server.tiers.tally import tally, tally_shares

_TIERS = ("hot", "coded", "cold")


def status(hub: Hub) -> dict[str, Any]:
    array, nodes, traffic = hub.layout.array, hub.nodes, hub.traffic
    snapshot = hub.catalogue.snapshot
    degraded = health.degraded(hub)
    causes = {one.node: one.cause for one in reversed(degraded)}  # the first of each node
    empty = hub.usher.seating.empty_seats() if hub.usher else [0] * len(array.profile)
    helpers = [
        _cache_node(hub, Peer("helper", number), causes)
        | {"users": list(array.users_of(number)), "empty_seats": seats}
        for number, seats in enumerate(empty, 1)
    ]
    users = [
        _cache_node(hub, Peer("user", number), causes)
        | {"helper": array.helper_of(number)}
        | {"downloads": _downloads(nodes.users.get(number))}
        for number in range(1, array.users + 1)
    ]
    waiting_for = health.waiting_for(hub)
    return {
        "ready": not waiting_for,
        "waiting_for": waiting_for,
        "degraded": [one._asdict() for one in degraded],
        "protocol": PROTOCOL_VERSION,
        "version": __version__,
        **parameters(array),
        "uncoded_rate": float(uncoded_rate(array)),
        "fresh_plan": _fresh_plan(hub),
        "reload_problem": hub.reload.problem,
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
        "cold_bytes": traffic.cold,
        "no_cache_bytes": traffic.served,
        "saved_bytes": traffic.saved,
        "tiers": _tiers(hub),
        "placement": _placement(hub),
        "links": dict(traffic.links),
        "helpers": helpers,
        "users": users,
        "relays": [_node(number, relay) for number, relay in sorted(nodes.relays.items())],
    }


def metrics(hub: Hub) -> list[Metric]:
    traffic, snapshot = hub.traffic, hub.catalogue.snapshot
    connected = {role: len(hub.nodes.of_role(role)) for role in ("user", "helper", "relay")}
    placement, ready, degraded = _placement(hub), not health.waiting_for(hub), health.degraded(hub)
    seconds = math.nan if placement["seconds_left"] is None else placement["seconds_left"]
    found = [
        Metric("ready", "Whether all nodes are placed and reach their helpers.", ready),
        Metric("degraded_paths", "Paths that cost more than they should.", len(degraded)),
        Metric("degraded", "1 for each of those.", dict.fromkeys(degraded, 1), "node path cause"),
        Metric("nodes", "Connected nodes.", connected, "role"),
        Metric("library_files", "Files in the library.", len(snapshot.files)),
        Metric("library_bytes", "The size of the library.", snapshot.size),
        Metric("rounds_total", "Rounds sent.", traffic.rounds),
        Metric("payload_bytes_total", "Coded packets, counted once.", traffic.payload),
        Metric("uncoded_bytes_total", "What the rounds would take uncoded.", traffic.uncoded),
        Metric("link_bytes_total", "All bytes written for delivery.", traffic.links, "link"),
        Metric("repair_bytes_total", "The part of those bytes due to faults.", traffic.repair),
        Metric("placement_bytes_total", "Bytes written to fill caches.", traffic.placement),
        Metric(
            "placement_progress", "The share of the caches that is filled.", placement["progress"]
        ),
        Metric(
            "placement_bytes_left", "Bytes that placement has yet to send.", placement["bytes_left"]
        ),
        Metric("placement_seconds_left", "Time until it is done; NaN if unknown.", seconds),
    ]
    tiers = _tiers(hub)
    found += [
        Metric("cold_bytes_total", "Stripes sent whole, as no cache held them.", traffic.cold),
        Metric("no_cache_bytes_total", "Bytes that users served to readers.", traffic.served),
        Metric("saved_bytes", "Those, less link and placement bytes.", traffic.saved),
        *(
            Metric(
                f"tier_{unit}",
                f"The library's {unit} in each tier.",
                {tier: tiers[tier][unit] for tier in _TIERS},
                "tier",
            )
            for unit in ("bytes", "stripes")
        ),
    ]
    if tiers["active_users"] is not None:
        found.append(
            Metric("active_users", "Users taken to download at once.", tiers["active_users"])
        )
    found.append(Metric("rate", "S/F of the array.", float(hub.layout.array.rate)))
    found.append(
        Metric("reload_refused", "Whether the last SIGHUP was refused.", bool(hub.reload.problem))
    )
    if fresh := _fresh_plan(hub):
        found.append(Metric("fresh_rate", "S/F after --replan.", fresh["rate"]))
        found.append(Metric("replan_bytes", "What --replan would place.", fresh["placement_bytes"]))
    if hub.multicaster:
        found.append(Metric("multicast_bitrate", "The pacing rate.", hub.multicaster.link.bits))
    return found


def _fresh_plan(hub: Hub) -> dict[str, Any] | None:
    """With tiers, the server changes its array by itself when that pays."""
    if hub.usher is None:
        return None
    array, moved = (
        hub.usher.fresh.array,
        hub.usher.moved_share * hub.catalogue.snapshot.placed_bytes,
    )
    return {
        "F": array.subfiles,
        "S": array.packets,
        "rate": float(array.rate),
        "placement_bytes": math.ceil(moved),
    }


def _tiers(hub: Hub) -> dict[str, Any]:
    """Memory that is given as a share of the library makes one coded tier."""
    snapshot, steward = hub.catalogue.snapshot, hub.steward
    tiers = tally(steward.curator) if steward else tally_shares(snapshot)
    if steward is None:
        return (
            tiers
            | dict.fromkeys(["helper_size", "private_size", "active_users", "popularity"])
            | {"planning": False}
        )
    curator = steward.curator
    given = curator.weights if steward.reviews.last else curator.sizing.weights
    learned = active_users(curator.overlap.crowd(), hub.layout.array.users)
    return tiers | {
        "helper_size": curator.sizing.helper,
        "private_size": curator.sizing.private,
        "active_users": curator.sizing.active or round(learned, 1),
        "popularity": "given" if given else "learned",
        "planning": steward.reviews.is_due,
    }


def _node(number: int, node: Node | None) -> dict[str, Any]:
    return {
        "id": number,
        "connected": node is not None,
        "silent": node is not None and node.silent,
        "url": node.url if node else "",
        "version": node.hello.version or None if node else None,
        "served_bytes": node.beat.served if node else 0,
    }


def _cache_node(hub: Hub, peer: Peer, causes: dict[str, str]) -> dict[str, Any]:
    node, ledger = hub.nodes.of_role(peer.role).get(peer.number), hub.ledger
    relay = hub.nodes.relay_of(node) if node else None
    return _node(peer.number, node) | {
        "name": hub.nodes.names[peer.role][peer.number - 1],
        "placed": ledger.is_placed(peer),
        "cache_bytes": ledger.cache_bytes(peer),
        "full_cache_bytes": ledger.full_bytes(peer),
        "problem": causes.get(f"{peer.role} {peer.number}", node.route.problem) if node else "",
        "path": path_of(hub.nodes, node) if node else None,
        "relay": relay.number if relay else None,
    }


def _downloads(user: Node | None) -> list[dict[str, Any]]:
    return [
        {"name": shown(download.name), "done": download.done, "size": download.size}
        for download in (user.beat.downloads if user else [])
    ]


def _placement(hub: Hub) -> dict[str, Any]:
    """Of the nodes that are connected."""
    ledger, hours, now = hub.ledger, hub.settings.placement_hours, time_of_day()
    counted = {peer: one for peer, one in ledger.accounts.items() if one.inventory is None}
    total = sum(map(ledger.full_bytes, counted))
    left, rate = hub.delivery.progress.bytes_left(), hub.delivery.progress.rate()
    able = [node for node in hub.nodes.caching() if not node.silent]
    lacking = [node.peer for node in able if ledger.accounts[node.peer].lacking]
    if not left:
        state = "done" if counted and len(counted) == len(ledger.accounts) else "waiting"
    elif hours.until_open(now):
        state = "paused"
    elif all(ledger.accounts[peer].problem or ledger.is_placed(peer) for peer in lacking):
        state, rate = "stalled", None
    else:
        state = "waiting" if hub.scheduler.placer.mustering.issuperset(lacking) else "placing"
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
