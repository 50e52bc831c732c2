"""The core's top: each download learns its file's present version, and reads some stripes ahead.

The driver passes every event to `Downloads` or, if it is about one stripe, to its `wants`. After
any number of events, and at `wake_at`, it calls `poll` and carries out the actions.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sppda.errors import SppdaError, Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.fields import SMALL_FILE_BYTES
from sppda.wire.messages import Open, Opened, Progress
from sppda_client.core.actions import Action, Cancel, FetchManifest, Reply
from sppda_client.core.admission import AdmissionControl
from sppda_client.core.budget import Budget
from sppda_client.core.lookups import Lookups
from sppda_client.core.predictions import Predictions
from sppda_client.core.reading import WHOLE_FILE, ByteRange, ReadAhead, Slice, slices
from sppda_client.core.versions import Answer, Versions
from sppda_client.core.wants import Scheme, Want, Wants
from sppda_client.prediction.predictor import Prediction
from sppda_client.prediction.segments import Segment

_LEAST_PUSHED_BYTES = 128 << 10
_MOST_SMALL_COMING, _MOST_LARGE_COMING = 128, 288
"""The stripes of small and of large files that readers wait for at once. Further readers take
turns. With read-ahead, predictions and what it pushes, a server then has under 1,024 wants."""
_MOST_SMALL_BLOCKED, _MOST_LARGE_BLOCKED = 128, 48
"""Every Demand repeats the blocked stripes, and the server needs to know only the next ones."""
_BUFFER_BYTES = 128 << 10
"""What a reader's connection takes of the budget, beside its stripe."""
_MOST_FURTHER_ON = 16
"""More long reads than this fill their user's seat without any prediction."""
_NO_SUCH_FILE = (404, 409, 422)
_KEPT_OF_A_SCAN = 3
LEAST_PREDICTED_BYTES = 4 << 10
"""Looking a smaller file up would cost about what its ride saves."""
_MOST_STRIPES_FURTHER, _FURTHER_CHANCE = 4, 0.75
"""A long read is predicted one stripe beyond its read-ahead, and one more for each that is read."""


@dataclass(eq=False)
class _Download:
    name: bytes
    ahead: ReadAhead
    keep: bool
    predicts: bool
    admission: "AdmissionControl[_Download]"
    """That of small files or that of large ones."""
    size: int = 0
    position: int = 0
    stripe_size: int = 1
    end: int = 0
    """Of its range, if it has only one."""
    stripes_read: int = 0
    held: deque[tuple[Want, Slice]] = field(default_factory=deque)
    upcoming: Slice | None = None
    """The first slice that is not held."""
    given_up: list[Slice] = field(default_factory=list)
    """The slices after that which were held before, with the nearest last."""
    rest: Iterator[Slice] = field(default_factory=lambda: iter(()))
    is_reading: bool = False
    is_busy: bool = False
    """The reader has been given the first slice that is held, and has not finished with it."""
    given_at: float | None = None
    taken: int = 0
    """The bytes of that slice that the reader has copied."""
    idle_since: float = math.inf
    passed: deque[bytes] | None = None
    """In a read that is too long to be kept, the stripes that have been read and are recent."""

    @property
    def has_stripe(self) -> bool:
        return bool(self.held) and self.held[0][0].result is not None

    def step(self) -> None:
        """The upcoming slice is held now."""
        self.upcoming = self.given_up.pop() if self.given_up else next(self.rest, None)

    def blocked_on(self) -> bytes | None:
        """The stripe that the reader waits for, or will before it could be sent."""
        ready = 0
        for want, part in self.held:
            if want.result is None and not want.local:
                return want.stripe.digest if not ready or self.ahead.is_low(ready) else None
            ready += part.size
        return None

    def further_on(self) -> Prediction | None:
        """What follows the stripes that are held."""
        if not (self.predicts and self.is_reading and (part := self.upcoming)):
            return None
        start, depth = part.end - part.size, min(_MOST_STRIPES_FURTHER, 1 + self.stripes_read)
        end = min(self.end, start + depth * self.stripe_size)
        return Prediction(Segment(self.name, start, end), _FURTHER_CHANCE)


