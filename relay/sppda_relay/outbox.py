"""Holds rounds for nodes that are busy, and cuts each node's part only when it can be sent.

The parts of a round together are many times its size, so a link that outruns the relay must not
find them all cut. But a node that has stopped reading keeps only its own parts, not whole rounds.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sppda.wire.channel import Channel
from sppda.wire.messages import Message

_BUSY_BYTES = 256 << 10
_MOST_HELD_BYTES, _MOST_HELD_ROUNDS = 24 << 20, 256

Cut = Callable[[], tuple[Message, memoryview]]


class _Held(NamedTuple):
    size: int
    cuts: dict[Channel, Cut]


class Outbox:
    def __init__(self) -> None:
        self._rounds: deque[_Held] = deque()
        self._size = 0

    def serve(self, channel: Channel) -> None:
        channel.on_idle = partial(self._feed, channel)

    def post(self, size: int, cuts: dict[Channel, Cut]) -> None:
        """A round of this size, and how to cut each node's part. Each node's go in order."""
        self._rounds.append(_Held(size, cuts))
        self._size += size
        for channel in list(cuts):
            self._feed(channel)
        self._trim()

    def forget(self, channel: Channel) -> None:
        for held in self._rounds:
            held.cuts.pop(channel, None)
        self._trim()

    def _feed(self, channel: Channel) -> None:
        for held in self._rounds:
            if channel.backlog >= _BUSY_BYTES:
                break
            if cut := held.cuts.pop(channel, None):
                channel.send(*cut())
        self._trim()

    def _trim(self) -> None:
        rounds = self._rounds
        while rounds and (
            not rounds[0].cuts or self._size > _MOST_HELD_BYTES or len(rounds) > _MOST_HELD_ROUNDS
        ):
            size, cuts = rounds.popleft()
            self._size -= size
            for channel, cut in cuts.items():
                channel.send(*cut())
