"""What one receiver's arrivals say about its path. No I/O.

The time from leaving to arriving, less the least such time, is the wait in a queue. The two clocks
need not agree for that. While a queue is never empty, bytes come out of it at the link's rate.
"""

import math
from collections import deque
from typing import NamedTuple

DATAGRAM_BYTES = 1472
_RUN_SECONDS, _LEAST_RUN_SECONDS, _LEAST_RUN_BYTES = 0.1, 0.004, 2 * DATAGRAM_BYTES
_LEAST_SIGHTINGS = 3
"""In a run that gives a rate. On a thin link they lie further apart than the run's usual length."""
TELLING_DATAGRAMS, _RECENT_INTERVALS = 256, 8
_MARGIN = 0.03
_OUTAGE_SECONDS = 0.1
_FIRST_RANDOM_LOSS, _MOST_RANDOM_LOSS = 0.08, 0.3


class Sighting(NamedTuple):
    """Something crossed the link, when so many bytes had been sent and so many had arrived."""

    sent_at: float
    arrived_at: float
    sent: int
    heard: int


class Interval(NamedTuple):
    first: Sighting
    last: Sighting

    @property
    def seconds(self) -> float:
        return max(1e-6, self.last.arrived_at - self.first.arrived_at)

    @property
    def sending_seconds(self) -> float:
        return max(1e-6, self.last.sent_at - self.first.sent_at)

    @property
    def sent(self) -> int:
        return self.last.sent - self.first.sent

    @property
    def heard(self) -> int:
        return max(0, self.last.heard - self.first.heard)

    def is_outage(self, gap: float) -> bool:
        """Between two sightings in a row. A link that is merely full lets a trickle through."""
        return self.seconds > 2 * gap + _OUTAGE_SECONDS and self.heard < self.sent / 4


class Losses:
    """Loss has two causes. Random loss stays the same at any rate and calls only for parity.

    Congestion grows with the rate. So the lower of recent losses are taken as random, and so is
    loss that a cut in the pace did not cure.
    """

    def __init__(self) -> None:
        self.random = 0.0
        self._recent: list[float] = []
        self._congested = False

    def judge(self, interval: Interval) -> bool | None:
        """Whether clearly more was lost than at random, or None if it is too early to tell."""
        datagrams = interval.sent / DATAGRAM_BYTES
        lost = max(0.0, datagrams - interval.heard / DATAGRAM_BYTES)
        if datagrams < TELLING_DATAGRAMS and lost < 8 + _MOST_RANDOM_LOSS * datagrams:
            return None
        loss = lost / datagrams
        if self._congested and self._is_excess(loss, datagrams):
            self._recent = [one for one in self._recent if one > self.random + _MARGIN]
        self._recent = recent = [*self._recent, loss][-_RECENT_INTERVALS:]
        most = _MOST_RANDOM_LOSS if len(recent) == _RECENT_INTERVALS else _FIRST_RANDOM_LOSS
        self.random = min(sorted(recent)[len(recent) // 4], most)
        self._congested = self._is_excess(loss, datagrams)
        return self._congested

    def is_suspect(self, interval: Interval) -> bool:
        """Too short to judge, but it looks like congestion so far."""
        datagrams = interval.sent / DATAGRAM_BYTES
        return datagrams > 0 and self._is_excess(1 - interval.heard / interval.sent, datagrams)

    def _is_excess(self, loss: float, datagrams: float) -> bool:
        return loss > self.random + _MARGIN + 3 * math.sqrt(self.random / datagrams)


class QueueDelay:
    def __init__(self, first: Sighting, losses: Losses) -> None:
        self.last = self.judged = first
        self.losses = losses
        self.queue = self.peak = self.fall = 0.0
        """`fall` is how far the wait has just dropped though the sender never eased: jitter."""
        self.began: Sighting | None = None
        """The first sighting of the present queue."""
        self.rate: float | None = None
        """What comes out of the present queue, in bytes a second, once that is known."""
        self._least = first.arrived_at - first.sent_at
        self._run: deque[Sighting] = deque()

    def see(self, sighting: Sighting, noise: float, *, eased: bool) -> None:
        """A wait of up to `noise` is no queue. The sender may have `eased` since the last one."""
        before, apart = self.queue, sighting.sent_at - self.last.sent_at
        self._least = min(self._least, delay := sighting.arrived_at - sighting.sent_at)
        self.last, self.queue = sighting, delay - self._least
        drop = before - self.queue
        self.fall = self.fall + drop if drop > apart / 4 and not eased else 0
        if eased and apart > before + noise:  # the link may have stood idle
            self._run.clear()
        if self.queue <= noise:
            self.began, self.rate, self.peak = None, None, 0.0
            self._run.clear()
            return
        self.began, self.peak = self.began or sighting, max(self.peak, self.queue)
        run = self._run
        run.append(sighting)
        while len(run) > _LEAST_SIGHTINGS and _is_long(Interval(run[1], sighting), _RUN_SECONDS):
            run.popleft()

    def level(self, sighting: Sighting, noise: float) -> None:
        """Our own queue had drained when this left. What remains is others', or a longer route."""
        if (delay := sighting.arrived_at - sighting.sent_at) > self._least + noise:
            self._least = delay

    def measure(self, rested_at: float, least_seconds: float, *, lossy: bool) -> None:
        """Update `rate`. A sender that ran dry fills no link, unless the queue grew fast."""
        if len(self._run) < _LEAST_SIGHTINGS:
            return
        # A ping may be read late, and the link was busy until then only if more came afterwards.
        ends = (one for one in reversed(self._run) if lossy or one.heard < self.last.heard)
        interval = Interval(self._run[0], next(ends, self._run[0]))
        if not _is_long(interval, min(max(_LEAST_RUN_SECONDS, least_seconds), _RUN_SECONDS / 2)):
            return
        # What is lost at random may have used the link. But no more comes out than went in.
        # Over TCP, `sent` counts whole chunks, which end in lumps.
        carried = (
            min(interval.sent, interval.heard / (1 - self.losses.random))
            if lossy
            else interval.heard
        )
        rate = carried / interval.seconds
        if rested_at < interval.first.sent_at or interval.seconds > 1.3 * interval.sending_seconds:
            self.rate = rate
        elif self.rate:
            self.rate = max(self.rate, rate)

    @property
    def is_sure(self) -> bool:
        return bool(self._run) and Interval(self._run[0], self._run[-1]).seconds > _RUN_SECONDS / 2


def _is_long(interval: Interval, seconds: float) -> bool:
    return interval.seconds >= seconds and interval.heard >= _LEAST_RUN_BYTES
