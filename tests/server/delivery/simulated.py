"""The real scheduler and ledger, with a simulated clock, link and nodes."""

import heapq
import itertools
from collections import Counter, defaultdict

import numpy as np

from sppda.coding.layout import MISSING, Layout, digest_of
from sppda.coding.plain import KEEP, Patchwork, Peer, peers_of
from sppda_lab.config.scheme import example
from sppda_server.delivery.lanes import Path, Piece
from sppda_server.delivery.placing import Conditions
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.library.snapshot import Snapshot
from sppda_server.library.versions import FileEntry, Signature
from sppda_server.placement.ledger import Ledger

RELAY = Path("relay", b"r")
LAYOUT = Layout(example())
STRIPE = LAYOUT.stripe_size
PEERS = peers_of(LAYOUT)


def user(number):
    return Peer("user", number)


def helper(number):
    return Peer("helper", number)


def snapshot(sizes, version=0):
    def entry(name, size):
        digests = (digest_of(f"{name}/{version}/{n}".encode()) for n in range(0, size, STRIPE))
        return FileEntry(name.encode(), Signature(size, 0, 0, 0), b"whole", b"".join(digests))

    return Snapshot({name.encode(): entry(name, size) for name, size in sizes.items()}, STRIPE)


class World:
    def __init__(self, sizes, bits=20e6, round_trip=0.0, placement_bits=None):
        self.now, self.bits, self.round_trip = 100.0, bits, round_trip
        self.ledger = Ledger(LAYOUT)
        self.scheduler = Scheduler(LAYOUT, self.ledger, 0.1, placement_bits)
        self.held, self.read = defaultdict(set), defaultdict(set)
        self.sent, self.rounds, self.longest_queue = Counter(), [], 0.0
        self.frozen, self.full, self.off_hours = {}, set(), False
        self._events, self._order, self._free_at = [], itertools.count(), 0.0
        self._patchworks, self._todo, self._asked = {}, {}, {}
        self.scan(sizes)

    @property
    def placed(self):
        """The nodes that really hold their rows of everything."""
        return {peer for peer in PEERS if self.held[peer] >= self.ledger.snapshot.stripes.keys()}

    def scan(self, sizes):
        self.ledger.scanned(snapshot(sizes), self.now)

    def connect(self, *peers, path=RELAY):
        for peer in peers or PEERS:
            self.ledger.open(peer, self.held[peer].difference_update)
            self.scheduler.join(peer, path or Path("own", peer), self.now)
            self.ledger.holding(peer, list(self.held[peer]), True, self.now)

    def disconnect(self, peer):
        self.scheduler.leave(peer)
        self.ledger.close(peer)
        self._todo.pop(peer, None)

    def download(self, number, name):
        """The user reads a file, four stripes ahead."""
        stripes = self.ledger.snapshot.stripes.values()
        self._todo[user(number)] = [one.stripe for one in stripes if one.file.name == name.encode()]
        self._asked[user(number)] = set()
        self._ask(user(number))

    @property
    def downloading(self):
        return any(self._todo.values())

    def run(self, until=lambda: False, seconds=600):
        """Returns the time that it took."""
        start = self.now
        while not until() and self.now < start + seconds:
            silent = {peer for peer, since in self.frozen.items() if self.now - since > 3}
            frozen = {peer for peer, since in self.frozen.items() if self.now - since > 7}
            state = Conditions(silent=silent, frozen=frozen, off_hours=self.off_hours)
            while chosen := self.scheduler.next_round(self.now, state):
                self._send(chosen)
            times = [start + seconds, self.scheduler.wake_at, self._events and self._events[0][0]]
            self.now = max(self.now + 1e-6, min(filter(None, times)))
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
        return self.now - start

    def _send(self, chosen):
        self.rounds.append(chosen)
        if isinstance(chosen, Piece):
            size, kind = chosen.size, "placement" if chosen.is_placement else "plain"
            if chosen.is_placement:
                self.scheduler.placer.spend(size, self.now)
            peers = [peer for peer, _ in chosen.takers]
        else:
            size, kind = min(3, 2 * len(chosen)) * LAYOUT.width(chosen[0].stripe), "coded"
            peers = [user(member.user) for member in chosen]
        self.sent[kind] += size
        self._free_at = max(self._free_at, self.now) + 8 * size / self.bits
        self.longest_queue = max(self.longest_queue, self._free_at - self.now)
        accounts = {peer: self.ledger.accounts[peer] for peer in peers}

        def arrive():
            for n, (peer, account) in enumerate(accounts.items()):
                if self.ledger.accounts.get(peer) is account and peer not in self.frozen:
                    if kind == "coded":
                        self._got(peer, chosen[n].stripe)
                    else:
                        self._take(chosen, *chosen.takers[n])

        heapq.heappush(self._events, (self._free_at + self.round_trip, next(self._order), arrive))

    def _take(self, piece, peer, need):
        stored, problem = [], ""
        for part in piece.parts:
            if need & MISSING and self._completes((peer, need & ~KEEP), part):
                self._got(peer, part.stripe)
            if need & KEEP and self._completes((peer, KEEP), part):
                if peer in self.full:
                    problem = "the disk is full"
                else:
                    stored.append(part.stripe.digest)
        self.held[peer].update(stored)
        self.scheduler.took(peer, piece.number, stored, problem, self.now)

    def _completes(self, who, part):
        key = who, part.stripe
        patchwork = self._patchworks.pop(key, None) or Patchwork(0, LAYOUT.width(part.stripe))
        if not (whole := patchwork.add(part, np.empty((0, part.end - part.start), np.uint8))):
            self._patchworks[key] = patchwork
        return whole

    def _got(self, peer, stripe):
        if stripe in self._todo.get(peer, ()):
            self.read[peer].add(stripe.digest)
            self._todo[peer].remove(stripe)
            self.scheduler.settle(peer.number, stripe.digest, self.now)
            self._ask(peer)

    def _ask(self, peer):
        todo = self._todo[peer]
        for stripe in todo[:4]:
            if stripe not in self._asked[peer]:
                self._asked[peer].add(stripe)
                self.scheduler.want(peer.number, stripe, self.now)
        self.scheduler.report(peer.number, [s.digest for s in todo[:1]], len(todo) > 4, False)
