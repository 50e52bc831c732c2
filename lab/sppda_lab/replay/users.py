"""A simulated user daemon, whose readers take bytes as soon as they come.

The client's own code decides how many files run at once, how far each is read ahead, and what is
predicted. Its `Wants` would decode every stripe, so that part is replaced by bookkeeping.
A trace does not hold the contents of playlists, so only numbered names and the next parts of a file
are predicted.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from sppda.coding.layout import Stripe
from sppda.wire.bodies import Manifest
from sppda.wire.messages import Demand
from sppda_client.core.predictions import Predictions
from sppda_client.core.reading import WHOLE_FILE, ReadAhead
from sppda_client.core.wants import Phase, Want, Wants
from sppda_client.get.concurrency import AT_ONCE, weight_of
from sppda_client.prediction.segments import Segment


class Server(Protocol):
    """What a user asks of the server and of the caches, and is told at once."""

    stripe_size: int

    def open(
        self, user: int, file: int, size: int, start: int
    ) -> tuple[Segment | None, Sequence[Stripe], bool]:
        """The read if it may be predicted from, its stripes, and whether there is company."""

    def look_up(self, user: int, name: bytes) -> bool:
        """Whether there is such a file."""

    def known(self, user: int, name: bytes) -> Manifest | None:
        """The file's manifest, if this user has been sent it."""

    def is_hot(self, user: int, digest: bytes) -> bool:
        """Whether the user's cache or its helper's has the whole stripe."""

    def holds_whole(self, user: int, digest: bytes) -> bool:
        """Whether its own has."""


@dataclass(eq=False, slots=True)
class _Download:
    weight: int
    todo: deque[Stripe]
    ahead: ReadAhead | None
    """A file of one stripe needs none."""
    coming: list[bytes] = field(default_factory=list)


class _Wants(Wants):
    """Only what `Predictions` uses. Nothing is kept as recent."""

    def __init__(self, holds_whole: Callable[[bytes], bool]) -> None:
        super().__init__(0.0)
        self.readers: dict[bytes, list[_Download]] = {}
        """Of each stripe that has been asked for and has not come."""
        self.settled: list[bytes] = []
        self.offered: list[tuple[bytes, int]] = []
        """These two have yet to be told to the server."""
        self.needs_rounds, self._holds_whole = True, holds_whole

    @property
    def takes_predictions(self) -> bool:
        return self.needs_rounds

    def at_hand(self, digest: bytes) -> bool:
        return digest in self.predicted or digest in self.readers

    def has_come(self, digest: bytes) -> bool:
        return digest in self.predicted and self.predicted[digest].phase is Phase.DONE

    def predict(self, stripe: Stripe, chance: float) -> None:
        phase = Phase.PARKED if self._holds_whole(stripe.digest) else Phase.ASKED
        self.predicted[stripe.digest] = Want(stripe, chance=chance, phase=phase)
        self.predicted_bytes += stripe.size
        if phase is Phase.ASKED:
            self.offered.append((stripe.digest, round(100 * chance)))

    def retract(self, digest: bytes) -> None:
        if self.end_prediction(digest) is Phase.ASKED:
            self.settled.append(digest)
            self.offered = [one for one in self.offered if one[0] != digest]

    def end_prediction(self, digest: bytes) -> Phase:
        want = self.predicted.pop(digest)
        self.predicted_bytes -= want.stripe.size
        return want.phase


class User:
    """After any events, `demand` gives what the server is to be told."""

    def __init__(self, number: int, server: Server) -> None:
        self._number, self._server = number, server
        self._wants = _Wants(partial(server.holds_whole, number))
        self.predictions = Predictions(self._wants, lambda name: server.known(number, name))
        self._waiting: deque[tuple[int, int, int]] = deque()
        self._running: dict[_Download, None] = {}
        self._load = 0
        self._is_stale = False
        """Whether its predictions may have to change."""

    @property
    def is_reading(self) -> bool:
        return bool(self._running)

    def connected(self, *, needs_rounds: bool) -> None:
        """To a new server, which knows nothing of its predictions."""
        wants = self._wants
        for digest in [digest for digest in wants.predicted if not wants.has_come(digest)]:
            wants.end_prediction(digest)
        wants.needs_rounds, self._is_stale = needs_rounds, True

    def request(self, file: int, size: int, start: int) -> None:
        self._waiting.append((file, size, start))

    def arrived(self, digests: Iterable[bytes], *, declined: bool = False) -> None:
        """A stripe is declined if it has become hot, so a reader then has it all the same."""
        wants = self._wants
        for digest in digests:
            wants.settled.append(digest)
            for download in wants.readers.pop(digest, ()):
                download.coming.remove(digest)
                if download.ahead:
                    download.ahead.advance(self._server.stripe_size)
            if want := wants.predicted.get(digest):
                want.phase = Phase.PARKED if declined else Phase.DONE
                self._is_stale |= not declined

    def demand(self, now: float) -> Demand:
        wants, running, waiting = self._wants, self._running, self._waiting
        wanted, hits, needed = list[bytes](), list[bytes](), list[bytes]()
        for download in list(running):
            self._fill(download, wanted, hits, needed)
        while waiting and self._load + (weight := weight_of(waiting[0][1])) <= AT_ONCE:
            self._fill(self._open(*waiting.popleft(), weight, now), wanted, hits, needed)
        if self._is_stale or now >= self.predictions.wake_at:
            self._predict(now)
        settled, offered, wants.settled, wants.offered = wants.settled, wants.offered, [], []
        blocked, more = [], False
        for download in running:
            blocked.append(download.coming[0])
            more = more or bool(download.todo)
        ahead = self._wants.is_ahead
        return Demand(settled, wanted, blocked, more, False, [], [], hits, offered, needed, ahead)

    def _open(self, file: int, size: int, start: int, weight: int, now: float) -> _Download:
        predictions = self.predictions
        read, stripes, predictions.has_company = self._server.open(self._number, file, size, start)
        if read:
            predictions.predictor.observe(read, now)
        self._is_stale = True
        ahead = ReadAhead(WHOLE_FILE, 0, ranged=False) if len(stripes) > 1 else None
        self._running[download := _Download(weight, deque(stripes), ahead)] = None
        self._load += weight
        return download

    def _fill(
        self, download: _Download, wanted: list[bytes], hits: list[bytes], needed: list[bytes]
    ) -> None:
        """Read what is at hand, and ask for the next stripes."""
        wants, size = self._wants, self._server.stripe_size
        todo, coming, ahead = download.todo, download.coming, download.ahead
        while todo and (not ahead or len(coming) * size < ahead.reach(size)):
            digest = todo.popleft().digest
            phase = wants.end_prediction(digest) if digest in wants.predicted else Phase.PARKED
            if phase is not Phase.PARKED:
                needed.append(digest)
            elif digest not in wants.readers:
                phase = Phase.DONE if self._server.is_hot(self._number, digest) else Phase.ASKED
                (hits if phase is Phase.DONE else wanted).append(digest)
            if phase is not Phase.DONE:
                wants.readers.setdefault(digest, []).append(download)
                coming.append(digest)
            elif ahead:
                ahead.advance(size)
        if not coming:
            del self._running[download]
            self._load -= download.weight

    def _predict(self, now: float) -> None:
        predictions, self._is_stale = self.predictions, False
        has_runs = predictions.has_company and predictions.predictor.runs(now)
        if has_runs or self._wants.predicted or now >= predictions.wake_at:
            while unknown := predictions.update((), now):
                for name in unknown:
                    predictions.answered(name, found=self._server.look_up(self._number, name))
