"""The estimate of a path's rate and round trip, and pacing by it. No I/O: time is an argument.

Every path has one `Estimate`. A short TCP path needs no more, since its kernel paces it. Multicast
and TCP's streams also have a `Pacer`, which finds the rate from the link's queue:

1. Start. After every pause the link may be another. A short burst goes out, faster than the link
   was, and then only a few times as much as has been confirmed. The first queue gives the rate.
2. Back off. When a queue builds, the pace becomes the rate that comes out of it, and the sender
   pauses until it is gone. Loss beyond the random kind lowers the pace too.
3. Rise. Each round trip without a queue raises the pace, by three times the step before. A pace
   that the sender did not reach has not been tried, and rises only by the least step.
"""

import math
from bisect import bisect
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from sppda_server.delivery.arrivals import (
    DATAGRAM_BYTES,
    TELLING_DATAGRAMS,
    Interval,
    Losses,
    QueueDelay,
    Sighting,
)

_CATCH_UP_SECONDS, _BURST_SECONDS = 0.05, 0.004
_FIRST_RATE, _BLIND_RATE, _LEAST_RATE, _MOST_RATE = 50e6, 1e6, 8e3, 5e9
"""Bytes a second."""
_LEAST_BURST, _USUAL_BURST, _MOST_BURST = 32 << 10, 64 << 10, 256 << 10
MOST_FLYING_BYTES = 16 << 20
"""One late chunk can make a relay hold all of this, and then its nodes' parts of it."""
_LEAST_STEP, _UNSURE_STEP = 0.01, 0.03
_TRIED = 0.85
"""A sender that used less than this of its pace has not shown that the link can take it."""
_PAUSE_SECONDS, _BLIND_PAUSE_SECONDS, _MEMORY_SECONDS = 0.05, 1.0, 600
_BUSY_SECONDS = 0.05
"""How late a busy receiver's word may be without stopping the sender."""
_MOST_NOISE_SECONDS = 0.04
_BOOKED_SECONDS = 0.03
_WARY_SECONDS, _MOST_TRIAL_SECONDS = 3.0, 0.4
LONG_SECONDS = 0.04
"""From this round trip on, waiting for an answer costs more than the means of avoiding it."""
_DOUBTFUL_SECONDS, _BELIEVED_ANSWERS = 0.25, 3
"""A round trip that rises by up to this may be a busy processor, until so many answers agree."""
_OUTAGE_SECONDS = 1.5
"""One that rises by more may have waited out an outage, until the next answer agrees."""
_AHEAD_SECONDS, LEAST_AHEAD_BYTES = 0.08, 32 << 10
"""How far a path that nobody paces is filled beyond its round trip."""


class Bucket:
    """A rate in bits a second. A sender that woke late may catch up for `burst` seconds."""

    def __init__(self, bits: float, burst: float = _CATCH_UP_SECONDS) -> None:
        self.bits, self._burst = bits, burst
        self._free_at = -math.inf

    def wait(self, now: float) -> float:
        """How long it is until all that was booked has had its time."""
        return max(0.0, self._free_at - now)

    def delay(self, size: float, now: float) -> float:
        """Book the sending of some bytes, and return how long to wait first."""
        start = max(self._free_at, now - self._burst)
        self._free_at = start + 8 * size / self.bits
        return max(0.0, start - now)


class Sending(NamedTuple):
    """The path's total after it, its time, and what had been confirmed by then, and when."""

    total: int
    at: float
    confirmed: int
    confirmed_at: float


