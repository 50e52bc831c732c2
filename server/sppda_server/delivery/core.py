"""The server's core. Each method takes one event and its time, and returns what to do about it.

It knows no socket, clock or disk, and only today's messages. The daemon drives it, and so do
`sppda replay --simulate` and the tests. One core serves one `State`.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from sppda.coding.layout import Stripe
from sppda.coding.plain import KEEP, Peer
from sppda.wire import messages as wire
from sppda.wire.bodies import Manifest, ManifestChanges
from sppda.wire.fields import MOST_DEMANDS, MOST_DIGESTS
from sppda.wire.messages import Declined, Message, ProtocolError
from sppda.wire.packing import pack
from sppda_server.caching.hours import ALL_DAY, Hours
from sppda_server.caching.manifests import Manifests
from sppda_server.caching.placement import Ledger
from sppda_server.caching.policy import Policy
from sppda_server.caching.review import Reviews, Verdict
from sppda_server.caching.state import CacheSettings, State
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.scheduler import CodedRound, Scheduler
from sppda_server.delivery.schedule.transfers import PlainRound
from sppda_server.delivery.schedule.wants import Prediction, Queue
from sppda_server.library.snapshot import Change, FileEntry, Snapshot

log = logging.getLogger("sppda")

DEFAULT_WINDOW = 0.1
_MOST_WANTS = 4 * MOST_DEMANDS
_FAILURES_TO_ISOLATE, _ISOLATION_SECONDS = 3, 30
"""A node to which the shared path keeps bringing damaged rounds is served by itself for a time."""


@dataclass(frozen=True, kw_only=True)
class CoreSettings(CacheSettings):
    window: float = DEFAULT_WINDOW
    predicts: bool = True
    placement_bits: float | None = None
    placement_hours: Hours = ALL_DAY
    idle_skipped: bool = False
    """A replay leaves out the pauses in which the debt of vain waits would be forgiven."""


class Tell(NamedTuple):
    """Send a node this message over its own connection."""

    node: Node
    message: Message
    body: bytes = b""


Round = CodedRound | PlainRound
Action = Tell | Round
"""A round is to be read, encoded and handed to its paths. Answer with `sent` or `unreadable`."""


class Core:
    def __init__(self, settings: CoreSettings, state: State, multicast: Path | None = None) -> None:
        self.settings, self.policy = settings, Policy(settings, state)
        self.layout, self.ledger = self.policy.layout, Ledger(self.policy)
        self.reviews, self.manifests = Reviews(self.policy), Manifests(self.policy, self.ledger)
        names = (settings.helper_names, settings.user_names)
        self.nodes = Nodes(self.layout.array, *names, multicast)
        parts = (self.policy, self.ledger, self.nodes, settings.window, settings.placement_bits)
        self.scheduler = Scheduler(*parts, forgiving=settings.idle_skipped)
        self._wants, self._transfers = self.scheduler.wants, self.scheduler.transfers
        self._outages = self._wants.outages
        self._excused: dict[Node, set[int]] = {}
        """The rounds that were under way when a node was told to make room."""
        self._told: list[Action] = []

    def join(self, node: Node, now: float) -> list[Action]:
        """A node that was admitted has connected, and any earlier connection of its has left."""
        nodes, role = self.nodes, node.hello.role
        nodes.of_role(role)[node.number] = node
        node.label = nodes.label(role, node.number)
        if role == "user":
            self._wants.join(node)
            if helper := nodes.helpers.get(nodes.helper_of[node.number].number):
                self._tell(
                    node, wire.HelperAt(helper.url, nodes.names["helper"][helper.number - 1])
                )
        for user in nodes.users_of(node) if role == "helper" else ():
            user.check = None
            self._tell(user, wire.HelperAt(node.url, nodes.names["helper"][node.number - 1]))
        if role != "relay":
            self.ledger.open(node.peer, says_writable=node.says_writable)
            self._transfers.attach(node)
            self.scheduler.placer.arrive(node.peer, now)
        self._outages.heard(node, now)
        return self._reroute(now)

    def leave(self, node: Node, now: float) -> list[Action]:
        del self.nodes.of_role(node.hello.role)[node.number]
        self._outages.left(node, now)
        if node.hello.role == "relay":
            for other in self.nodes.caching():
                if other.relay is node:
                    other.route, other.routed_at = wire.Route(), now
        else:
            self._transfers.detach(node)
            self.ledger.close(node.peer)
            self.manifests.close(node.peer)
            self.nodes.departed.add(node.peer)
            self._excused.pop(node, None)
        if node.hello.role == "user":
            self._wants.leave(node)
        return self._reroute(now)

    def receive(self, node: Node, message: Message, now: float) -> list[Action]:
        """Raises ProtocolError for a message that this node may not send."""
        role = node.hello.role
        match message:
            case wire.Demand() if role == "user":
                self._demand(self._wants.queues[node], message, now)
            case wire.Took() if role != "relay":
                self._took(node, message, now)
            case wire.Beat():
                node.beat = message
            case wire.HelperCheck() if role == "user":
                if message.problem:
                    log.warning("%s repairs from here: %r", node, message.problem)
                node.check = message
            case wire.Holding() if role != "relay":
                self.ledger.holding(node.peer, message.digests, message.last, now)
                if message.manifests is not None:
                    self.manifests.holding(node.peer, message.manifests)
            case wire.Lost() if role != "relay":
                self.ledger.lost(node.peer, message.digests)
            case wire.Writable() if role != "relay":
                self.ledger.writable(node.peer)
            case wire.Route() if role != "relay":
                if node.route.relay or node.route.datagram:
                    node.routed_at = now
                if message.problem and message.problem != node.route.problem:
                    log.warning("%s falls back to WebSocket: %r", node, message.problem)
                node.route = message
                self._told = self._reroute(now)
            case _:
                raise ProtocolError(f"an unexpected {type(message).__name__} message")
        self._outages.heard(node, now)
        return self._actions()

    def found(
        self, node: Node, asked: wire.Open, manifest: Manifest, now: float, age: int = 0
    ) -> list[Action]:
        """The file that a user opened has this version. Its first stripes go with the answer."""
        company = self._wants.opened(node, now)
        if manifest.fingerprint == asked.known:
            return [Tell(node, wire.Opened(asked.number, company=company, age=age))]
        user, numbers = self._wants.queues[node], manifest.stripes_in(asked.start, asked.end)
        stripes: list[Stripe] = []
        room = asked.most if self.policy.sizing or self.layout.lacking[node.number - 1] else -1
        for stripe in map(manifest.stripe, numbers[: min(asked.stripes, MOST_DEMANDS)]):
            if (room := room - stripe.size) < 0 or self._is_cached(user, stripe.digest):
                break
            stripes.append(stripe)
        if len(stripes) + len(user.queued) + len(user.sent) > MOST_DEMANDS:
            stripes = []
        for stripe in stripes:
            if not user.is_owed(stripe.digest):
                self._want(user, stripe, now)
        if stripes:
            user.pushed[stripes[0].digest] = len(stripes) < len(numbers)
        answer = wire.Opened(asked.number, 200, len(stripes), company, age)
        return [Tell(node, answer, pack(manifest))]

    def cached_share(self, user: int, entries: Iterable[FileEntry], most: int | None = None) -> int:
        """The thousandths of some files that a user's caches hold. May be called in any thread.

        Of each file, at `most` so many evenly spaced stripes are looked at.
        """
        caches, held, size = (Peer("user", user), self.nodes.helper_of[user]), 0.0, 0
        for entry in entries:
            size += entry.signature.size
            if stripes := self.policy.snapshot.stripes_of(entry):
                some = stripes[:: -(-len(stripes) // (most or len(stripes)))]
                found = sum(self.ledger.held_bytes(caches, stripe) for stripe in some)
                held += found / sum(stripe.size for stripe in some) * entry.signature.size
        return 1000 if held >= size else min(999, round(1000 * held / size))

    def scanned(
        self, snapshot: Snapshot, now: float, change: Change | None = None, *, readable: bool = True
    ) -> list[Action]:
        """A snapshot that was given before has had this `change` since."""
        self.manifests.follow(self.ledger.scanned(snapshot, now, change, readable=readable).before)
        return self._actions()

    def wanted(self) -> set[bytes]:
        """The stripes that readers are still to be sent."""
        return {digest for user in self._wants.queues.values() for digest in user.queued}

    def reviewed(self, verdict: Verdict, reviews: Reviews) -> list[Action]:
        """The reviews are this core's, or those of the core whose array the verdict ended."""
        self.reviews = reviews
        reviews.adopt(verdict, self.policy)
        self.ledger.take_moves()
        return self._actions()

    def tick(self, now: float, time_of_day: float) -> list[Action]:
        """About a second has passed."""
        self.ledger.retry(now)
        self.policy.keep_hours(not self.settings.placement_hours.until_open(time_of_day))
        self.ledger.take_moves()
        self.manifests.tick()
        self._transfers.expire(now)
        self._outages.check([*self.nodes.caching(), *self.nodes.relays.values()], now)
        return self._reroute(now)

    def next_round(self, now: float) -> list[Action]:
        """The sender is free. If the actions end in no round, ask again after the next event, or
        when a path has room, or at the scheduler's `wake_at`."""
        if isinstance(chosen := self.scheduler.next_round(now), PlainRound):
            keepers = [peer for peer, need in chosen.takers if need & KEEP]
            digests = [span.stripe.digest for span in chosen.spans if not span.start]
            self.manifests.placing(keepers, digests, chosen.size)
        actions = self._actions()
        return [*actions, chosen] if chosen else actions

    def sent(self, chosen: Round, size: int, now: float, spared: int = 0) -> None:
        """A round put so many bytes on the wire, and compression `spared` it some more."""
        if isinstance(chosen, PlainRound):
            self._transfers.compressed(chosen, spared)
        if isinstance(chosen, PlainRound) and not chosen.readers:
            self.scheduler.placer.placed(size, now, spared)
        else:
            self.scheduler.placer.delivered(size)

    def unreadable(self, chosen: Round, digest: bytes, now: float) -> list[Action]:
        """A round was not sent, since this stripe's file has changed or gone."""
        if isinstance(chosen, CodedRound):
            for node, spans in chosen.members.items():
                for span in reversed(spans) if node in self._wants.queues else ():
                    self._wants.queues[node].requeue(span.stripe.digest)
                    if span.stripe.digest == digest:
                        self._decline(node, digest)
            return self._actions()
        self.ledger.unreadable(digest, now)
        for node in list(self._transfers.receivers):
            for span in self._transfers.conclude(node, chosen.number):
                self._decline(node, span.stripe.digest)
        if transfer := self._transfers.under_way.get((chosen.path, digest)):
            self._transfers.leave(transfer, [one for one in transfer.left if one[1] & KEEP])
        return self._actions()

    def _demand(self, user: Queue, demand: wire.Demand, now: float) -> None:
        node, whole = user.node, demand.whole
        for digest in demand.settled:
            self._settle(user, digest)
        for digest in demand.hits:
            self.policy.count(node.peer, digest)
        for digest in demand.needed:
            self._need(user, digest, now)
        for digest, percent in demand.predicted:
            self._predict(user, digest, percent / 100)
        for digest in demand.wanted:
            if not (digest in whole or self.policy.sizing or self.layout.array.packets):
                raise ProtocolError("a demand for packets, where the array has none")
            if (location := self.policy.snapshot.stripes.get(digest)) is None:
                self._tell(node, Declined(digest))
            elif not (digest in whole or demand.helperless) and self._is_cached(user, digest):
                self._tell(node, Declined(digest, cached=True))
            else:
                self._want(user, location.stripe, now, whole=digest in whole)
        for digest in demand.withdrawn:
            if digest in user.queued:
                self._decline(node, digest)
        if len(user.queued) + len(user.predicted) + len(user.sent) > _MOST_WANTS:
            raise ProtocolError(f"more than {_MOST_WANTS} demands are queued")
        user.ahead = demand.ahead
        self._wants.report(user, demand.blocked, demand.more, demand.helperless)

    def _want(self, user: Queue, stripe: Stripe, now: float, *, whole: bool = False) -> None:
        if whole:
            user.whole.add(stripe.digest)
        if user.is_owed(stripe.digest):
            self._transfers.stop_reading(user.node, stripe.digest)
        elif not whole:
            self.policy.count(user.node.peer, stripe.digest)
        self._wants.want(user, stripe, now)

    def _predict(self, user: Queue, digest: bytes, chance: float) -> None:
        """A prediction does not count as a request."""
        location = self.policy.snapshot.placed.get(digest)
        is_hot = self.policy.holdings.is_hot_for(user.node.peer, digest)
        if location is None or is_hot or not self.settings.predicts:
            if not user.is_owed(digest):
                self._tell(user.node, Declined(digest, cached=self._is_cached(user, digest)))
        elif not user.is_owed(digest):
            self._wants.predict(user, Prediction(location.stripe, chance))

    def _need(self, user: Queue, digest: bytes, now: float) -> None:
        """A reader has asked for what was predicted. Some or all of it may have gone by now."""
        prediction = user.predicted.pop(digest, None)
        if prediction and self._is_cached(user, digest):
            self._settle(user, digest)
            self._tell(user.node, Declined(digest, cached=True))
            return
        self.policy.count(user.node.peer, digest)
        if prediction:
            self._wants.enqueue(user, prediction.stripe, now)

    def _settle(self, user: Queue, digest: bytes) -> None:
        self._transfers.stop_reading(user.node, digest)
        self._wants.settle(user, digest)

    def _decline(self, node: Node, digest: bytes) -> None:
        self._settle(self._wants.queues[node], digest)
        self._tell(node, Declined(digest))

    def _is_cached(self, user: Queue, digest: bytes) -> bool:
        """Whether the user can read the whole stripe from its caches."""
        if not self.policy.holdings.is_hot_for(user.node.peer, digest) or user.is_owed(digest):
            return False
        caches = (user.node.peer, self.nodes.helper_of[user.node.number])[: 2 - user.helperless]
        return any(self.ledger.holds_whole(peer, digest) for peer in caches)

    def _took(self, node: Node, answer: wire.Took, now: float) -> None:
        receiver, stored = self._transfers.receivers[node], answer.stored
        if answer.failed:
            for span in self._transfers.conclude(node, answer.number):
                self._decline(node, span.stripe.digest)
            node.failures += receiver.path is not node.connection and not node.is_silent(now)
            if node.failures == _FAILURES_TO_ISOLATE:
                log.warning("%s keeps losing plain rounds, and gets its own now", node)
                node.failures, node.isolated_until = 0, now + _ISOLATION_SECONDS
                self._told = self._reroute(now)
            return
        if answer.number in receiver.owed:
            receiver.answered_at = now
        else:  # it was written off, so only what the node is known to lack is of interest
            stored = [key for key in stored if self.ledger.lacks(node.peer, key)]
        if stored:
            node.failures = 0
            self.ledger.stored(node.peer, stored)
        owed = receiver.owed.get(answer.number)
        if answer.problem and self.ledger.make_room(node.peer):
            self._excused[node] = set(receiver.owed)
        self._transfers.conclude(node, answer.number)
        if answer.problem and answer.number not in self._excused.get(node, ()):
            tried = {span.stripe.digest for span in owed[0].spans} if owed else set()
            self.ledger.cannot_store(node.peer, answer, tried, now)

    def _reroute(self, now: float) -> list[Action]:
        for helper in self.nodes.reroute(now):
            assert helper.advice
            self._tell(helper, helper.advice)
        for node, receiver in list(self._transfers.receivers.items()):
            if node.plain_path is not receiver.path:
                for digest in self._transfers.detach(node):
                    self._wants.queues[node].requeue(digest)
                self._transfers.attach(node)
                if node.plain_path is not node.connection:
                    self.scheduler.placer.arrive(node.peer, now)
        return self._actions()

    def _tell(self, node: Node, message: Message) -> None:
        self._told.append(Tell(node, message))

    def _actions(self) -> list[Action]:
        while self.ledger.drops:
            peer, keys = self.ledger.drops.popitem()
            node = self.nodes.of_role(peer.role)[peer.number]
            for start in range(0, len(keys), MOST_DIGESTS):
                self._tell(node, wire.Drop(keys[start : start + MOST_DIGESTS]))
        for peer, forget, keep in self.manifests.changes():
            node = self.nodes.of_role(peer.role)[peer.number]
            self._told.append(Tell(node, wire.Manifests(), pack(ManifestChanges(forget, keep))))
        actions, self._told = self._told, []
        return actions
