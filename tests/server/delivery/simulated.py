"""The real core and estimator, with a simulated clock, link and nodes."""

import heapq
import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from sppda.coding.layout import MISSING, Layout, digest_of
from sppda.coding.plain import KEEP, KEEP_ALL, Patchwork, Peer, entry_key, peers_of
from sppda.coding.rounds import cheapest_plan
from sppda.wire import messages as wire
from sppda.wire.bodies import Manifest, ManifestChanges
from sppda.wire.packing import unpack
from sppda_lab.config.scheme import example
from sppda_server.caching.state import next_state
from sppda_server.delivery.core import Core, CoreSettings, Tell
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.scheduler import CodedRound
from sppda_server.library.snapshot import FileEntry, Signature, Snapshot

LAYOUT = Layout(example())
STRIPE = LAYOUT.stripe_size
PEERS = peers_of(LAYOUT)


def user(number):
    return Peer("user", number)


def helper(number):
    return Peer("helper", number)


def snapshot(sizes, version=0, stripe=STRIPE):
    def entry(name, size):
        digests = (digest_of(f"{name}/{version}/{n}".encode()) for n in range(0, size, stripe))
        return FileEntry(
            name.encode(), Signature(size, 0, 0, 0), digest_of(b"%d" % version), b"".join(digests)
        )

    return Snapshot({name.encode(): entry(name, size) for name, size in sizes.items()}, stripe)


class Unpaced(Path):
    """Like a short TCP connection, it is filled by its estimate alone."""

    def room_at(self, *, early=False):
        return 0 if early else self.estimate.room_at()


