"""Tells the server when multicast datagrams came, for as long as it asks."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

from sppda.wire.channel import Channel
from sppda.wire.datagrams import numbers_of
from sppda.wire.signals import WATCH_SECONDS, Arrival, Heard, Watch, clock
from sppda.wire.udp import Stamp

_ARRIVALS = 8


class Teller:
    def __init__(self, channel: Channel) -> None:
        self.collect: Callable[[], Sequence[Stamp]] = list
        """Gives the stamps of our datagrams that have come since the last call."""
        self._channel = channel
        self._gap, self._until = 0.0, -math.inf
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, watch: Watch) -> None:
        self._gap, self._until = min(1.0, watch.gap / 1e6), time.monotonic() + WATCH_SECONDS
        self.tell_soon()

    def tell_soon(self) -> None:
        if self._timer is None and time.monotonic() < self._until:
            self._timer = asyncio.get_running_loop().call_later(self._gap, self._tell)

    def _tell(self) -> None:
        stamps, self._timer = self.collect(), None
        if stamps:
            step = -(-len(stamps) // _ARRIVALS)
            chosen = stamps[::-step][::-1]
            arrivals = [Arrival(*numbers_of(one.head), clock(one.at), one.heard) for one in chosen]
            self._channel.send(Heard(arrivals))
            self.tell_soon()
