"""Runs the scheduler against the real clock and nodes, and has its rounds sent."""

import asyncio
import logging
import time
from collections.abc import Iterable

from sppda.coding.layout import Layout, Member
from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.messages import MOST_DEMANDS, Declined, Demand, ProtocolError, Stored, Took
from sppda_server.delivery.coded import CodedSender
from sppda_server.delivery.lanes import Path, Piece
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.paths import advise_helpers, path_of, plain_path_of, searching_until
from sppda_server.delivery.pieces import PieceSender
from sppda_server.delivery.placing import Conditions
from sppda_server.delivery.progress import Progress
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.library.catalogue import StripeGone
from sppda_server.placement.hours import Hours
from sppda_server.placement.ledger import Ledger

log = logging.getLogger("sppda")

_FULL_BYTES = 64 << 10
_CHORE_SECONDS = 1.0
_FAILURES_TO_SHUN, _SHUN_SECONDS = 3, 30
"""A node to which the shared path keeps bringing damaged pieces is served by itself for a time."""


def time_of_day() -> float:
    now = time.localtime()
    return 3600 * now.tm_hour + 60 * now.tm_min + now.tm_sec


class Delivery:
    def __init__(
        self,
        layout: Layout,
        scheduler: Scheduler,
        ledger: Ledger,
        nodes: Nodes,
        senders: tuple[CodedSender, PieceSender, Multicaster | None],
        hours: Hours,
    ) -> None:
        self.scheduler, self.progress = scheduler, Progress(layout, ledger, scheduler)
        self._layout, self._ledger, self._nodes, self._hours = layout, ledger, nodes, hours
        self._coded, self._pieces, self._multicaster = senders
        self._changed = asyncio.Event()
        self._off_hours = False
        if multicaster := self._multicaster:
            multicaster.on_room, multicaster.on_loss = self.wake, self.took
            multicaster.on_crossed, multicaster.on_placement_parity = self._crossed, self._spend

    def wake(self) -> None:
        self._changed.set()

    def reroute(self) -> None:
        """A node has come, gone or changed its path."""
        advise_helpers(self._nodes)
        for node in self._nodes.caching():
            path, until = plain_path_of(self._nodes, node), searching_until(self._nodes, node)
            self.scheduler.route(node.peer, path, until, time.monotonic())
        self.wake()

    def demand(self, user: Node, demand: Demand) -> None:
        now, whole = time.monotonic(), set(demand.whole if user.hello.plain else ())
        if not (self._layout.array.packets or whole.issuperset(demand.wanted)):
            raise ProtocolError("a demand for packets, where the array has none")
        caches = (user.peer, Peer("helper", self._layout.array.helper_of(user.number)))
        for digest in demand.settled:
            self.scheduler.settle(user.number, digest, now)
        for digest in demand.wanted:
            location = self._ledger.snapshot.stripes.get(digest)
            unplaced = not user.hello.plain and any(self._ledger.lacks(c, digest) for c in caches)
            if location is None or unplaced:
                user.channel.send(Declined(digest))
            else:
                self.scheduler.want(user.number, location.stripe, now, whole=digest in whole)
        if self.scheduler.readers.outstanding(user.number) > MOST_DEMANDS:
            raise ProtocolError(f"more than {MOST_DEMANDS} demands are queued")
        self.scheduler.report(user.number, demand.blocked, demand.more, demand.helperless)
        self.wake()

    def took(self, node: Node, answer: Took) -> None:
        now = time.monotonic()
        if answer.failed:
            self._decline(self.scheduler.failed(node.peer, answer.number, now))
            node.failures += not node.silent
            if node.failures == _FAILURES_TO_SHUN:
                log.warning("%s %d keeps losing plain rounds, and gets its own now", *node.peer)
                node.failures, node.shunned_until = 0, now + _SHUN_SECONDS
                self.reroute()
        else:
            node.failures *= not answer.stored
            self.scheduler.took(node.peer, answer.number, answer.stored, answer.problem, now)
        self.wake()

    def stored(self, node: Node, answer: Stored) -> None:
        """An old node answers its pieces in order, and names the stripes that it did not store."""
        owed = next(iter(self.scheduler.lanes.stations[node.peer].owed.values()), None)
        if owed is None:
            raise ProtocolError("an answer to a placement that was not sent")
        stored = {part.stripe.digest for part in owed.piece.parts}.difference(answer.failed)
        self.took(node, Took(owed.piece.number, list(stored), answer.problem))

    async def run(self) -> None:
        chores_at = 0.0
        while True:
            if (now := time.monotonic()) >= chores_at:
                self._do_chores(now)
                chores_at = now + _CHORE_SECONDS
            self._changed.clear()
            if chosen := self.scheduler.next_round(now, self._conditions()):
                await (self._run_piece(chosen) if isinstance(chosen, Piece) else self._run(chosen))
                await asyncio.sleep(0)  # let the writers and the readers of demands run
            else:
                wake_at = min(chores_at, self.scheduler.wake_at or chores_at)
                await wait_for_event(self._changed, wake_at - time.monotonic())

    def _do_chores(self, now: float) -> None:
        self._off_hours = self._hours.until_open(time_of_day()) > 0
        self.scheduler.lanes.expire(now)
        self.reroute()
        if not any(lane.transfers for lane in self.scheduler.lanes.by_path.values()):
            self._pieces.rest()
        if not self.scheduler.placer.has_work:
            self.progress.rest()

    def _conditions(self) -> Conditions:
        congested = {n for n, user in self._nodes.users.items() if self._is_congested(user)}
        silent = {node.peer for node in self._nodes.caching() if node.silent}
        frozen = {node.peer for node in self._nodes.helpers.values() if node.frozen}
        return Conditions(congested, self._is_full, silent, frozen, self._off_hours)

    def _is_congested(self, user: Node) -> bool:
        if self._multicaster and path_of(self._nodes, user) == "multicast":
            return self._multicaster.congested
        return (self._nodes.relay_of(user) or user).channel.backlog > _FULL_BYTES

    def _is_full(self, path: Path) -> bool:
        if carrier := self._nodes.carrier(path):
            return carrier.channel.backlog > _FULL_BYTES
        return self._multicaster is not None and self._multicaster.congested

    async def _run(self, members: list[Member]) -> None:
        users = [self._nodes.users[member.user] for member in members]
        try:
            await self._coded.send(members, users)
        except StripeGone as gone:
            self.scheduler.readers.put_back(members)
            for user, member in zip(users, members, strict=True):
                if member.stripe.digest == gone.digest and self._nodes.is_current(user):
                    self.scheduler.settle(user.number, gone.digest, time.monotonic())
                    self._decline([member])

    async def _run_piece(self, piece: Piece) -> None:
        sent, now = await self._pieces.send(piece), time.monotonic()
        if isinstance(sent, list):
            return self._decline(self.scheduler.withdraw(piece, sent, now))
        if piece.is_placement:
            self._spend(sent)
        return self.progress.record(piece, now)

    def _crossed(self, number: int) -> None:
        if lane := self.scheduler.lanes.by_path.get(Path("multicast")):
            lane.flow.answered(number, time.monotonic())
            self.wake()

    def _spend(self, size: int) -> None:
        self.scheduler.placer.spend(size, time.monotonic())

    def _decline(self, members: Iterable[Member]) -> None:
        for user, stripe in members:
            self._nodes.users[user].channel.send(Declined(stripe.digest))
