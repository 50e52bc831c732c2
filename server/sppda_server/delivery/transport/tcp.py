"""The path of one node's TCP connection, which is timed by pings.

On a short link, rounds go down the connection itself. A ping follows them, so its answer confirms
them. On a long link they go by `streams`.

Whatever is written to the connection cannot be taken back. So a large round waits while the path
is being timed, and for streams that are on their way. While the round trip is in doubt, small
rounds go one at a time, so that a ping between them meets no queue of their making.
"""

import math
import time
from collections import deque
from collections.abc import Sequence

from sppda.coding.layout import as_bytes
from sppda.coding.plain import Peer
from sppda.wire.batches import Coded, join_rounds
from sppda.wire.channel import Channel, Tally
from sppda.wire.messages import Message, Plain, Share
from sppda.wire.signals import Ping, Pong, Widen, clock
from sppda_server.delivery.congestion import LEAST_AHEAD_BYTES, LONG_SECONDS
from sppda_server.delivery.path import Path
from sppda_server.delivery.transport.link import TCP_FRAMING_BYTES, Link, on_the_wire
from sppda_server.delivery.transport.streams import Streams

_FULL_BYTES = 64 << 10
_PING_SECONDS = 5
"""Under the nodes' heartbeat, so that they hear from the server however long a queue is."""
_FRESH_SECONDS = 0.25
PAUSE_SECONDS = 0.25
"""After such a pause, and a round trip, the rate is found anew."""
_SECONDS_A_STREAM, _OPENING_ROUND_TRIPS = 0.01, 5
_SPAN_BYTES, _TAKER_BYTES = 48, 28
"""About what each adds to a header."""


