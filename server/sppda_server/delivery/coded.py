"""Encodes coded rounds, and sends each down its members' paths."""

import asyncio
import time
from collections import defaultdict

from sppda.coding.layout import Layout, Member, as_bytes
from sppda.coding.rounds import cheapest_plan, plan_round
from sppda.wire.batches import Coded, join_rounds
from sppda.wire.messages import Share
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

    async def send(self, rounds: list[list[Member]]) -> None:
        """Several rounds travel as one message where they can. Raises StripeGone."""
        users = {one.user: self._nodes.users[one.user] for members in rounds for one in members}
        if self._encoding_seconds < _WORTH_A_THREAD_SECONDS:
            encoded = self._encode(rounds)
        else:
            encoded = await asyncio.to_thread(self._encode, rounds)
        traffic = self._traffic
        for members, plan, _ in encoded:
            traffic.rounds += 1
            traffic.payload += plan.payload_size
            traffic.uncoded += plan.uncoded_size
            widest = max(self._layout.width(member.stripe) for member in members)
            traffic.theoretical += self._layout.array.packets * widest
        self._spread(encoded, list(filter(self._nodes.is_current, users.values())))

    def _encode(self, rounds: list[list[Member]]) -> list[Coded]:
        started, encoded = time.monotonic(), []
        for members in rounds:
            if self._coded:
                plan = cheapest_plan(self._layout, members)
            else:
                plan = plan_round(self._layout, members, coded=False)
            encoded.append(Coded(members, plan, plan.encode(members, self._catalogue.read)))
        self._encoding_seconds = time.monotonic() - started
        return encoded

    def _spread(self, rounds: list[Coded], users: list[Node]) -> None:
        relayed: dict[int, list[Node]] = defaultdict(list)
        listeners = []
        for user in users:
            path = path_of(self._nodes, user)
            if relay := self._nodes.relay_of(user):
                relayed[relay.number].append(user)
            elif path == "multicast":
                listeners.append(user)
            else:
                for members, plan, payload in _with_any(rounds, [user]):
                    share = as_bytes(plan.share(user.number, payload))
                    self._traffic.repair += len(share) if path == "fallback" else 0
                    header = Share(members, plan.coded)
                    user.streams.send(header, share, self._traffic.tally("direct"))
        for number, behind in relayed.items():
            relay = self._nodes.relays[number]
            for batch in _batches(_with_any(rounds, behind), [relay]):
                relay.streams.send(*join_rounds(batch), self._traffic.tally("relay"))
        if listeners and self._multicaster:
            for batch in _batches(_with_any(rounds, listeners), listeners):
                takers = [user for user in listeners if _with_any(batch, [user])]
                self._multicaster.send(*join_rounds(batch), takers)


def _with_any(rounds: list[Coded], users: list[Node]) -> list[Coded]:
    numbers = {user.number for user in users}
    return [one for one in rounds if any(member.user in numbers for member in one.members)]


def _batches(rounds: list[Coded], receivers: list[Node]) -> list[list[Coded]]:
    return [rounds] if all(node.hello.timed for node in receivers) else [[one] for one in rounds]