class Estimate:
    def __init__(self) -> None:
        self.round_trip = 0.0
        """With no queue on the way."""
        self.rate = LEAST_AHEAD_BYTES / _AHEAD_SECONDS
        """The best guess at what the path carries, in bytes a second."""
        self.capacity: float | None = None
        """The rate at which it was last found full."""
        self._before_pause = 0.0
        self.total = self.confirmed = 0
        self.sent_at = self.confirmed_at = -math.inf
        self.flying: deque[Sending] = deque()
        self._quiet: deque[float] = deque([0.0], _BELIEVED_ANSWERS)
        """The latest round trips on a quiet link."""

    @property
    def is_in_doubt(self) -> bool:
        """The last answer on a quiet link was much later than the estimate."""
        return self._quiet[-1] > 1.5 * self.round_trip + LONG_SECONDS / 2

    @property
    def likely_rate(self) -> float:
        """For sizing rounds. After a pause the old rate stands, until a queue shows another."""
        return max(self.rate, self.capacity or self._before_pause)

    def timed(self, seconds: float, *, quiet: bool = False) -> None:
        """An answer took so long. Unless the link was `quiet`, that can only lower the estimate."""
        if quiet:
            is_first = len(self._quiet) == 1  # the node was still opening its cache
            is_outage = seconds > max(self.round_trip, self._quiet[-1]) + _OUTAGE_SECONDS
            self._quiet.append(seconds)
            if not is_outage:
                least = 0 if is_first else seconds - _DOUBTFUL_SECONDS
                self.round_trip = max(min(self._quiet), least)
        else:
            self.round_trip = min(self.round_trip, seconds)

    def restart(self, now: float) -> None:
        """After a pause the link may be another, so its rate is found anew."""
        self._before_pause = max(self._before_pause, self.rate)
        self.rate = LEAST_AHEAD_BYTES / (self.round_trip + _AHEAD_SECONDS)
        self.write_off(now)

    def write_off(self, now: float) -> None:
        """Await no word of what is in flight."""
        self.confirmed, self.confirmed_at = self.total, now
        self.flying.clear()

    def sent(self, size: int, now: float) -> None:
        if not self.flying:
            self.confirmed_at = now
        self.total, self.sent_at = self.total + size, now
        self.flying.append(Sending(self.total, now, self.confirmed, self.confirmed_at))

    def confirm(self, total: int, now: float) -> Sending | None:
        """So many bytes have arrived, or are lost. If that is news, returns the last of them.

        Bytes that met no queue show only that the path is at least so fast. A burst may pass a
        shaper at any speed, so the rate rises no faster than would double what is in flight.
        """
        if total <= self.confirmed or not self.flying:
            return None
        self.confirmed, self.confirmed_at, last = min(total, self.total), now, self.flying[0]
        while self.flying and self.flying[0].total <= total:
            last = self.flying.popleft()
        self.timed(now - last.at)
        size, ahead = self.confirmed - last.confirmed, self.round_trip + _AHEAD_SECONDS
        rate = min(size / max(1e-6, now - last.confirmed_at), 2 * max(self.rate, size / ahead))
        if now - last.at > ahead:
            self.rate, self._before_pause = rate, 0
        self.rate = max(self.rate, rate)
        return last

    def room_at(self) -> float:
        """When a path that nobody paces will be about to run dry, as far as that can be foreseen.

        Half a round trip more than the link holds lets the rate grow.
        """
        ahead = max(LEAST_AHEAD_BYTES, self.rate * (1.5 * self.round_trip + _AHEAD_SECONDS))
        if (excess := self.total - self.confirmed - ahead) <= 0:
            return 0.0
        is_first = self.confirmed + excess <= self.flying[0].total
        return self.confirmed_at + excess / self.rate if is_first else math.inf


