"""Runs rounds: takes demands, encodes, and sends each round down its members' paths."""

import asyncio
import time

from sppda.coding.layout import Layout, Member, as_bytes
from sppda.coding.rounds import RoundPlan, cheapest_plan, plan_round
from sppda.daemon.tasks import wait_for_event
from sppda.wire.messages import MOST_DEMANDS, Declined, Demand, ProtocolError, Round, Share
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.delivery.traffic import Traffic
from sppda_server.library.catalogue import Catalogue, StripeGone

_WORTH_A_THREAD_SECONDS = 0.01
"""A round is encoded in a thread if the last one was slow: a large network, or a cold disk."""


class Delivery:
    def __init__(
        self,
        layout: Layout,
        catalogue: Catalogue,
        nodes: Nodes,
        traffic: Traffic,
        multicaster: Multicaster | None,
        *,
        window: float,
        coded: bool,
    ) -> None:
        self.scheduler = Scheduler(window)
        self._layout, self._catalogue, self._nodes = layout, catalogue, nodes
        self._traffic, self._multicaster, self._coded = traffic, multicaster, coded
        self._changed = asyncio.Event()
        self._encoding_seconds = 0.0

    def wake(self) -> None:
        self._changed.set()

    def demand(self, user: Node, demand: Demand) -> None:
        now = time.monotonic()
        helper = self._nodes.helpers.get(self._layout.array.helper_of(user.number))
        for digest in demand.settled:
            self.scheduler.settle(user.number, digest, now)
        for digest in demand.wanted:
            place = self._catalogue.snapshot.stripes.get(digest)
            if place is None or user.lacks(digest) or (helper and helper.lacks(digest)):
                user.channel.send(Declined(digest))
            else:
                self.scheduler.want(user.number, place[0], now)
        if self.scheduler.outstanding(user.number) > MOST_DEMANDS:
            raise ProtocolError(f"more than {MOST_DEMANDS} demands are queued")
        self.scheduler.report(user.number, demand.blocked, demand.more)
        self.wake()

    async def run(self) -> None:
        while True:
            self._changed.clear()
            congested = {n for n, user in self._nodes.users.items() if self._is_congested(user)}
            if members := self.scheduler.next_round(time.monotonic(), congested):
                await self._run_round(members)
                await asyncio.sleep(0)  # let the writers and the readers of demands run
            else:
                wake_at = self.scheduler.wake_at
                await wait_for_event(self._changed, wake_at and wake_at - time.monotonic())

    def _is_congested(self, user: Node) -> bool:
        if self._multicaster and self._nodes.path_of(user) == "multicast":
            return self._multicaster.congested
        return (self._nodes.relay_of(user) or user).channel.backlog > 64 << 10

    async def _run_round(self, members: list[Member]) -> None:
        users = [self._nodes.users[member.user] for member in members]
        try:
            if self._encoding_seconds < _WORTH_A_THREAD_SECONDS:
                plan, payload = self._encode(members)
            else:
                plan, payload = await asyncio.to_thread(self._encode, members)
        except StripeGone as gone:
            self.scheduler.put_back(members)
            for user, member in zip(users, members, strict=True):
                if member.stripe.digest == gone.digest and self._is_current(user):
                    self.scheduler.settle(user.number, gone.digest, time.monotonic())
                    user.channel.send(Declined(gone.digest))
            return
        traffic = self._traffic
        traffic.rounds += 1
        traffic.payload += plan.payload_size
        traffic.uncoded += plan.uncoded_size
        widest = max(self._layout.width(member.stripe) for member in members)
        traffic.theoretical += self._layout.array.packets * widest
        self._send(members, plan, payload, [user for user in users if self._is_current(user)])

    def _is_current(self, user: Node) -> bool:
        return self._nodes.users.get(user.number) is user

    def _encode(self, members: list[Member]) -> tuple[RoundPlan, memoryview]:
        started = time.monotonic()
        if self._coded:
            plan = cheapest_plan(self._layout, members)
        else:
            plan = plan_round(self._layout, members, coded=False)
        payload = plan.encode(members, self._catalogue.read)
        self._encoding_seconds = time.monotonic() - started
        return plan, payload

    def _send(
        self, members: list[Member], plan: RoundPlan, payload: memoryview, users: list[Node]
    ) -> None:
        relays: dict[int, Node] = {}
        listeners = []
        for user in users:
            path = self._nodes.path_of(user)
            if relay := self._nodes.relay_of(user):
                relays[relay.number] = relay
            elif path == "multicast":
                listeners.append(user)
            else:
                share = as_bytes(plan.share(user.number, payload))
                self._traffic.repair += len(share) if path == "fallback" else 0
                user.channel.send(Share(members, plan.coded), share)
        for relay in relays.values():
            relay.channel.send(Round(members, plan.coded), payload)
        if listeners and self._multicaster:
            self._multicaster.send(Round(members, plan.coded), payload, listeners)