class Downloads:
    """A reader calls `open`, `read`, `advance` for each slice, and `close` at any time.

    Each call but `close` leads to one `Reply`, except the `advance` after the last slice. A reader
    that may stall does not keep the slice, but `take`s it piece by piece.
    """

    def __init__(self, now: float, budget: Budget | None = None) -> None:
        self._budget = budget = budget or Budget()
        self.wants = Wants(now, budget)
        self.round_trip = 0.0
        """To the server, as the driver last measured it."""
        self._downloads: dict[int, _Download] = {}
        """Whichever has waited longest since its last slice comes first."""
        self._small = AdmissionControl[_Download](budget.small, _MOST_SMALL_COMING)
        self._large = AdmissionControl[_Download](budget.large, _MOST_LARGE_COMING)
        self._is_congested = False
        """So many large files wait for the server that read-ahead would only grow old there."""
        self._numbers = itertools.count()
        self._lookups = Lookups()
        self.versions, self._now = Versions(), now
        self.predictions = Predictions(self.wants, self.versions.known)
        self._observed: list[Segment] = []
        self._ages: list[tuple[Manifest, float]] = []
        """What the server has told since the last poll, which will tell the time."""
        self._stripe_size = 1
        self._actions: list[Action] = []

    @property
    def wake_at(self) -> float:
        return min(one.wake_at for one in (self.wants, self.predictions, self._small, self._large))

    def name_of(self, digest: bytes) -> bytes | None:
        """Of a file for which this stripe is wanted."""
        for download in self._downloads.values():
            if any(want.stripe.digest == digest for want, _ in download.held):
                return download.name
        return None

    def progress(self) -> list[Progress]:
        known = [one for one in self._downloads.values() if one.size]
        return [Progress(one.name, one.position, one.size) for one in known[:8]]

    # Readers

    def open(
        self,
        name: bytes,
        likely: Sequence[ByteRange],
        ranged: bool,
        keep: bool,
        predicts: bool = False,
    ) -> int:
        """Ask for the file's version. Returns the download's number. See `Wants.hold` for `keep`.

        The `likely` ranges set out meanwhile. If a version was seen before, its stripes are
        asked for on the guess that it still holds, unless that guess failed the last time.
        The server pushes those of any other version.
        If the download `predicts`, what may follow it is offered to the server.
        """
        number, known = next(self._numbers), self.versions.known(name)
        ahead = ReadAhead(likely, self.round_trip, ranged=ranged)
        self._downloads[number] = download = _Download(name, ahead, keep, predicts, self._large)
        if known and not self.versions.is_changing(name):
            self._plan(download, known, likely)
        start, end, stripes, most = 0, 0, 0, 0
        if likely:
            (start, end), size = likely[0], self._stripe_size
            stripes = -(-ahead.reach(size) // size)
            most = (stripes + 1) * size
            stripes += ahead.is_exact  # such a range may begin anywhere in a stripe
        fingerprint = known.fingerprint if known else b""
        self._lookups.add(Open(number, name, fingerprint, start, end, stripes, most), known)
        return number

    def open_version(self, manifest: Manifest, keep: bool, predicts: bool) -> int:
        """As `open`, for a version that the server need not confirm. No `Reply` follows."""
        number, ahead = next(self._numbers), ReadAhead(WHOLE_FILE, 0, ranged=False)
        self._downloads[number] = _Download(
            manifest.name, ahead, keep, predicts, self._large, manifest.size
        )
        return number

    def crosses(self, number: int) -> bool:
        """Whether any stripe that a download holds now has come over the link for it, or will."""
        return any(want.crosses for want, _ in self._downloads[number].held)

    def read(self, number: int, manifest: Manifest, ranges: Sequence[ByteRange]) -> None:
        """What is too long to be kept whole would only push others' stripes out, and its own."""
        download = self._downloads[number]
        size = sum(end - start for start, end in ranges)
        is_scan = download.keep and size > self.wants.budget.recent
        download.passed = deque() if is_scan else None
        download.is_reading, download.is_busy = True, False
        download.taken, download.idle_since = 0, math.inf
        download.ahead.adapt(self.round_trip)
        self._plan(download, manifest, ranges)
        if download.predicts and len(ranges) == 1 and manifest.size >= LEAST_PREDICTED_BYTES:
            is_whole = ranges[0] == (0, manifest.size)
            self._observed.append(Segment(download.name, *(() if is_whole else ranges[0])))

    def take(self, number: int, most: int, now: float) -> memoryview:
        """The next bytes of the slice that the reader was given. No action follows from this.

        There are none at its end, or if the reader has stalled and lost the stripe to another.
        Either way it calls `advance`, and its next slice begins where these bytes ended.
        """
        download = self._downloads[number]
        if not download.held:
            return memoryview(b"")
        want, part = download.held[0]
        assert isinstance(want.result, memoryview)
        start = part.first + download.taken
        download.taken, download.idle_since = min(part.size, download.taken + most), now
        return want.result[start : part.first + download.taken]

    def advance(self, number: int) -> None:
        """The reader has finished with the slice that it was given."""
        download = self._downloads[number] = self._downloads.pop(number)
        download.is_busy, download.taken, download.idle_since = False, 0, math.inf
        if not download.held:
            self._fill(download)
            return
        want, part = download.held.popleft()
        download.position = part.end
        download.ahead.advance(part.size)
        download.stripes_read += 1
        self._fill(download)
        self.wants.release(want)
        if download.passed is not None:
            download.passed.append(want.stripe.digest)
            while len(download.passed) > (
                _KEPT_OF_A_SCAN if download.held or download.upcoming else 0
            ):
                self.wants.forget(download.passed.popleft())

    def close(self, number: int) -> None:
        download = self._downloads.pop(number)
        self._replace(download, [])
        if job := self._lookups.end(number):
            self._actions.append(Cancel(job))

    # The server

    def connected(self, scheme: Scheme, sends_open: bool = True) -> None:
        self._lookups.sends_open, self._stripe_size = sends_open, scheme.layout.stripe_size
        self.wants.connected(scheme)
        self.versions.connected(math.nextafter(self._now, math.inf))

    def disconnected(self, now: float) -> None:
        self._lookups.disconnected(self._downloads)
        self.wants.disconnected(now)
        self.predictions.disconnected()

    def opened(self, answer: Opened, body: bytes) -> None:
        """Raises ProtocolError."""
        (request, known, asked_at), result, pushed = self._lookups.opened(answer, body)
        self._learn(request.name, result, asked_at)
        if isinstance(result, Manifest):
            self._ages.append((result, answer.age / 1000))
            self.predictions.has_company = answer.company
        if download := self._downloads.get(answer.number):
            if result != known:
                if isinstance(result, Manifest):
                    self._classify(download, result)
                self._replace(download, [Slice(stripe, 0, stripe.size, 0) for stripe in pushed])
            self._answer(answer.number, result)
        if request.stripes:
            self.wants.opened(answer.number, pushed)

    def manifest_fetched(self, job: FetchManifest, result: Manifest | SppdaError) -> None:
        if download := self._downloads.get(job.download):
            if result != self.versions.known(job.name):
                self._replace(download, [])
            self._learn(job.name, result, job.asked_at)
            self._answer(job.download, result)

    # Time, and the actions

    def poll(self, now: float) -> list[Action]:
        """All that has changed since the last call goes to the server in one message."""
        downloads, self._now = self._downloads.values(), now
        while self._ages:
            self.versions.note_age(*self._ages.pop(), now)
        while self._observed:
            self.predictions.predictor.observe(self._observed.pop(0), now)
        self._admit(now)
        further_on = filter(
            None, map(_Download.further_on, () if self._is_congested else downloads)
        )
        unknown = self.predictions.update(itertools.islice(further_on, _MOST_FURTHER_ON), now)
        actions, self._actions = self._actions + self.wants.poll(now), []
        for number, download in self._downloads.items():
            if download.given_at is not None and not download.is_busy:
                download.ahead.took(now - download.given_at)
                download.given_at = None
            if download.is_reading and download.held and not download.is_busy:
                want, part = download.held[0]
                if (result := want.result) is not None:
                    download.is_busy, download.given_at, download.idle_since = True, now, now
                    if isinstance(result, memoryview):
                        result = result[part.first : part.first + part.size]
                    actions.append(Reply(number, result))
        asking = self._lookups.due
        if self.wants.is_due or asking:  # the server must know the wants before it pushes more
            more = not all(
                self.wants.is_ready(one.upcoming.stripe.digest, keep=one.keep)
                for one in downloads
                if one.upcoming
            )
            actions += self.wants.demands(self._blocked(), more)
        return [*actions, *map(self._ask, asking), *map(self._look_up, unknown)]

    def _blocked(self) -> list[bytes]:
        """Small files come first, since an earlier server takes the stripes in this order."""

        def first(most: int, admission: AdmissionControl[_Download]) -> list[bytes]:
            downloads = (one for one in self._downloads.values() if one.admission is admission)
            digests = dict.fromkeys(filter(None, map(_Download.blocked_on, downloads)))
            return [*itertools.islice(digests, most)]

        large = first(_MOST_LARGE_BLOCKED, self._large)
        self._is_congested = len(large) == _MOST_LARGE_BLOCKED
        return first(_MOST_SMALL_BLOCKED, self._small) + large

    def _look_up(self, name: bytes) -> Open:
        return self._lookups.for_prediction(next(self._numbers), name, self._now)

    def _ask(self, number: int) -> Open | FetchManifest:
        question = self._lookups.send(number, self._room_for_a_push(), self._now)
        if isinstance(question, Open) and question.stripes:
            self.wants.opening(number)
        return question

    def _room_for_a_push(self) -> int:
        """A small file may come with its answer even while large ones fill their part."""
        promised = self._lookups.promised
        large = min(self.wants.room, self._large.room) - promised
        small = min(SMALL_FILE_BYTES - 1, self._small.room - promised)
        return max(_LEAST_PUSHED_BYTES, small, large // 2)

    def _answer(self, number: int, result: Manifest | SppdaError) -> None:
        download = self._downloads[number]
        self._lookups.end(number)
        if isinstance(result, Manifest):
            download.size = result.size
        self._actions.append(Reply(number, result))

    def _learn(self, name: bytes, result: Manifest | SppdaError, asked_at: float) -> None:
        self.predictions.answered(name, found=isinstance(result, Manifest))
        if isinstance(result, Manifest):
            self.versions.note(name, Answer(result, asked_at))
        elif isinstance(result, Unavailable) and result.status in _NO_SUCH_FILE:
            self.versions.note(name, Answer(None, asked_at))

    # A download's hold on stripes

    def _plan(self, download: _Download, manifest: Manifest, ranges: Sequence[ByteRange]) -> None:
        download.stripe_size, download.end = (
            manifest.stripe_size,
            ranges[0][1] if len(ranges) == 1 else 0,
        )
        self._classify(download, manifest)
        self._replace(download, [], slices(manifest, ranges))

    def _classify(self, download: _Download, manifest: Manifest) -> None:
        admission = self._small if manifest.size < SMALL_FILE_BYTES else self._large
        if admission is not download.admission:
            download.admission.leave(download)
            download.admission = admission

    def _replace(
        self, download: _Download, now: list[Slice], later: Iterator[Slice] | None = None
    ) -> None:
        """The old stripes are released last, so those that are held again stay."""
        old, keep = download.held, download.keep
        download.held = deque((self.wants.hold(part.stripe, keep=keep), part) for part in now)
        download.given_up, download.rest = [], later or iter(())
        download.step()
        self._fill(download)
        for want, _ in old:
            self.wants.release(want)

    def _fill(self, download: _Download) -> None:
        """Hold the stripe that the reader is at once that is admitted, and read ahead of it.

        Nobody reads ahead while others wait for room, or while many wait for the server.
        """
        held, admission, self.wants.is_due = download.held, download.admission, True
        if (first := held[0][1] if held else download.upcoming) is None:
            admission.leave(download)
        elif not admission.ask(download, first.stripe, is_held=bool(held)):
            self._give_up(download)
            first = None
        self._resize()
        reach = download.ahead.reach(download.stripe_size) - sum(part.size for _, part in held)
        while first and (part := download.upcoming) and reach > 0:
            if held and (
                admission.waiting or self._is_congested or not self.wants.fits(part.stripe)
            ):
                break
            held.append((self.wants.hold(part.stripe, keep=download.keep), part))
            reach -= part.size
            download.step()

    def _give_up(self, download: _Download) -> None:
        """Let go of all stripes. What the reader has not taken of them is upcoming again."""
        while download.held:
            want, part = download.held.pop()
            taken = 0 if download.held else download.taken
            if taken < part.size:
                download.given_up += [download.upcoming] if download.upcoming else []
                download.upcoming = part._replace(first=part.first + taken, size=part.size - taken)
            self.wants.release(want)

    def _admit(self, now: float) -> None:
        most = self._budget.large
        self._large.most_bytes = max(most // 4, most - _BUFFER_BYTES * len(self._downloads))
        for admission in (self._small, self._large):
            while True:
                for download in admission.due():
                    self._fill(download)
                if not (stalled := admission.stalled(now)):
                    break
                for download in stalled:
                    self._give_up(download)
                    admission.leave(download)

    def _resize(self) -> None:
        small, large = self._small, self._large
        count = len(small.admitted) + len(large.admitted)
        self.wants.budget = self._budget.beside(small.size + large.size, count)