class Pacer:
    def __init__(self, path: Estimate, noise: float) -> None:
        """`noise` is how far the receivers' times of arrival may be off, in seconds."""
        self._path, self.pace = path, _FIRST_RATE
        self.starting = True
        self.blind = False
        """Nobody tells of arrivals: only whole rounds are confirmed, so there is no window."""
        self._noise = self._least_noise = noise
        self._clear_at = -math.inf
        """Until this time of sending, the link is known to have had no queue."""
        self._delays: dict[Hashable, QueueDelay] = {}
        self._losses: dict[Hashable, Losses] = defaultdict(Losses)
        self._burst, self._proven = _USUAL_BURST, 0
        self._ceiling: float | None = None
        """The pace at which the present queue was built."""
        self._step, self._timed, self._held_back = 1.0, False, False
        self._free_at = self._rested_at = self._changed_at = -math.inf
        self._cut_at = self._lost_at = self._hold_until = -math.inf
        self._trial = 0.0, 0
        """When the present pace was set, and the total by then."""
        self._wary = 0.0
        """Above this pace there was loss lately. Loss takes longer to show than a queue does."""
        self._drained_at = math.inf
        self._easings: deque[float] = deque(maxlen=256)
        """When the sender went on after a pause, or at a lower pace."""

    @property
    def gap(self) -> float:
        """How often receivers should tell of arrivals. Each word costs an acknowledgement."""
        least = 0.005 if self.starting and self._proven < 1 << 20 else 0.02
        return min(0.25, max(least, self._path.round_trip / 24, _LEAST_BURST / self.pace))

    @property
    def window(self) -> float:
        if self.starting:
            gain = min(4, max(2, self._path.round_trip / 0.02))
            window = gain * self._proven if self._proven >= 0.75 * self._burst else 0
        else:
            window = 2.5 * self.pace * (self._path.round_trip + self.gap + _BUSY_SECONDS)
        return min(MOST_FLYING_BYTES, max(self._burst, window))

    @property
    def batch(self) -> int:
        """The bytes to send in one go: a few milliseconds, and several goes to a window."""
        return int(min(self.pace * _BURST_SECONDS, self.window / 8))

    def room_at(self, backlog: int, cap: float = math.inf) -> float:
        """With so many bytes waiting. Any more than a few would only shut latecomers out."""
        enough = max(_LEAST_BURST, min(self._path.rate, cap) * _BOOKED_SECONDS)
        return math.inf if backlog > enough else 0.0

    def begin(self, now: float, round_trip: float) -> None:
        """There is something to send again. `round_trip` stands until a better one is measured."""
        pause = _BLIND_PAUSE_SECONDS if self.blind else _PAUSE_SECONDS
        flight = self._path.round_trip + self.gap if self._path.flying else 0
        idle = now - max(self._path.sent_at + flight, self._path.confirmed_at)
        if idle <= pause + self._path.round_trip / 4:
            return
        self._path.capacity = known = self._path.capacity if idle < _MEMORY_SECONDS else None
        self._path.round_trip, self._timed, self.starting = round_trip, False, True
        self.pace = 4 * known if known else _FIRST_RATE
        burst = min(_MOST_BURST, _USUAL_BURST * (1 + 5 * round_trip), 0.15 * (known or math.inf))
        self._burst, self._proven, self._step = int(max(_LEAST_BURST, burst)), 0, 1.0
        self._changed_at, self._ceiling, self._lost_at = now, None, -math.inf
        self._noise = self._least_noise
        self._delays.clear()
        self._path.restart(now)
        self.write_off(now)

    def write_off(self, now: float) -> None:
        """Await no word of what is in flight."""
        self._path.write_off(now)
        if self.blind and self.starting:
            self.pace = min(self._path.capacity or _BLIND_RATE, _BLIND_RATE)
        self._tell_rate()

    def rest(self, now: float) -> None:
        """There is nothing to send."""
        self._rested_at = now

    def wait(self, now: float, *, lossy: bool = False) -> float:
        """Seconds until more may go, unless word comes sooner.

        On a long link the window holds seconds of data. So a `lossy` transport, which would send
        all of that into an outage, also stops when word is overdue.
        """
        is_full = self._path.total - self._path.confirmed >= self.window
        if (is_full or (lossy and self._is_word_overdue(now))) and not self.blind:
            # The window's end may be lost. Then only a later batch can bring word.
            silence = 1.25 * self._path.round_trip + 2 * self.gap + _BUSY_SECONDS
            return max(0.0, max(self._path.sent_at, self._path.confirmed_at) + silence - now)
        self._held_back |= self._free_at > now
        return max(0.0, self._free_at - now, self._hold_until - now)

    def sent(self, size: int, now: float) -> None:
        late = max(_BURST_SECONDS, self._least_noise)  # catching up so much shows as no queue
        if now > self._free_at + late:
            self._easings.append(now)
        self._path.sent(size, now)
        self._free_at = max(self._free_at, now - late) + size / self.pace
        if self._ceiling and now >= self._hold_until:
            self._drained_at = min(self._drained_at, now)

    def resent(self, size: int, now: float) -> None:
        """The transport has sent bytes again by itself. They took their time on the link too."""
        if size:
            self._free_at = max(self._free_at, now) + size / self.pace

    def confirm(self, total: int, now: float) -> None:
        """So many bytes have arrived, or are lost."""
        if last := self._path.confirm(total, now):
            if not self._timed:  # the first bytes after a pause met no queue of ours
                self._path.round_trip, self._timed = now - last.at, True
            self._proven = max(self._proven, self._path.confirmed - last.confirmed)
            self._rise(last.at, now)
            self._tell_rate()

    def observe(
        self, who: Hashable, sightings: Iterable[Sighting], now: float, *, lossy: bool
    ) -> None:
        """One receiver's arrivals, in the order of sending. TCP is not `lossy`."""
        delay = self._delays.get(who)
        for sighting in sightings:
            outage = delay is not None and Interval(delay.last, sighting).is_outage(self.gap)
            if delay is None or (outage and not self.starting):
                delay = self._delays[who] = QueueDelay(sighting, self._losses[who])
            elif sighting.sent_at >= delay.last.sent_at and sighting.sent >= delay.last.sent:
                self._see(delay, sighting)
                if lossy and self.judge(who, Interval(delay.judged, sighting), now):
                    delay.judged = sighting
                    if outage and self._cut_at == now:  # the silence made the link look slower
                        self._step = 1.0
        if delay is not None:
            delay.measure(
                self._rested_at, 0 if self.starting else self._path.round_trip / 8, lossy=lossy
            )
            self._back_off(delay, now)

    def forget(self, who: Hashable) -> None:
        """A receiver has gone. If it returns, it counts its arrivals afresh."""
        self._delays.pop(who, None)
        self._losses.pop(who, None)

    def judge(self, who: Hashable, interval: Interval, now: float) -> bool:
        """Slow down if too much of this was lost. False if it is too little to tell."""
        if interval.first.sent_at < self._cut_at:  # the pace has been lowered for that already
            return True
        losses = self._losses[who]
        congested = losses.judge(interval)
        if congested is None and not self.starting and losses.is_suspect(interval):
            self._changed_at = now  # no rise before the verdict
        if congested:
            through = interval.heard / interval.seconds / (1 - losses.random)
            floor = 0 if self.starting else 0.9 * self.pace * interval.heard / interval.sent
            if not self.starting:
                recent = now - self._lost_at < _WARY_SECONDS
                self._wary, self._lost_at = max(0.8 * through, 0.95 * self._wary * recent), now
            self._settle_on(min(self.pace, max(floor, 0.9 * through)), _LEAST_STEP, now)
            self._ceiling, self._cut_at = self._ceiling and self.pace, now
        return congested is not None

    def _is_word_overdue(self, now: float) -> bool:
        """A short queue may have dropped the end of the first burst, so that much is excused."""
        path = self._path
        if self.starting or not path.flying or path.total - path.confirmed <= 2 * _MOST_BURST:
            return False
        due = max(path.confirmed_at, path.flying[0].at + path.round_trip)
        return now - due > path.round_trip / 4 + 2 * self.gap + 2 * _BUSY_SECONDS

    def _see(self, delay: QueueDelay, sighting: Sighting) -> None:
        began, peak, measured = delay.began, delay.peak, delay.rate
        if began and measured and sighting.sent_at >= self._drained_at:
            delay.level(sighting, self._noise)
        eased = bisect(self._easings, delay.last.sent_at) < bisect(self._easings, sighting.sent_at)
        delay.see(sighting, self._noise, eased=eased or sighting.sent == delay.last.sent)
        clear = delay.queue <= max(self._least_noise, self._noise / 2)
        self._clear_at = sighting.sent_at + self.gap if clear else -math.inf
        self._noise = max(self._noise, min(_MOST_NOISE_SECONDS, 1.25 * delay.fall))
        if began and measured and self._ceiling and not delay.began:
            interval = Interval(began, sighting)
            unslowed = interval.sent / interval.sending_seconds > 0.9 * self._ceiling
            if unslowed and sighting.sent_at < self._cut_at:  # so it was jitter
                self.pace = self._path.capacity = self._ceiling
                self._hold_until = -math.inf
                self._noise = min(_MOST_NOISE_SECONDS, max(self._noise, peak))

    def _back_off(self, delay: QueueDelay, now: float) -> None:
        stale = self._path.round_trip + 4 * self.gap + _BUSY_SECONDS
        current = (
            one for one in self._delays.values() if delay.last.sent_at - one.last.sent_at < stale
        )
        queued = [one for one in current if one.rate]
        if not queued:
            self._ceiling, self._drained_at = None, math.inf
            return
        if self._ceiling is None:
            self._ceiling, self._cut_at = self.pace, now
        rate = min(self._ceiling, *(one.rate or math.inf for one in queued))
        self._settle_on(rate, _LEAST_STEP if delay.is_sure else _UNSURE_STEP, now)
        empty_at = max(self._empty_at(one) for one in queued)
        longest = self._path.round_trip + 2 * self.gap  # later word extends it
        self._hold_until = min(empty_at, now + longest)
        if self._hold_until > now + self._noise:
            self._drained_at = math.inf

    def _empty_at(self, delay: QueueDelay) -> float:
        """When the sender may go on, so as to find the queue gone. A little late on purpose.

        The link may have stood idle since the last sighting, so any later sending at the old pace
        may be the first of a queue.
        """
        last, rate = delay.last, 0.97 * (delay.rate or math.inf)
        later = (
            (one.at, one.total)
            for one in self._path.flying
            if one.total > last.sent and one.at <= self._cut_at
        )
        starts = [(last.sent_at + delay.queue, last.sent), *later]
        return max(at + (self._path.total - total) / rate for at, total in starts)

    def _settle_on(self, rate: float, step: float, now: float) -> None:
        if rate < 0.8 * self.pace:
            self._easings.append(now)
        self.pace = self._path.capacity = max(_LEAST_RATE, rate)
        if self.starting or step < self._step or self._step > _UNSURE_STEP:
            self._step = step
        if self.starting:
            self._changed_at = now
        self.starting, self._trial = False, (now, self._path.total)
        self._tell_rate()

    def _tell_rate(self) -> None:
        """A rising pace is only a trial, so it bounds the rate and does not raise it."""
        guess = max(self._path.capacity or 0, self._path.rate)
        self._path.rate = self.pace if self.blind else min(self.pace, guess)

    def _rise(self, sent_at: float, now: float) -> None:
        """Once the path has taken a while of the present pace without a queue."""
        since = max(self._changed_at, self._cut_at)
        trial = 0 if self.starting else max(self.gap, self._path.round_trip / 2)
        if now - self._lost_at < _WARY_SECONDS and self.pace > self._wary:
            telling = TELLING_DATAGRAMS * DATAGRAM_BYTES / self.pace
            trial = max(trial, min(_MOST_TRIAL_SECONDS, telling))
        if self._clear_at < since + trial and not (self.starting or self.blind):
            trial += (
                self._path.round_trip
            )  # a queue that is building will outgrow the noise by then
        if self._ceiling or sent_at < since + trial:
            return
        began, total = self._trial
        if not self.starting and self._path.total - total < _TRIED * self.pace * (now - began):
            self.pace = min(_MOST_RATE, self.pace * (1 + _LEAST_STEP * self._held_back))
        elif self._held_back:
            self.pace = min(_MOST_RATE, self.pace * (1 + self._step))
            self._step = min(1.0, 3 * self._step)
            self._path.capacity = None if self.starting else self._path.capacity
        self._noise = max(self._least_noise, 0.97 * self._noise)
        self._changed_at, self._held_back, self._trial = now, False, (now, self._path.total)