class World:
    """All paths share one link. Nodes are behind the relay unless they connect `direct`."""

    def __init__(self, sizes, bits=20e6, round_trip=0.0, **settings):
        self.now, self.bits, self.round_trip, self.sizes = 100.0, bits, round_trip, sizes
        self.settings = CoreSettings(**{"array": example()} | settings)
        self.held, self.read = defaultdict(set), defaultdict(set)
        self.manifests = defaultdict(dict)
        self.sent, self.rounds, self.longest_queue = Counter(), [], 0.0
        self.frozen, self.full, self.time_of_day = {}, set(), 0
        self.inodes, self.earlier, self._refused = {}, set(), set()
        """The entries that some disks take, and the nodes that never say `Writable`."""
        self._order, self._free_at = itertools.count(), 0.0
        self.serve(next_state(None, self.settings))

    def serve(self, state):
        """Start a server on this state. The nodes keep their caches, and have yet to connect."""
        self.core = Core(self.settings, state)
        self.ledger, self.policy, self.nodes = self.core.ledger, self.core.policy, {}
        self._events, self._patchworks, self._todo, self._asked = [], {}, {}, {}
        self.core.tick(self.now, self.time_of_day)
        self.scan(self.sizes)
        self.relay = self._join("relay", 1)

    @property
    def stripes(self):
        return self.policy.snapshot.stripes

    @property
    def placed(self):
        """The nodes that really hold all that the policy gives them."""
        return {
            peer
            for peer in self.policy.rows
            if all(
                entry_key(*one) in self.held[peer]
                for one in self.policy.entries(peer)
                if one[0] in self.stripes
            )
        }

    @property
    def tiers(self):
        return dict(self.policy.holdings.hot), set(self.policy.holdings.coded.sizes)

    def scan(self, sizes, version=0, **how):
        self.sizes, found = sizes, snapshot(sizes, version, self.core.layout.stripe_size)
        self._perform(self.core.scanned(found, self.now, **how))

    def connect(self, *peers, direct=False):
        for peer in peers or self.policy.rows:
            self.nodes[peer] = self._join(*peer, direct)
            self.say(peer, wire.Route(b"" if direct else b"r"))
            self.say(peer, wire.Holding(list(self.held[peer]), True, list(self.manifests[peer])))

    def disconnect(self, peer):
        self._perform(self.core.leave(self.nodes.pop(peer), self.now))
        self._todo.pop(peer, None)
        self._asked.pop(peer, None)

    def say(self, peer, message):
        self._perform(self.core.receive(self.nodes[peer], message, self.now))

    def look_up(self, number, name):
        """As for a HEAD request."""
        entry, size = self.policy.snapshot.files[name.encode()], self.core.layout.stripe_size
        manifest = Manifest(entry.name, entry.signature.size, 0, b"", size, entry.stripes)
        asked = wire.Open(1, entry.name, b"", 0, 0, 0, 0)
        self._perform(self.core.found(self.nodes[user(number)], asked, manifest, self.now))

    def download(self, number, name, ahead=4):
        """The user reads a file, after any others. It asks for so many stripes at once."""
        self._ahead = ahead
        stripes = self.policy.snapshot.stripes_of(self.policy.snapshot.files[name.encode()])
        self._todo.setdefault(user(number), []).extend(stripe.digest for stripe in stripes)
        self._asked.setdefault(user(number), set())
        self._ask(user(number), [])

    @property
    def downloading(self):
        return any(self._todo.values())

    def review(self):
        """As the daemon does when one is due."""
        verdict = (reviews := self.core.reviews).review()
        if split := reviews.other_split(verdict):
            self.serve(self.policy.state().with_array(*split))
        self._perform(self.core.reviewed(verdict, reviews))

    def run(self, until=lambda: False, seconds=600):
        """Returns the time that it took."""
        start, tick_at = self.now, 0
        while not until() and self.now < start + seconds:
            self.relay.heard_at = self.now
            for peer, node in self.nodes.items():
                node.heard_at = self.frozen.get(peer, self.now)
            if self.now >= tick_at:
                self._probe()
                self._perform(self.core.tick(self.now, self.time_of_day))
                tick_at = self.now + 1
            while actions := self.core.next_round(self.now):
                self._perform(actions)
            event_at = self._events[0][0] if self._events else math.inf
            wake_at = min(start + seconds, tick_at, event_at, self.core.scheduler.wake_at)
            self.now = max(self.now + 1e-6, wake_at)
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
        return self.now - start

    def _join(self, role, number, direct=False):
        hello = wire.Hello(role, str(number), b"r", relayed=not direct, unshared=direct, spans=True)
        node = Node(hello, number, Unpaced(), "", self.now)
        node.says_writable = (role, number) not in self.earlier
        node.connection.estimate.round_trip = self.round_trip
        node.connection.estimate.restart(self.now)
        self._perform(self.core.join(node, self.now))
        return node

    def _perform(self, actions):
        for action in actions:
            if not isinstance(action, Tell):
                self._send(action)
            elif isinstance(action.message, wire.Drop):
                self.held[action.node.peer].difference_update(action.message.digests)
            elif isinstance(action.message, wire.Manifests):
                changes, kept = (
                    unpack(action.body, ManifestChanges),
                    self.manifests[action.node.peer],
                )
                for fingerprint in changes.forget:
                    del kept[fingerprint]
                kept.update({one.fingerprint: one.name.decode() for one in changes.keep})
            elif isinstance(action.message, wire.Declined):
                self._got(action.node.peer, action.message.digest)

    def _payload(self, turn):
        return cheapest_plan(self.core.layout, turn).payload_size

    def _send(self, chosen):
        self.rounds.append(chosen)
        if isinstance(chosen, CodedRound):
            turns, nodes = chosen.in_turn(self._payload), list(chosen.members)
            size = sum(map(self._payload, turns))
            kind, paths = "coded", {node.path for node in nodes}
        else:
            size, kind = chosen.size, "plain" if chosen.readers else "placement"
            nodes, paths = [self.nodes[peer] for peer, _ in chosen.takers], {chosen.path}
        self.sent[kind] += size
        self.core.sent(chosen, size, self.now)
        self._free_at = max(self._free_at, self.now) + 8 * size / self.bits
        self.longest_queue = max(self.longest_queue, self._free_at - self.now)
        for path in paths:
            path.estimate.sent(size, self.now)
        totals = {path.estimate: path.estimate.total for path in paths}

        def arrive():
            for estimate, total in totals.items():
                estimate.confirm(total, self.now)
            for n, node in enumerate(nodes):
                if self.nodes.get(node.peer) is node and node.peer not in self.frozen:
                    if kind == "coded":
                        for span in chosen.members[node]:
                            if self._completes((node.peer, 0), span):
                                self._got(node.peer, span.stripe.digest)
                    else:
                        self._take(chosen, *chosen.takers[n])

        heapq.heappush(self._events, (self._free_at + self.round_trip, next(self._order), arrive))

    def _take(self, plain, peer, need):
        stored, problem = [], ""
        for span in plain.spans:
            if need & MISSING and self._completes((peer, need & ~KEEP_ALL), span):
                self._got(peer, span.stripe.digest)
            if need & KEEP and self._completes((peer, need & KEEP_ALL), span):
                if self._is_full(peer):
                    problem = "the disk is full"
                    self._refused.add(peer)
                else:
                    stored.append(entry_key(span.stripe.digest, need))
                    self.held[peer].add(stored[-1])
        self.say(peer, wire.Took(plain.number, stored, problem, full=bool(problem)))

    def _is_full(self, peer):
        return peer in self.full or len(self.held[peer]) >= self.inodes.get(peer, math.inf)

    def _probe(self):
        for peer in self._refused & self.nodes.keys():
            if self.nodes[peer].says_writable and not self._is_full(peer):
                self._refused.remove(peer)
                self.say(peer, wire.Writable())

    def _completes(self, who, span):
        key, width = (who, span.stripe), self.core.layout.width(span.stripe)
        patchwork = self._patchworks.pop(key, None) or Patchwork(0, width)
        if not (whole := patchwork.add(span, np.empty((0, span.end - span.start), np.uint8))):
            self._patchworks[key] = patchwork
        return whole

    def _got(self, peer, digest):
        if digest in self._asked.get(peer, ()) and digest in self._todo.get(peer, ()):
            self.read[peer].add(digest)
            self._todo[peer].remove(digest)
            self._asked[peer].remove(digest)
            self._ask(peer, [digest])

    def _ask(self, peer, settled):
        todo = self._todo[peer]
        wanted = [
            digest
            for digest in dict.fromkeys(todo[: self._ahead])
            if digest not in self._asked[peer]
        ]
        self._asked[peer].update(wanted)
        self.say(
            peer, wire.Demand(settled, wanted, todo[: self._ahead // 4], len(todo) > self._ahead)
        )
