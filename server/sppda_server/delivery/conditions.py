"""What the scheduler needs to know of the nodes and their paths, at one moment."""

import math

from sppda.coding.plain import Peer
from sppda_server.delivery.lanes import Path
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Nodes
from sppda_server.delivery.pacing import Pacer
from sppda_server.delivery.paths import path_of
from sppda_server.delivery.placing import Conditions
from sppda_server.delivery.readers import Link


def silent_peers(nodes: Nodes) -> set[Peer]:
    return {node.peer for node in nodes.caching() if node.silent}


def survey(nodes: Nodes, multicaster: Multicaster | None, off_hours: bool) -> Conditions:
    def is_full(path: Path) -> bool:
        if carrier := nodes.carrier(path):
            return carrier.streams.is_full
        return multicaster is not None and multicaster.congested

    def is_paced(path: Path) -> bool:
        if carrier := nodes.carrier(path):
            return carrier.streams.is_wide
        return multicaster is not None and not multicaster.link.pacer.blind

    congested, paced, round_trip, rate = set(), set(), 0.0, math.inf
    for number, user in nodes.users.items():
        pacer: Pacer | None
        if multicaster and path_of(nodes, user) == "multicast":
            carrier, full, pacer = user, multicaster.congested, multicaster.link.pacer
        else:
            carrier = nodes.relay_of(user) or user
            streams = carrier.streams
            full, pacer = streams.is_full, streams.pacer if streams.is_wide else None
        round_trip = max(round_trip, carrier.timing.round_trip)
        if full:
            congested.add(number)
        if pacer:
            paced.add(number)
            rate = min(rate, pacer.known or math.inf)
    frozen = {node.peer for node in nodes.helpers.values() if node.frozen}
    link = Link(round_trip, rate, paced)
    return Conditions(congested, is_full, silent_peers(nodes), frozen, off_hours, is_paced, link)