class TcpPath(Path):
    is_timed = True
    """Whether the node tells when things arrive."""

    def __init__(self, channel: Channel, link: Link, *, to_relay: bool) -> None:
        super().__init__()
        self.channel = channel
        self.streams = Streams(channel, self.estimate, link.changed)
        self.latest = 0.0
        """The last ping's round trip, with whatever queue there was."""
        self.unanswered_since = math.inf
        """When the first ping since the last pong was sent."""
        channel.on_write, channel.throttle = link.traffic.tally("control"), link.throttle
        channel.on_idle = link.changed.set
        self._link, self._name = link, "relay" if to_relay else "direct"
        self._held: list[tuple[Message, memoryview, Tally]] = []
        self._followed: deque[tuple[int, int]] = deque()
        """The pings that follow rounds, each with the path's total."""
        self._quiet_ping: int | None = None
        self._pinged_at = self._quietly_pinged_at = self._widened_at = -math.inf

    @property
    def is_busy(self) -> bool:
        return bool(self._followed or self.channel.backlog) or self.streams.is_busy

    @property
    def is_stale(self) -> bool:
        """Whether the path should be timed before rounds flow."""
        return not self._quiet_ping and time.monotonic() - self._quietly_pinged_at >= _FRESH_SECONDS

    def room_at(self, *, early: bool = False) -> float:
        """An early round waits for no pong, which a busy relay may be slow to give."""
        if self._held or self.channel.backlog > _FULL_BYTES:
            return math.inf
        if self.streams.are_in_use:
            return self.streams.room_at()
        if self._followed and self.estimate.is_in_doubt:
            return math.inf
        return 0.0 if early else self.estimate.room_at()

    def send_coded(self, rounds: Sequence[Coded], users: Sequence[Peer]) -> int:
        """A user gets only its own packets."""
        count = self._link.traffic.tally(self._name)
        if self._name == "relay":
            return self._send(*join_rounds(rounds), count)
        return sum(
            self._send(Share(listed, plan.coded), as_bytes(plan.share(user, payload)), count)
            for members, listed, plan, payload in rounds
            for _, user in users
        )

    def send_plain(self, header: Plain, payload: memoryview, *, placement: bool) -> int:
        """Each taker's answer is acknowledged, too."""
        size = self._send(
            header, payload, self._link.traffic.tally(self._name, placement=placement)
        )
        takers = (_TAKER_BYTES + TCP_FRAMING_BYTES) * len(header.takers)
        return size + _SPAN_BYTES * len(header.spans) + takers

    def tell(self, message: Message, body: bytes = b"", count: Tally | None = None) -> None:
        self.channel.send(message, body, count)

    def translate(self, message: Message) -> Message:
        """What a message from the node means to the core."""
        return message

    def tick(self, *, quiet: bool) -> None:
        """Call this about once a second. `quiet` says that no round is on the link."""
        self._release()
        if time.monotonic() - self._pinged_at >= _PING_SECONDS:
            self.ping(quiet=quiet)

    def ping(self, *, quiet: bool) -> None:
        self._pinged_at = now = time.monotonic()
        self.unanswered_since = min(self.unanswered_since, now)
        if quiet:
            self._quiet_ping, self._quietly_pinged_at = clock(now), now
        self.channel.send(Ping(clock(now)))

    def pong(self, pong: Pong) -> None:
        now, quiet = time.monotonic(), pong.ping == self._quiet_ping
        self.latest, self.unanswered_since = max(0.0, now - pong.ping / 1e6), math.inf
        self.estimate.timed(self.latest, quiet=quiet)
        self._quiet_ping = None if quiet else self._quiet_ping
        self.streams.pong(pong)
        while self._followed and self._followed[0][0] <= pong.ping:
            self.estimate.confirm(self._followed.popleft()[1], now)
            self._link.changed.set()
            if not self._followed:
                self._time_again()

    def adapt(self, most_streams: int, *, quiet: bool) -> None:
        """After a pong: time the path again if that left a doubt, and give a long one streams."""
        round_trip = self.estimate.round_trip
        if quiet or self._held:
            self._time_again()
        wanted = min(most_streams, math.ceil(round_trip / _SECONDS_A_STREAM))
        if round_trip >= LONG_SECONDS and wanted > max(1, self.streams.asked):
            self.streams.asked, self._widened_at = wanted, time.monotonic()
            self.channel.send(Widen(wanted))
        self._release()

    async def attend(self, stream: Channel) -> None:
        """Use one more connection of the node until it ends."""
        stream.throttle = self._link.throttle
        with self.streams.using(stream):
            self._release()
            await self.streams.listen(stream)

    def close(self) -> None:
        self.channel.cut()
        self.streams.close()

    @property
    def _may_widen(self) -> bool:
        opening = time.monotonic() - self._widened_at < _OPENING_ROUND_TRIPS * self.latest
        return not self.streams.are_in_use and (self._quiet_ping is not None or opening)

    def _time_again(self) -> None:
        if self.estimate.is_in_doubt and not self._quiet_ping:
            self.ping(quiet=True)

    def _send(self, message: Message, body: memoryview, count: Tally) -> int:
        if self._held or (len(body) > _FULL_BYTES and self._may_widen):
            self._held.append((message, body, count))
        elif self.streams.are_in_use:
            self.streams.send(message, body, count)
        else:
            self._write(message, body, count)
        return on_the_wire(len(body), self.channel.socket)

    def _write(self, message: Message, body: memoryview, count: Tally) -> None:
        """Small messages share a ping, and the last few before a pause get none."""
        now, path = time.monotonic(), self.estimate
        idle = now - max(path.sent_at, path.confirmed_at)
        if not self._followed and idle > PAUSE_SECONDS + path.round_trip:
            path.restart(now)
        self.channel.send(message, body, count)
        path.sent(len(body), now)
        pinged = self._followed[-1][1] if self._followed else path.confirmed
        if path.total - pinged >= LEAST_AHEAD_BYTES / 2:
            self._followed.append((clock(now), path.total))
            self.channel.send(Ping(clock(now)), count=count)

    def _release(self) -> None:
        if self._held and not self._may_widen:
            held, self._held = self._held, []
            for message, body, count in held:
                self._send(message, body, count)
            self._link.changed.set()
