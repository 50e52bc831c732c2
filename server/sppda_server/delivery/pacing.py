"""How fast to multicast. No I/O.

Loss has two causes. Random loss stays the same at any rate and calls only for parity. Congestion
grows with the rate. So the lowest recent loss is taken as random, and only what exceeds it slows
the sender: to the best rate that got through lately, so that one burst of loss does little harm.
Each clean round then raises the rate a little more than the one before.
"""

from collections import deque

_START_BITS = 200e6
_LEAST_BITS = 1e6
_MARGIN = 0.03
_LEAST_GROWTH, _MOST_GROWTH = 0.01, 0.5
_FIRST_RANDOM_LOSS, _MOST_RANDOM_LOSS = 0.08, 0.3
_BURST_SECONDS = 0.004


class Pacer:
    def __init__(self, most_bits: float | None) -> None:
        self._most = most_bits or 40e9
        self.bits = min(_START_BITS, self._most)
        """The present rate, in bits a second."""
        self._growth = _MOST_GROWTH
        self._delivered: deque[float] = deque(maxlen=4)
        self._losses: deque[float] = deque(maxlen=8)
        self._free_at = 0.0

    def delay(self, size: int, now: float) -> float:
        """Book the sending of some bytes, and return how long to wait first."""
        start = max(self._free_at, now - _BURST_SECONDS)
        self._free_at = start + 8 * size / self.bits
        return max(0.0, start - now)

    def observe(self, datagrams: int, lost: int, bits: float) -> None:
        """A round went out at `bits` a second, and its worst receiver lost so many datagrams."""
        if datagrams < 64 or lost >= datagrams:
            return  # too few to tell, or a receiver that is deaf at any rate
        loss = lost / datagrams
        self._losses.append(loss)
        seasoned = len(self._losses) == self._losses.maxlen
        random = min(*self._losses, _MOST_RANDOM_LOSS if seasoned else _FIRST_RANDOM_LOSS)
        noise = 3 * (random / datagrams) ** 0.5
        self._delivered.append(bits * (1 - loss) / (1 - random))
        if loss > random + _MARGIN + noise:
            self._growth = _LEAST_GROWTH
            self.bits = min(self.bits, 0.95 * max(self._delivered))
        else:
            self.bits = max(self.bits, min(self.bits, 1.5 * bits) * (1 + self._growth))
            self._growth = min(_MOST_GROWTH, 1.5 * self._growth)
        self.bits = min(self._most, max(_LEAST_BITS, self.bits))
