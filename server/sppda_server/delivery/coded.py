"""Encodes coded rounds, and sends each down its members' paths."""

import asyncio
import time

from sppda.coding.layout import Layout, Member, as_bytes
from sppda.coding.rounds import RoundPlan, cheapest_plan, plan_round
from sppda.wire.messages import Round, Share
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.paths import path_of
from sppda_server.delivery.traffic import Traffic
from sppda_server.library.catalogue import Catalogue

_WORTH_A_THREAD_SECONDS = 0.01
"""A round is encoded in a thread if the last one was slow: a large network, or a cold disk."""


class CodedSender:
    def __init__(
        self,
        layout: Layout,
        catalogue: Catalogue,
        nodes: Nodes,
        traffic: Traffic,
        multicaster: Multicaster | None,
        *,
        coded: bool,
    ) -> None:
        self._layout, self._catalogue, self._nodes = layout, catalogue, nodes
        self._traffic, self._multicaster, self._coded = traffic, multicaster, coded
        self._encoding_seconds = 0.0

    async def send(self, members: list[Member], users: list[Node]) -> None:
        """Raises StripeGone."""
        if self._encoding_seconds < _WORTH_A_THREAD_SECONDS:
            plan, payload = self._encode(members)
        else:
            plan, payload = await asyncio.to_thread(self._encode, members)
        traffic = self._traffic
        traffic.rounds += 1
        traffic.payload += plan.payload_size
        traffic.uncoded += plan.uncoded_size
        widest = max(self._layout.width(member.stripe) for member in members)
        traffic.theoretical += self._layout.array.packets * widest
        self._spread(members, plan, payload, list(filter(self._nodes.is_current, users)))

    def _encode(self, members: list[Member]) -> tuple[RoundPlan, memoryview]:
        started = time.monotonic()
        if self._coded:
            plan = cheapest_plan(self._layout, members)
        else:
            plan = plan_round(self._layout, members, coded=False)
        payload = plan.encode(members, self._catalogue.read)
        self._encoding_seconds = time.monotonic() - started
        return plan, payload

    def _spread(
        self, members: list[Member], plan: RoundPlan, payload: memoryview, users: list[Node]
    ) -> None:
        relays: dict[int, Node] = {}
        listeners = []
        for user in users:
            path = path_of(self._nodes, user)
            if relay := self._nodes.relay_of(user):
                relays[relay.number] = relay
            elif path == "multicast":
                listeners.append(user)
            else:
                share = as_bytes(plan.share(user.number, payload))
                self._traffic.repair += len(share) if path == "fallback" else 0
                user.channel.send(Share(members, plan.coded), share, self._traffic.tally("direct"))
        for relay in relays.values():
            relay.channel.send(Round(members, plan.coded), payload, self._traffic.tally("relay"))
        if listeners and self._multicaster:
            self._multicaster.send(Round(members, plan.coded), payload, listeners)
