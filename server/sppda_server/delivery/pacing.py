"""How fast to send. No I/O: time is an argument."""

import math
from collections import deque

from sppda_server.delivery.flow import IDLE_SECONDS

_START_BITS = 200e6
_LEAST_BITS = 1e6
_MARGIN = 0.03
_LEAST_GROWTH, _MOST_GROWTH = 0.01, 0.5
_FIRST_RANDOM_LOSS, _MOST_RANDOM_LOSS = 0.08, 0.3
_BURST_SECONDS = 0.004
_CATCH_UP_SECONDS = 0.05
_GENTLE_START_BITS, _GENTLE_LEAST_BITS = 4e6, 100e3
_CREEP = 0.005
_TELLING_DATAGRAMS = 96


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


class _Losses:
    """Loss has two causes. Random loss stays the same at any rate and calls only for parity.

    Congestion grows with the rate. So the lowest recent loss is taken as random.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=8)

    def judge(self, datagrams: int, lost: int) -> tuple[float, bool]:
        """The share of random loss, and whether this round lost clearly more."""
        self._recent.append(loss := lost / datagrams)
        seasoned = len(self._recent) == self._recent.maxlen
        random = min(*self._recent, _MOST_RANDOM_LOSS if seasoned else _FIRST_RANDOM_LOSS)
        return random, loss > random + _MARGIN + 3 * (random / datagrams) ** 0.5


class Pacer(Bucket):
    """The pace of coded multicast, which follows loss.

    Congestion slows the sender to the best rate that got through lately, so that one burst of loss
    does little harm. Each clean round then raises the rate a little more than the one before.
    """

    def __init__(self, most_bits: float | None) -> None:
        self._most = most_bits or 40e9
        super().__init__(min(_START_BITS, self._most), _BURST_SECONDS)
        self._growth = _MOST_GROWTH
        self._delivered: deque[float] = deque(maxlen=4)
        self._losses = _Losses()

    def observe(self, datagrams: int, lost: int, bits: float) -> None:
        """A round went out at `bits` a second, and its worst receiver lost so many datagrams."""
        if datagrams < 64 or lost >= datagrams:
            return  # too few to tell, or a receiver that is deaf at any rate
        loss = lost / datagrams
        random, congested = self._losses.judge(datagrams, lost)
        self._delivered.append(bits * (1 - loss) / (1 - random))
        if congested:
            self._growth = _LEAST_GROWTH
            self.bits = min(self.bits, 0.95 * max(self._delivered))
        else:
            self.bits = max(self.bits, min(self.bits, 1.5 * bits) * (1 + self._growth))
            self._growth = min(_MOST_GROWTH, 1.5 * self._growth)
        self.bits = min(self._most, max(_LEAST_BITS, self.bits))


class GentlePacer(Bucket):
    """The pace of plain multicast. It starts low after every pause, and slows for loss.

    It rises only a little beyond the rate at which rounds get through, so a short queue on the way
    overflows by little. Delay is no signal here: busy receivers cause as much of it as a queue.
    """

    def __init__(self) -> None:
        super().__init__(_GENTLE_START_BITS, _BURST_SECONDS)
        self._growth = _MOST_GROWTH
        self._round_trip, self._answered_at = math.inf, -math.inf
        self._losses = _Losses()
        self._unjudged = (0, 0, 0.0)
        self._lossy_bits = math.inf
        """What got through when the path last overflowed. Near it the pace only creeps up."""

    def begin(self, now: float) -> None:
        """A round is about to go."""
        if now - max(self._free_at, self._answered_at) > IDLE_SECONDS:
            self.bits, self._growth = min(self.bits, _GENTLE_START_BITS), _MOST_GROWTH
            self._round_trip = self._lossy_bits = math.inf

    def crossed(self, size: int, began: float, ended: float, now: float) -> None:
        """The first answer to a round of this size, which went out between these two times."""
        self._round_trip = min(self._round_trip, now - ended)
        through = 8 * size / max(1e-6, now - max(began + self._round_trip, self._answered_at))
        self._answered_at = now
        grown = min(self.bits, 1.5 * through) * (1 + self._growth)
        if self.bits < 1.2 * self._lossy_bits:
            grown = min(grown, max(0.95 * self._lossy_bits, self.bits * (1 + _CREEP)))
        if grown > self.bits * (1 + _CREEP):
            self._growth = min(_MOST_GROWTH, 1.5 * self._growth)
        self.bits = max(self.bits, grown)

    def observe(self, datagrams: int, lost: int, bits: float) -> None:
        """See `Pacer.observe`. Small rounds are judged several at a time, unless they lost much."""
        if lost < _MOST_RANDOM_LOSS * datagrams or lost < 8:
            before, lost_before, seconds = self._unjudged
            seconds += datagrams / bits
            self._unjudged = datagrams, lost, _ = before + datagrams, lost_before + lost, seconds
            if datagrams < _TELLING_DATAGRAMS:
                return
            bits = datagrams / seconds
        self._unjudged = (0, 0, 0.0)
        random, congested = self._losses.judge(datagrams, lost)
        if congested:
            self._lossy_bits = bits * (1 - lost / datagrams) / (1 - random)
            self.bits = max(_GENTLE_LEAST_BITS, min(self.bits, 0.85 * self._lossy_bits))
            self._growth = 2 * _LEAST_GROWTH
