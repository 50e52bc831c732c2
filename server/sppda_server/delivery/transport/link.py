"""The server's link, which all paths share: its byte counts, and the operator's limit."""

import asyncio
import contextlib
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial

from sppda.coding.plain import Peer
from sppda.wire.channel import FRAME_BYTES, Tally
from sppda.wire.messages import Beat, Hello, Message
from sppda.wire.tcp import segment_bytes
from sppda_server.delivery.congestion import Bucket
from sppda_server.delivery.sites import Weights

TCP_FRAMING_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
UDP_FRAMING_BYTES = 42
_FRAME_SECONDS = 0.02
_PRESENT_SECONDS = 30

CHARGED: ContextVar[Weights] = ContextVar("charged", default=())
"""The sites for which the present task is sending."""
ServedCounts = dict[tuple[str, bytes], tuple[int, int]]
"""The first and the last count that a user has told, by its id and its process instance."""


@contextlib.contextmanager
def charging(weights: Weights) -> Iterator[None]:
    """Tallies that are made in this block charge these sites, whenever their bytes are written."""
    token = CHARGED.set(weights)
    try:
        yield
    finally:
        CHARGED.reset(token)


@dataclass
class Traffic:
    """Since the server started. docs/how-to/measuring.md defines each count."""

    rounds: int = 0
    payload: int = 0
    theoretical: int = 0
    uncoded: int = 0
    repair: int = 0
    cold: int = 0
    placement: int = 0
    served: int = 0
    """What users gave their readers: the least that the link would carry with no cache."""
    rode: int = 0
    """Bytes of files that reached users on a prediction."""
    read: int = 0
    """Those of them that a reader has asked for since."""
    links: Counter[str] = field(default_factory=lambda: Counter(http=0))
    """What was written for delivery, by link: relay, multicast, direct, control or http."""

    _served: dict[str, tuple[bytes, int]] = field(default_factory=dict)
    _charges: Counter[Weights] = field(default_factory=Counter)
    _counts: ServedCounts = field(default_factory=dict)
    _in_vain: float = 0.0
    """The part of `uncoded` that stands for predictions which nobody read."""
    _lately: deque[tuple[float, int]] = field(
        default_factory=lambda: deque([(0, 0)], _PRESENT_SECONDS)
    )

    def note_served(self, node: Hello, total: int | None) -> None:
        """A user's own count, which may have begun before this server did."""
        if node.role == "user" and total is not None:
            instance, before = self._served.get(node.node, (b"", 0))
            self.served += total - before if instance == node.instance else 0
            self._served[node.node] = node.instance, total
            key = node.node, node.instance
            self._counts[key] = self._counts.get(key, (total,))[0], total

    def take_by_site(self) -> tuple[Counter[Weights], ServedCounts]:
        """What tallies have charged, and what users have told, since the last call."""
        taken = self._charges, self._counts
        self._charges, self._counts = Counter(), {}
        return taken

    def note_predicted(self, before: Beat, beat: Beat, lacking: float) -> None:
        """Two beats of one connection, whose user lacks such a share of every stripe."""
        self.rode += max(0, beat.rode - before.rode)
        self.read += max(0, beat.read - before.read)
        self._in_vain += lacking * max(0, beat.unread - before.unread)

    def tick(self) -> None:
        """About a second has passed."""
        self._lately.append((self.uncoded - self._in_vain, self.payload + self.cold))

    @property
    def gain(self) -> float | None:
        """What the last half minute's rounds would have taken uncoded, over what they took."""
        uncoded, sent = self._lately[0]
        if sent == self.payload + self.cold:
            return None
        return max(0, self.uncoded - self._in_vain - uncoded) / (self.payload + self.cold - sent)

    @property
    def total(self) -> int:
        return self.links.total() + self.placement

    @property
    def saved(self) -> int:
        return self.served - self.total

    def tally(self, link: str, *, placement: bool = False) -> Tally:
        """Each byte is counted once: on its link, or as placement."""
        return partial(self._add, link, placement, CHARGED.get())

    def _add(self, link: str, placement: bool, weights: Weights, size: int) -> None:
        if placement:
            self.placement += size
        else:
            self.links[link] += size
        self._charges[weights] += size


def on_the_wire(size: int, connection: socket.socket | None) -> int:
    """So many bytes of a TCP connection, with the headers of their segments."""
    return size + TCP_FRAMING_BYTES * -(-size // segment_bytes(connection))


class Throttle:
    """`--max-bitrate`, counted as on the wire. Writers book a frame at a time, and so share it."""

    def __init__(self, bits: float) -> None:
        self.bits = bits
        self.frame_bytes = int(min(FRAME_BYTES, max(1024, bits / 8 * _FRAME_SECONDS)))
        self._bucket = Bucket(bits, _FRAME_SECONDS)

    def book(self, size: int) -> float:
        """Charge bytes on the wire. Returns how long a sender that can wait should do so."""
        return self._bucket.delay(size, time.monotonic())

    async def admit(self, size: int, connection: socket.socket | None) -> None:
        if delay := self.book(on_the_wire(size, connection)):
            await asyncio.sleep(delay)


@dataclass
class Link:
    traffic: Traffic
    throttle: Throttle | None
    answer_for: Callable[[Peer, Message], None]
    """Gives the core a message that a node cannot send itself."""
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    """Set whenever another round may be able to start."""
