"""The client's core between a model of the server and readers, on a simulated clock."""

import random
from collections import Counter, deque

import numpy as np

from sppda.coding.layout import Layout, Member, Span, Stripe, as_bytes, digest_of, width_of
from sppda.coding.plain import WHOLE
from sppda.errors import SppdaError, Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.members import list_members
from sppda.wire.messages import Declined, Demand, Open, Opened, Share
from sppda.wire.packing import pack, pack_envelope, unpack_envelope
from sppda_client.core.actions import (
    Cancel,
    DecodeSpans,
    FetchManifest,
    FetchStripe,
    ReadCaches,
    Reply,
)
from sppda_client.core.downloads import Downloads
from sppda_client.core.reading import WHOLE_FILE
from sppda_client.core.wants import Scheme
from tests.support import MIB, TRIO, random_bytes

SIZE = 2 * MIB
LAYOUT = Layout(TRIO, SIZE)
WIDTH = LAYOUT.width(Stripe(b"", SIZE))
_CONTENT = memoryview(random_bytes(SIZE + 4096))
_ZEROS = np.zeros((LAYOUT.subfiles, WIDTH), np.uint8)


def digest(number):
    return number.to_bytes(32)


def content(one):
    """Each stripe has other bytes, and none takes any memory."""
    return _CONTENT[int.from_bytes(one) :][:SIZE]


def manifest(name, numbers):
    digests = b"".join(map(digest, numbers))
    return Manifest(name, len(numbers) * SIZE, 0, digest_of(digests), SIZE, digests)


class Reader:
    def __init__(self, number, ranges):
        self.number, self.left = number, deque(ranges)
        self.manifest = self.error = self.next_step = None
        self.has_reply = False


