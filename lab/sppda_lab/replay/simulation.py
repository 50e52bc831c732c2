"""The server's core with a fake clock, a link that is never full, and nodes that answer at once.

Every want, round and answer goes through the core, as in the daemon. Only the bytes are left out:
rounds and messages are booked by their sizes.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby, islice
from operator import itemgetter

from sppda.arrays.formats.writing import parameters
from sppda.coding.layout import MISSING, Stripe, whole_key
from sppda.coding.plain import KEEP, KEEP_ALL, Peer
from sppda.wire import messages as wire
from sppda.wire.bodies import Manifest, ManifestChanges
from sppda.wire.packing import SMALL_ARRAY_BYTES, pack_array, unpack
from sppda_client.core.downloads import LEAST_PREDICTED_BYTES
from sppda_client.prediction.segments import Segment
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.logs.parts import HEADER_BYTES
from sppda_lab.replay.outcome import Bill
from sppda_lab.replay.payloads import Payloads
from sppda_lab.replay.preview import stand_in
from sppda_lab.replay.trace import Request, Trace
from sppda_lab.replay.users import User
from sppda_server.caching.state import State, next_state
from sppda_server.delivery.core import Action, Core, CoreSettings, Tell
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.path import Path
from sppda_server.delivery.schedule.scheduler import CodedRound
from sppda_server.delivery.schedule.transfers import PlainRound
from sppda_server.library.snapshot import Location, Snapshot

_MOST_ASKED_STRIPES, _MOST_STRIPES, _LEAST_CACHED_STRIPES = 1_000_000, 200_000, 256
"""A trace with more is cut into larger stripes, or into up to four times as many if the
caches would hold too few of those."""
_STRIPES_A_REQUEST, _STRIPES_A_TRACE = 64, 2048
"""The most that a short trace is cut into, so that the work follows its lines and not its sizes."""
_MOST_BEGUN = 4096
_BATCHES = 16
"""Shares are placed in so many, since the ledger takes memory for each entry that a node lacks."""
# The bytes of messages, without their payloads.
_MANIFEST, _DIGEST, _UNCHANGED, _WELCOME, _ADVICE = 97, 32, 16, 60, 60
_ABSENT, _DECLINED = 50, 45
_ROUND, _MEMBER, _PLAIN, _SPAN, _TAKER, _DROP = 22, 42, 22, 48, 25, 12


class Simulation:
    """It is the `Server` of its users."""

    def __init__(
        self, deployment: Deployment, names: Sequence[bytes], trace: Trace, window: float
    ) -> None:
        sizes = trace.sizes
        self._now, self._names, self._sizes = 0.0, names, sizes
        self._link = self._content = self._placement = 0.0
        self._settings = settings = CoreSettings(
            array=deployment.array, sizing=deployment.sizing, window=window, idle_skipped=True
        )
        state = next_state(None, settings)
        self._real_stripe = state.stripe_size
        coarse = _coarse_stripe(deployment, trace)
        self.stripe_size = self._real_stripe * max(1, coarse // self._real_stripe)
        self._begun: dict[tuple[int, bytes], tuple[int, float]] = {}
        """Of a larger stripe that a user has read in part: the bytes left, and the cost of each."""
        self._snapshot = snapshot = stand_in(dict(zip(names, sizes, strict=True)), self.stripe_size)
        stripes = (location.stripe for location in snapshot.placed.values())
        self._files = [tuple(islice(stripes, -(-size // self.stripe_size))) for size in sizes]
        self._opened = [0] * len(sizes)
        """For each file, a bit for each user that knows its manifest."""
        self._users = {k: User(k, self) for k in range(1, deployment.array.users + 1)}
        self._reading: set[int] = set()
        self._wake_at = math.inf
        """No user's predictions change by time alone before this."""
        self._got: dict[tuple[Peer, int, bytes], int] = {}
        """The bytes of each block that have come, of stripes that are not whole yet."""
        self._manifests: dict[Peer, set[bytes]] = defaultdict(set)
        """The fingerprints of those that each node keeps."""
        self._serve(dataclasses.replace(state, stripe_size=self.stripe_size))
        for batch in range(1, 1 if settings.sizing else _BATCHES):
            first = islice(snapshot.placed.items(), len(snapshot.placed) * batch // _BATCHES)
            self._publish(_with_stripes(dict(first), self.stripe_size))
        self._publish(snapshot)

    def play(self, wave: Sequence[Request], now: float) -> float:
        before, began = self._link, max(self._now, now)
        for start, requests in groupby(wave, itemgetter(3)):
            if start:
                self._run(until=began + start)
            self._pass_time(began + start)
            asking: dict[int, None] = {}
            for user, file, size, _, first in requests:
                self._users[user].request(file, size, first)
                asking[user] = None
            for user in asking:
                self._ask(user)
        self._settle()
        return self._link - before

    def bill(self) -> Bill:
        array, tiers = self._core.layout.array, self._core.policy.tier_sizes()
        link, content, placement = map(round, (self._link, self._content, self._placement))
        return Bill(link, content, placement, dict(parameters(array)), tiers)

    def open(
        self, user: int, file: int, size: int, start: int
    ) -> tuple[Segment | None, Sequence[Stripe], bool]:
        stripes: Sequence[Stripe] = self._files[file]
        company, whole = self._answer(user, file), self._sizes[file]
        read = Segment(self._names[file])
        if size < whole:
            stripes = self._part(user, stripes, start, start + size)
            if start or size < whole - HEADER_BYTES:
                read = Segment(read.name, start, start + size)
        return read if size and whole >= LEAST_PREDICTED_BYTES else None, stripes, company

    def look_up(self, user: int, name: bytes) -> bool:
        if (file := self._indices.get(name)) is None:
            self._link += _ABSENT + len(name)
        else:
            self._answer(user, file)
        return file is not None

    def known(self, user: int, name: bytes) -> Manifest | None:
        if (file := self._indices.get(name)) is None or not self._opened[file] >> user & 1:
            return None
        digests = self._snapshot.files[name].stripes
        return Manifest(name, self._sizes[file], 0, b"", self.stripe_size, digests)

    def is_hot(self, user: int, digest: bytes) -> bool:
        return self._core.policy.holdings.is_hot_for(self._core.nodes.users[user].peer, digest)

    def holds_whole(self, user: int, digest: bytes) -> bool:
        return self._core.ledger.holds_whole(self._core.nodes.users[user].peer, digest)

    @cached_property
    def _indices(self) -> dict[bytes, int]:
        return {name: file for file, name in enumerate(self._names)}

    def _answer(self, user: int, file: int) -> bool:
        """Tell a user of a file's version. Returns whether it has company."""
        if self._opened[file] >> user & 1:
            self._link += _UNCHANGED
        else:
            self._link += _MANIFEST + len(self._names[file]) + _DIGEST * len(self._files[file])
            self._opened[file] |= 1 << user
        return self._core.scheduler.wants.opened(self._core.nodes.users[user], self._now)

    def _part(self, user: int, stripes: Sequence[Stripe], start: int, end: int) -> list[Stripe]:
        """Those with these bytes. A larger stripe costs only the real ones among them."""
        step, real, needed = self.stripe_size, self._real_stripe, []
        for n in range(start // step, -(-end // step) if start < end else 0):
            low = max(0, start - start % real - n * step)
            size = min(stripes[n].size, end + -end % real - n * step) - low
            if size == stripes[n].size or self._begins(user, stripes[n], low, size):
                needed.append(stripes[n])
        return needed

    def _begins(self, user: int, stripe: Stripe, start: int, size: int) -> bool:
        """Only the first part of a larger stripe is asked for. The next ones cost as it did."""
        policy, begun = self._core.policy, self._begun
        left, cost = begun.pop((user, stripe.digest), (0, 0.0))
        if is_first := not start or left < size:
            share = sum(policy.layout.lacking) / policy.layout.array.cells.size
            cost = share if policy.is_coded(stripe.digest) else 1
            left, cost = stripe.size, 0 if self.is_hot(user, stripe.digest) else cost
            self._book_content(-left * cost)
        self._book_content(size * cost)
        begun[user, stripe.digest] = left - size, cost
        if len(begun) > _MOST_BEGUN:
            del begun[next(iter(begun))]
        return is_first

    def _book_content(self, size: float) -> None:
        self._link += size
        self._content += size

    def _serve(self, state: State) -> None:
        """All nodes connect to a new core, behind one relay. Their hot stripes have stayed."""
        self._core = core = Core(self._settings, state)
        self._payloads, link = Payloads(core.layout), Path()
        link.estimate.rate = math.inf
        link.most_piece_bytes *= self.stripe_size // self._real_stripe
        hellos = [("relay", 1), *filter(core.policy.needs, core.policy.rows)]
        for role, number in hellos:
            hello = wire.Hello(role, str(number), b"r", relayed=True, spans=True)  # type: ignore[arg-type]
            connection = link if role == "relay" else Path()
            node = Node(hello, number, connection, "", self._now, slack=math.inf)
            core.join(node, self._now)
            if role != "relay":
                entries = core.policy.entries(node.peer)
                held = [whole_key(digest) for digest, need in entries if need == KEEP_ALL]
                core.receive(node, wire.Route(b"r"), self._now)
                core.receive(
                    node, wire.Holding(held, True, [*self._manifests[node.peer]]), self._now
                )
        for number, user in self._users.items():
            user.connected(needs_rounds=bool(core.policy.sizing or core.layout.lacking[number - 1]))
        size = len(pack_array(core.layout.array)[1])
        copies = 1 if size > SMALL_ARRAY_BYTES else len(hellos)
        self._placement += len(hellos) * _WELCOME + size * copies
        self._link += len(hellos) * _ADVICE

    def _publish(self, snapshot: Snapshot) -> None:
        self._perform(self._core.scanned(snapshot, self._now))
        self._settle()

    def _settle(self) -> None:
        """Until the downloads and placement have ended, and no review is due."""
        while True:
            core = self._core
            self._run(until=math.inf)
            if not core.reviews.is_due:
                return
            verdict = core.reviews.review()
            if split := core.reviews.other_split(verdict):
                self._serve(core.policy.state().with_array(*split))
                self._perform(self._core.scanned(self._snapshot, self._now))
            self._perform(self._core.reviewed(verdict, core.reviews))

    def _run(self, until: float) -> None:
        """Send the rounds that start before this time."""
        core = self._core
        while self._reading or core.ledger.lacking:
            if actions := core.next_round(self._now):
                self._perform(actions)
            elif (wake_at := core.scheduler.wake_at) < until:
                self._now = max(self._now + 1e-3, wake_at)
            else:
                assert until < math.inf
                return

    def _pass_time(self, now: float) -> None:
        """Users withdraw the predictions of readers that have not come back."""
        self._now = max(self._now, now)
        if self._now >= self._wake_at:
            for number, user in self._users.items():
                if self._now >= user.predictions.wake_at:
                    self._ask(number)
            self._wake_at = min([user.predictions.wake_at for user in self._users.values()])

    def _ask(self, number: int, arrived: Sequence[bytes] = (), *, declined: bool = False) -> None:
        """A user gets these stripes, and tells the server what it wants next."""
        user, core = self._users[number], self._core
        user.arrived(arrived, declined=declined)
        demand = user.demand(self._now)
        (self._reading.add if user.is_reading else self._reading.discard)(number)
        self._wake_at = min(self._wake_at, user.predictions.wake_at)
        if actions := core.receive(core.nodes.users[number], demand, self._now):
            self._perform(actions)

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, CodedRound):
                self._take_coded(action)
            elif isinstance(action, PlainRound):
                self._take_plain(action)
            else:
                self._take_message(action)

    def _take_message(self, told: Tell) -> None:
        if isinstance(told.message, wire.Drop):
            self._placement += _DROP + (_DIGEST + 2) * len(told.message.digests)
        elif isinstance(told.message, wire.Manifests):
            changes, kept = unpack(told.body, ManifestChanges), self._manifests[told.node.peer]
            kept.difference_update(changes.forget)
            kept.update(manifest.fingerprint for manifest in changes.keep)
            self._link += _DROP + len(told.body)
        elif isinstance(told.message, wire.Declined):  # it has become hot
            self._link += _DECLINED
            self._ask(told.node.number, [told.message.digest], declined=True)

    def _take_coded(self, coded: CodedRound) -> None:
        self._link += _ROUND
        for turn in coded.in_turn(self._payloads.size):
            self._link += _MEMBER * sum(len(one.spans) for one in turn)
            self._book_content(self._payloads.size(turn))
        width = self._core.layout.width
        for user, spans in coded.members.items():
            if whole := [stripe.digest for stripe, _, end in spans if end == width(stripe)]:
                self._ask(user.number, whole)

    def _take_plain(self, plain: PlainRound) -> None:
        header = _PLAIN + _SPAN * len(plain.spans) + _TAKER * len(plain.takers)
        if plain.readers:
            self._link += header
            self._book_content(plain.size)
        else:
            self._placement += header + plain.size
        core, width = self._core, self._core.layout.width
        whole = [
            stripe.digest for stripe, start, end in plain.spans if end - start == width(stripe)
        ]
        for peer, need in plain.takers:
            node, stored = core.nodes.of_role(peer.role)[peer.number], []
            if need & KEEP:
                stored = whole or self._completed(peer, KEEP, plain)
                stored = [*map(whole_key, stored)] if need & KEEP_ALL == KEEP_ALL else stored
            if actions := core.receive(node, wire.Took(plain.number, stored), self._now):
                self._perform(actions)
            if need & MISSING and (read := whole or self._completed(peer, MISSING, plain)):
                self._ask(peer.number, read)

    def _completed(self, peer: Peer, purpose: int, plain: PlainRound) -> list[bytes]:
        """A round that carries a stripe in part has only that one span."""
        ((stripe, start, end),) = plain.spans
        got = self._got.pop(key := (peer, purpose, stripe.digest), 0) + end - start
        if got < self._core.layout.width(stripe):
            self._got[key] = got
            return []
        return [stripe.digest]


def _coarse_stripe(deployment: Deployment, trace: Trace) -> int:
    asked, library = sum(trace.asked), sum(trace.sizes)
    helpers, private = deployment.cache_sizes(library)
    coarse = max(asked // _MOST_ASKED_STRIPES, library // _MOST_STRIPES)
    fitting = (max(helpers) + private) // _LEAST_CACHED_STRIPES
    by_lines = max(asked, library) // (_STRIPES_A_TRACE + _STRIPES_A_REQUEST * trace.requests)
    return max(min(coarse, fitting), coarse // 4, by_lines)


def _with_stripes(locations: dict[bytes, Location], stripe_size: int) -> Snapshot:
    """It shares them with the whole library's snapshot, and names no file."""
    snapshot = Snapshot({}, stripe_size)
    snapshot.placed.update(locations)
    return snapshot
