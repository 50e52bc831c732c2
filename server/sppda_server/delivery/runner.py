"""Runs the scheduler against the real clock and nodes, and has its rounds sent."""

import asyncio
import logging
import time
from collections.abc import Iterable
from itertools import takewhile

from sppda.coding.layout import Layout, Member, Stripe
from sppda.coding.plain import Peer
from sppda.daemon.tasks import wait_for_event
from sppda.wire.fields import MOST_DEMANDS
from sppda.wire.messages import MOST_BATCHED, Declined, Demand, ProtocolError, Stored, Took
from sppda.wire.signals import Pong
from sppda_server.delivery.coded import CodedSender
from sppda_server.delivery.conditions import silent_peers, survey
from sppda_server.delivery.lanes import Path, Piece
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.paths import advise_helpers, plain_path_of, searching_until
from sppda_server.delivery.pieces import PieceSender
from sppda_server.delivery.pings import Pings
from sppda_server.delivery.placing import Conditions
from sppda_server.delivery.progress import Progress
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.library.catalogue import StripeGone
from sppda_server.placement.hours import Hours
from sppda_server.placement.ledger import Ledger

log = logging.getLogger("sppda")

_BATCH_BYTES = 256 << 10
_MOST_WANTS = 4 * MOST_DEMANDS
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
        self._pings = Pings(nodes)
        self._changed = asyncio.Event()
        self._off_hours = False
        if multicaster := self._multicaster:
            multicaster.on_room, multicaster.on_loss = self.wake, self.took
            multicaster.on_crossed, multicaster.on_placement_parity = self._crossed, self._spend

    def wake(self) -> None:
        self._changed.set()

    def greet(self, node: Node) -> None:
        node.channel.on_idle = node.streams.on_room = self.wake
        if node.hello.timed:
            self._pings.ping(node, quiet=True)

    def reroute(self) -> None:
        """A node has come, gone or changed its path."""
        advise_helpers(self._nodes)
        for node in self._nodes.caching():
            path, until = plain_path_of(self._nodes, node), searching_until(self._nodes, node)
            self.scheduler.route(node.peer, path, until, time.monotonic())
        self.wake()

    def demand(self, user: Node, demand: Demand) -> None:
        now, whole = time.monotonic(), set(demand.whole if user.hello.plain else ())
        asks = self._ledger.is_tiered or self._layout.array.packets
        if not (asks or whole.issuperset(demand.wanted)):
            raise ProtocolError("a demand for packets, where the array has none")
        caches = (user.peer, Peer("helper", self._layout.array.helper_of(user.number)))
        for digest in demand.settled:
            self.scheduler.settle(user.number, digest, now)
        for digest in demand.hits:
            self.scheduler.count(digest)
        if demand.wanted:
            self._time_path(user)
        for digest in demand.wanted:
            location = self._ledger.snapshot.stripes.get(digest)
            unplaced = (self._ledger.cannot_give(cache, digest) for cache in caches)
            if location is None or (not user.hello.plain and any(unplaced)):
                user.channel.send(Declined(digest))
            elif not (digest in whole or demand.helperless) and self._is_cached(user, digest):
                user.channel.send(Declined(digest, cached=True))
            else:
                self.scheduler.want(user.number, location.stripe, now, whole=digest in whole)
        for digest in demand.withdrawn:
            if self.scheduler.readers.is_queued(user.number, digest):
                self.scheduler.settle(user.number, digest, now)
                user.channel.send(Declined(digest))
        if self.scheduler.readers.outstanding(user.number) > _MOST_WANTS:
            raise ProtocolError(f"more than {_MOST_WANTS} demands are queued")
        self.scheduler.report(user.number, demand.blocked, demand.more, demand.helperless)
        self.wake()

    def push(self, user: Node, stripes: list[Stripe], more: bool) -> int:
        """Send a user these stripes unasked, if it can have them in rounds. Returns how many."""
        stripes, offered = (
            [*takewhile(lambda one: not self._is_cached(user, one.digest), stripes)],
            len(stripes),
        )
        room = MOST_DEMANDS - self.scheduler.readers.outstanding(user.number)
        asks = self._ledger.is_tiered or self._layout.lacking[user.number - 1]
        if not (asks and 0 < len(stripes) <= room):
            return 0
        self._time_path(user)
        self.scheduler.push(user.number, stripes, more or len(stripes) < offered, time.monotonic())
        self.wake()
        return len(stripes)

    def pong(self, node: Node, pong: Pong) -> None:
        self._pings.pong(node, pong, self._is_quiet)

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
            state = survey(self._nodes, self._multicaster, self._off_hours)
            if chosen := self.scheduler.next_round(now, state):
                if isinstance(chosen, Piece):
                    await self._run_piece(chosen)
                else:
                    await self._run(self._batch(chosen, now, state))
                await asyncio.sleep(0)  # let the writers and the readers of demands run
            else:
                wake_at = min(chores_at, self.scheduler.wake_at or chores_at)
                await wait_for_event(self._changed, wake_at - time.monotonic())

    def _do_chores(self, now: float) -> None:
        self._off_hours = self._hours.until_open(time_of_day()) > 0
        self.scheduler.lanes.expire(now)
        self._pings.tend(self._is_quiet())
        self.reroute()
        if not any(lane.transfers for lane in self.scheduler.lanes.by_path.values()):
            self._pieces.rest()
        if not self.scheduler.placer.has_work:
            self.progress.rest()

    def _is_cached(self, user: Node, digest: bytes) -> bool:
        owed = self.scheduler.readers.is_owed(user.number, digest)
        return not owed and self.scheduler.router.is_cached(user.number, digest)

    def _time_path(self, user: Node) -> None:
        self._pings.freshen(self._nodes.relay_of(user) or user, self._is_quiet)

    def _is_quiet(self) -> bool:
        return self.scheduler.is_quiet(silent_peers(self._nodes))

    def _batch(self, members: list[Member], now: float, state: Conditions) -> list[list[Member]]:
        """This coded round, and if it is small, those that can follow it at once."""
        rounds, size = [], 0
        while members:
            rounds.append(members)
            size += max(member.stripe.size for member in members)
            if size >= _BATCH_BYTES or len(rounds) == MOST_BATCHED:
                break
            members = self.scheduler.another_round(now, state)
        return rounds

    async def _run(self, rounds: list[list[Member]]) -> None:
        users = dict(self._nodes.users)
        try:
            await self._coded.send(rounds)
        except StripeGone as gone:
            for members in reversed(rounds):
                self.scheduler.readers.put_back(members)
                for member in members:
                    lost = member.stripe.digest == gone.digest
                    if lost and self._nodes.is_current(users[member.user]):
                        self.scheduler.settle(member.user, gone.digest, time.monotonic())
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
