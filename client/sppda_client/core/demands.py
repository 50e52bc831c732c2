"""The stripes that a user has asked one connection for, and the packets that arrive for them."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sppda.coding.layout import Blocks, Layout, Member, Stripe, as_blocks
from sppda.coding.rounds import plan_round
from sppda.wire.channel import Channel, ChannelClosed
from sppda.wire.messages import Demand, ProtocolError, Round, Share

_LINGER_SECONDS = 0.005


class Undeliverable(Exception):
    """A stripe cannot be had through a round. It is repaired instead."""


class Arrival(NamedTuple):
    members: list[Member]
    """Empty when the packets are plain blocks."""
    packets: Blocks


class Appetite(NamedTuple):
    """See `Demand`."""

    blocked: list[bytes]
    more: bool


class Demands:
    """The user as a `Recipient`."""

    def __init__(
        self, channel: Channel, layout: Layout, user: int, appetite: Callable[[], Appetite]
    ) -> None:
        self._channel, self._layout, self._user, self._appetite = channel, layout, user, appetite
        self._awaited: dict[bytes, asyncio.Future[Arrival | Exception]] = {}
        self._wanted: dict[bytes, None] = {}
        self._settled: list[bytes] = []
        self._told = Appetite([], False)
        self._due = self._closed = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def waiting(self) -> bool:
        return bool(self._awaited)

    def awaits(self, digest: bytes) -> bool:
        return digest in self._awaited and not self._awaited[digest].done()

    @contextlib.contextmanager
    def wanting(self, stripe: Stripe) -> Iterator[asyncio.Future[Arrival | Exception]]:
        """Ask for a stripe. Leaving the block settles it, which lets the server send more."""
        if self._closed:
            raise ChannelClosed
        future = self._awaited[stripe.digest] = asyncio.get_running_loop().create_future()
        self._wanted[stripe.digest] = None
        self.tell_soon()
        try:
            yield future
        finally:
            if self._awaited.get(stripe.digest) is future:
                del self._awaited[stripe.digest]
                self._wanted.pop(stripe.digest, None)
                self._settled.append(stripe.digest)
                self._tell_later()

    def arrive(self, header: Share | Round, body: bytes | memoryview) -> None:
        """Take this user's packets, or a whole round. What is no longer awaited is dropped."""
        try:
            self._layout.check_round(header.members)
            stripe = dict(header.members)[self._user]
            if not self.awaits(stripe.digest):
                return
            if isinstance(header, Round):
                plan = plan_round(self._layout, header.members, header.coded)
                packets = plan.share(self._user, body)
            else:
                packets = as_blocks(body, self._layout.width(stripe))
        except (ValueError, KeyError) as error:
            raise ProtocolError(f"a round does not fit this user ({error})") from None
        self._resolve(stripe.digest, Arrival(header.members if header.coded else [], packets))

    def decline(self, digest: bytes, reason: str) -> None:
        self._resolve(digest, Undeliverable(reason))

    def ask_again(self) -> None:
        """A path broke, and with it whatever was on its way."""
        self._wanted.update(dict.fromkeys(filter(self.awaits, self._awaited)))
        self.tell_soon()

    def close(self) -> None:
        self._closed = True
        for digest in self._awaited:
            self._resolve(digest, ChannelClosed())

    def tell_soon(self) -> None:
        """All that changes in one turn of the event loop goes into one message."""
        if not self._due:
            self._due = True
            asyncio.get_running_loop().call_soon(self._tell)

    def _tell_later(self) -> None:
        """A settled stripe is mostly followed by a new want, and one message can carry both."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._tell)

    def _resolve(self, digest: bytes, result: Arrival | Exception) -> None:
        if self.awaits(digest):
            self._awaited[digest].set_result(result)

    def _tell(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._due, self._timer, appetite = False, None, self._appetite()
        if self._wanted or self._settled or appetite != self._told:
            self._channel.send(Demand(self._settled, list(self._wanted), *appetite))
            self._settled, self._wanted, self._told = [], {}, appetite
