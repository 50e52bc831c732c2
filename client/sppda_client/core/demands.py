"""The stripes that a user has asked one connection for, and the packets that arrive for them."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sppda.coding.layout import MISSING, Blocks, Layout, Member, Stripe, as_blocks
from sppda.coding.plain import Part, Patchwork
from sppda.coding.rounds import plan_round
from sppda.wire.channel import Channel, ChannelClosed
from sppda.wire.messages import Demand, ProtocolError, Round, Share

_LINGER_SECONDS = 0.005


class Undeliverable(Exception):
    """A stripe cannot be had through a round. It is fetched over HTTP instead."""


class Undecodable(Undeliverable):
    """A round came, but a cache failed to give its part."""


class Arrival(NamedTuple):
    members: list[Member]
    """Empty when the packets are plain blocks."""
    packets: Blocks
    groups: int = MISSING
    """The rows that the packets stand for."""


class Appetite(NamedTuple):
    """See `Demand`."""

    blocked: list[bytes]
    more: bool
    helperless: bool = False


@dataclass
class _Want:
    whole: bool
    future: asyncio.Future[Arrival | Exception]
    patchworks: dict[int, Patchwork] = field(default_factory=dict)
    """By groups of rows. A stripe that was asked for again may come with other rows."""


class Demands:
    """The user as a recipient's `Reader`."""

    def __init__(
        self, channel: Channel, layout: Layout, user: int, appetite: Callable[[], Appetite]
    ) -> None:
        self.awaited: dict[bytes, _Want] = {}
        self._channel, self._layout, self._user, self._appetite = channel, layout, user, appetite
        self._latest: dict[bytes, _Want] = {}
        self._wanted: dict[bytes, _Want] = {}
        self._settled: list[bytes] = []
        self._told = Appetite([], False)
        self._due = self._closed = False
        self._timer: asyncio.TimerHandle | None = None

    @contextlib.contextmanager
    def wanting(self, stripe: Stripe, whole: bool) -> Iterator[asyncio.Future[Arrival | Exception]]:
        """Ask for a stripe. Leaving the block settles it, which lets the server send more."""
        if self._closed:
            raise ChannelClosed
        digest, want = stripe.digest, _Want(whole, asyncio.get_running_loop().create_future())
        self.awaited[digest] = self._latest[digest] = self._wanted[digest] = want
        self.tell_soon()
        try:
            yield want.future
        finally:
            if self._latest.get(digest) is want:
                del self._latest[digest]
                self.awaited.pop(digest, None)
                self._wanted.pop(digest, None)
                self._settled.append(digest)
                self._tell_later()

    def arrive(self, header: Share | Round, body: bytes | memoryview) -> None:
        """Take this user's packets, or a whole round. What is no longer awaited is dropped."""
        try:
            self._layout.check_round(header.members)
            stripe = dict(header.members)[self._user]
            if stripe.digest not in self.awaited:
                return
            if isinstance(header, Round):
                plan = plan_round(self._layout, header.members, header.coded)
                packets = plan.share(self._user, body)
            else:
                packets = as_blocks(body, self._layout.width(stripe))
        except (ValueError, KeyError) as error:
            raise ProtocolError(f"a round does not fit this user ({error})") from None
        self._resolve(stripe.digest, Arrival(header.members if header.coded else [], packets))

    def patch(self, part: Part, groups: int, columns: Blocks) -> None:
        if want := self.awaited.get(part.stripe.digest):
            if groups not in want.patchworks:
                want.patchworks[groups] = Patchwork(len(columns), self._layout.width(part.stripe))
            if want.patchworks[groups].add(part, columns):
                self._resolve(
                    part.stripe.digest, Arrival([], want.patchworks[groups].blocks, groups)
                )

    def decline(self, digest: bytes, reason: str) -> None:
        self._resolve(digest, Undeliverable(reason))

    def ask_again(self) -> None:
        """A path broke, and with it whatever was on its way."""
        self._wanted.update(self.awaited)
        self.tell_soon()

    def close(self) -> None:
        self._closed = True
        for digest in list(self.awaited):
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
        if (want := self.awaited.pop(digest, None)) and not want.future.done():
            want.future.set_result(result)

    def _tell(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._due, self._timer, appetite = False, None, self._appetite()
        if self._wanted or self._settled or appetite != self._told:
            whole = [digest for digest, want in self._wanted.items() if want.whole]
            self._channel.send(Demand(self._settled, list(self._wanted), *appetite, whole))
            self._settled, self._wanted, self._told = [], {}, appetite