class World:
    """Messages wait in queues until a test or `run` moves them. Rounds have a path of their own."""

    def __init__(self, *files, tiered=False, predicts=False, seed=0, budget=None):
        self.now, self.dice = 0.0, random.Random(seed)
        self.core = Downloads(self.now, budget)
        self.wants = self.core.wants
        self.files = {file.name: file for file in files}
        self.scheme = Scheme(LAYOUT, 1, tiered, set(), predicts)
        self.company, self.cuts = True, False
        self.hot, self.readers, self.jobs, self.sent = set(), {}, [], []
        self.crossed, self.fetched = Counter(), []
        self.connect()

    def connect(self):
        self._clear(connected=True)
        self.core.connected(self.scheme)

    def disconnect(self):
        self._clear(connected=False)
        self.core.disconnected(self.now)

    def break_path(self):
        self.path.clear()
        self.wants.path_broke()

    def open(self, name, ranges=WHOLE_FILE, keep=True):
        number = self.core.open(name, ranges, ranges is not WHOLE_FILE, keep, keep)
        self.readers[number] = Reader(number, ranges)
        return self.readers[number]

    def close(self, reader):
        self.core.close(self.readers.pop(reader.number).number)

    def read(self, name, ranges=WHOLE_FILE, keep=True):
        """Returns how many stripes had to cross."""
        before, reader = self.crossed.total(), self.open(name, ranges, keep)
        self.run()
        assert not (reader.error or reader.left)
        return self.crossed.total() - before

    def poll(self, seconds=0.0):
        self.now += seconds
        for action in self.core.poll(self.now):
            if isinstance(action, Demand | Open):
                assert self.is_connected
                self.up.append(unpack_envelope(pack_envelope(action, 0))[1])
                self.sent.append(action)
            elif isinstance(action, Reply):
                self._reply(*action)
            elif isinstance(action, Cancel):
                self.jobs = [job for job in self.jobs if job is not action.job]
            else:
                self.jobs.append(action)

    def moves(self, readers=True):
        """All that could happen next."""
        possible = [
            (self.up, self.serve),
            (self.down, self.receive),
            (self.queued, self.send_round),
            (self.path, self.receive_round),
            (self.jobs, self.finish_job),
            (readers and any(one.has_reply for one in self.readers.values()), self.wake_reader),
        ]
        return [move for ready, move in possible if ready]

    def run(self, readers=True):
        """Until only time-outs are left."""
        for _ in range(100_000):
            self.poll()
            if moves := self.moves(readers):
                moves[0]()
            elif self.core.wake_at < self.now + 1:
                self.now = self.core.wake_at
            else:
                return
        raise AssertionError("the core never comes to rest")

    def serve(self):
        message = self.up.popleft()
        if isinstance(message, Open):
            return self._answer(message)
        for one in message.settled:
            for owed in (self.queued, self.predicted, self.begun):
                owed.pop(one, None)
            self.unsettled.discard(one)
        for one in message.needed:
            if self.predicted.pop(one, None):
                self.queued[one] = False
        for one, percent in message.predicted:
            if not self._is_owed(one):
                self.predicted[one] = percent
        for one in message.wanted:
            self.begun.pop(one, None)
            self.predicted.pop(one, None)
            self.unsettled.discard(one)
            self.queued[one] = one in message.whole
        for one in message.withdrawn:
            if self.queued.pop(one, None) is not None:
                self.begun.pop(one, None)
                self.down.append((Declined(one), b""))
        return None

    def send_round(self):
        if not self.queued[one := next(iter(self.queued))]:
            return self.send_span(one, half=self.cuts and self.dice.random() < 0.5)
        self._sent(one)
        for start, end in (9, WIDTH), (0, 9):
            self.path.append((Span(Stripe(one, SIZE), start, end), WHOLE, _ZEROS[:, start:end]))
        return None

    def send_span(self, one, half=False):
        """The rest of a stripe that is queued or predicted, or half of that, in a coded round."""
        start = self.begun.get(one, 0)
        self.begun[one] = end = WIDTH - half * (WIDTH - start) // 2
        if end == WIDTH:
            self._sent(one)
        listed = list_members(LAYOUT, [Member(1, (Span(Stripe(one, SIZE), start, end),))])
        self.path.append((Share(listed, True), as_bytes(_ZEROS)[: 2 * (end - start)]))

    def ride(self, count):
        """Other users' rounds have so many empty seats."""
        for _ in range(count):
            if self.predicted:
                self.send_span(next(iter(self.predicted)))
                self.run()

    def receive(self):
        message, body = self.down.popleft()
        if isinstance(message, Opened):
            self.core.opened(message, body)
        else:
            self.wants.declined(message.digest, "declined", message.cached)

    def receive_round(self):
        event = self.path.popleft()
        (self.wants.span_arrived if len(event) == 3 else self.wants.round_arrived)(*event)

    def finish_job(self, fails=False):
        job = self.jobs.pop(self.dice.randrange(len(self.jobs)))
        error = Unavailable(503, "It failed.")
        if isinstance(job, FetchManifest):
            self.core.manifest_fetched(job, error if fails else self.files[job.name])
        elif isinstance(job, DecodeSpans):
            self.wants.spans_decoded(job, None if fails else _ZEROS[:, : width_of(job.spans)])
        elif fails or (isinstance(job, ReadCaches) and job.stripe.digest not in self.hot):
            self.wants.failed(job, error)
        else:
            self.fetched += [job] * isinstance(job, FetchStripe)
            self.wants.succeeded(job, content(job.stripe.digest))

    def wake_reader(self):
        reader = self.dice.choice([one for one in self.readers.values() if one.has_reply])
        reader.has_reply = False
        if not reader.error:
            reader.next_step()
        if reader.error or not reader.left:
            self.close(reader)

    def _clear(self, connected):
        self.is_connected, self.queued, self.unsettled = connected, {}, set()
        self.predicted, self.begun = {}, {}
        self.up, self.down, self.path = deque(), deque(), deque()

    def _is_owed(self, one):
        return one in self.queued or one in self.predicted or one in self.unsettled

    def _sent(self, one):
        for owed in (self.queued, self.predicted, self.begun):
            owed.pop(one, None)
        self.unsettled.add(one)
        self.crossed[one] += 1

    def _answer(self, request):
        if (file := self.files.get(request.name)) is None:
            return self.down.append((Opened(request.number, 404), b""))
        if file.fingerprint == request.known:
            return self.down.append((Opened(request.number, company=self.company), b""))
        numbers = file.stripes_in(request.start, request.end)
        pushed = numbers[: min(request.stripes, request.most // SIZE)]
        for one, _ in map(file.stripe, pushed):
            if not self._is_owed(one):
                self.queued[one] = False
        return self.down.append(
            (Opened(request.number, 200, len(pushed), self.company), pack(file))
        )

    def _reply(self, number, result):
        if (reader := self.readers.get(number)) is None:
            return
        assert not reader.has_reply
        reader.has_reply = True
        if isinstance(result, SppdaError):
            reader.error = result
        elif isinstance(result, Manifest):
            reader.manifest = result
            reader.left = deque((start, min(end, result.size)) for start, end in reader.left)
            reader.next_step = lambda: self.core.read(number, result, [*reader.left])
        else:
            start, end = reader.left.popleft()
            expected = content(reader.manifest.stripe(start // SIZE).digest)[start % SIZE :]
            assert len(result) == min(end - start, len(expected))
            assert result[:64] == expected[: min(64, len(result))]
            if start + len(result) < end:
                reader.left.appendleft((start + len(result), end))
            reader.next_step = lambda: self.core.advance(number)
