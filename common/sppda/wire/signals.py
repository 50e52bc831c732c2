"""The messages that carry rounds across a link and measure it. Clocks count microseconds.

Each clock is its sender's own, so only differences between its readings mean anything.
"""

from typing import Annotated, NamedTuple

from msgspec import Meta

from sppda.wire.fields import Count, Digest, Tagged

MOST_STREAMS = 64
MOST_ARRIVALS = 64
WATCH_SECONDS = 4

PerSegment = Annotated[list[Count], Meta(max_length=256)]


def clock(seconds: float) -> int:
    return int(seconds * 1e6)


class Ping(Tagged, frozen=True):
    clock: Count


class Pong(Tagged, frozen=True):
    """Answers a Ping with when it came, and what had come by the streams until then.

    `got` are the bytes of whole chunks. `heard` are all bytes, which rise more smoothly: they
    include those that wait behind a lost segment, by an estimate.
    """

    ping: Count
    clock: Count
    got: Count
    heard: Count


class Widen(Tagged, frozen=True):
    """Asks a node to have so many more connections, over which rounds will come in chunks."""

    streams: Annotated[int, Meta(ge=0, le=MOST_STREAMS)]


class Chunk(Tagged, frozen=True):
    """Part of a message and its body. Chunks are numbered across all of a node's streams."""

    number: Count
    last: bool
    data: bytes


class Got(Tagged, frozen=True):
    """The bytes of chunks that have come, over all streams."""

    size: Count


class Probe(Tagged, frozen=True):
    """Asks the server to multicast test datagrams of each size."""


class Poll(Tagged, frozen=True):
    """A round for this node was multicast: `sent` datagrams of each segment, so far.

    `plain` is the number in the round's Plain, or 0 for a coded round. A user that has `several`
    stripes in it opens it even if it no longer awaits that of `digest`.
    """

    round: Count
    digest: Digest
    size: Count
    symbol: Count
    sent: PerSegment
    plain: Count = 0
    several: bool = False


class Lacking(Tagged, frozen=True):
    """Answers a Poll, whose `sent` it repeats, with the datagrams that each segment still needs.

    If it `failed`, the node has given the round up.
    """

    round: Count
    sent: PerSegment
    lacking: PerSegment
    failed: bool = False


class Watch(Tagged, frozen=True):
    """Asks a listener for a Heard every `gap` while datagrams come, for WATCH_SECONDS."""

    gap: Count


class Arrival(NamedTuple):
    """A datagram by its header's numbers, when it came, and all bytes that had come by then."""

    round: Count
    symbol: Count
    clock: Count
    heard: Count


class Heard(Tagged, frozen=True):
    arrivals: Annotated[list[Arrival], Meta(max_length=MOST_ARRIVALS)]
