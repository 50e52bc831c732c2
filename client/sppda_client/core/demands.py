"""The stripes that a user has asked one connection for, and the packets that arrive for them."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from sppda.coding.layout import MISSING, Blocks, Layout, Member, Stripe, as_blocks
from sppda.coding.plain import Part, Patchwork
from sppda.wire.batches import split_rounds
from sppda.wire.channel import Channel, ChannelClosed
from sppda.wire.fields import MOST_DEMANDS
from sppda.wire.messages import Demand, ProtocolError, Round, Share

_LINGER_SECONDS = 0.005
_MOST_EARLY_BYTES = 32 << 20


class Undeliverable(Exception):
    """A stripe cannot be had through a round. It is fetched over HTTP instead."""


class Undecodable(Undeliverable):
    """A round came, but a cache failed to give its part."""


class Cached(Undeliverable):
    """The stripe has become hot since the user looked for it."""


class Withdrawn(Exception):
    """A stripe was no longer wanted, and the server had not sent it."""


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
    withdrawn: bool = False


class Demands:
    """The user as a recipient's `Reader`."""

    def __init__(
        self, channel: Channel, layout: Layout, user: int, appetite: Callable[[], Appetite]
    ) -> None:
        self.awaited: dict[bytes, _Want] = {}
        self._channel, self._layout, self._user, self._appetite = channel, layout, user, appetite
        self._latest: dict[bytes, _Want] = {}
        self._wanted: dict[bytes, _Want] = {}
        self._unclaimed: set[bytes] = set()
        self._settled: list[bytes] = []
        self._withdrawn: list[bytes] = []
        self._hits: list[bytes] = []
        self._opening = self._early_bytes = 0
        self._early: list[tuple[bytes, int, Callable[[], None]]] = []
        """What overtook the answer that names it: a digest, a size, and how to take it."""
        self.breaks = 0
        """How often a path has broken."""
        self._told = Appetite([], False)
        self._due = self._closed = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_expecting(self) -> bool:
        return bool(self.awaited or self._opening)

    @contextlib.contextmanager
    def wanting(self, stripe: Stripe, whole: bool) -> Iterator[asyncio.Future[Arrival | Exception]]:
        """Ask for a stripe. Leaving the block settles it, which lets the server send more."""
        if self._closed:
            raise ChannelClosed
        if (digest := stripe.digest) in self._unclaimed:
            self._unclaimed.remove(digest)
        else:
            self._wanted[digest] = self._await(digest, whole)
        want = self._latest[digest]
        self.tell_soon()
        try:
            yield want.future
        finally:
            if self._latest.get(digest) is want:
                self._settle(digest)

    def is_pushed(self, digest: bytes) -> bool:
        return digest in self._unclaimed

    def hit(self, digest: bytes) -> None:
        """A cache had the stripe whole. The server learns from that what is in demand."""
        self._hits.append(digest)
        if len(self._hits) == MOST_DEMANDS:
            self._tell()
        self._tell_later()

    def open_file(self) -> None:
        """An Open is about to go. What the server knows of this user must be current by then."""
        self._opening += 1
        self._tell()

    def expect(self, pushed: list[Stripe], breaks: int) -> None:
        """The answer to an Open has come. Follow up with `wanting` or `disown` for each stripe."""
        self._opening -= 1
        for digest, _ in pushed:
            if digest not in self._latest:
                self._unclaimed.add(digest)
                self._await(digest, whole=False)
            if breaks != self.breaks and digest in self.awaited:
                self._wanted[digest] = self.awaited[digest]
        early, self._early, self._early_bytes = self._early, [], 0
        for digest, size, take in early:
            self._take_or_keep(digest, size, take)

    def disown(self, pushed: list[Stripe]) -> None:
        for digest in self._unclaimed.intersection(digest for digest, _ in pushed):
            self._unclaimed.remove(digest)
            self._settle(digest)

    def withdraw(self, digest: bytes) -> bool:
        """Have a stripe only if it is on its way. False if it has not been asked for yet."""
        if digest not in self._latest or digest in self._wanted:
            return False
        if want := self.awaited.get(digest):
            want.withdrawn = True
            self._withdrawn.append(digest)
            self.tell_soon()
        return True

    def arrive(self, header: Share | Round, body: bytes | memoryview) -> None:
        """Take this user's packets, or whole rounds. What is no longer awaited is dropped."""
        try:
            if isinstance(header, Share):
                self._layout.check_round(header.members)
                width = self._layout.width(dict(header.members)[self._user])
                return self._arrive(header.members, header.coded, as_blocks(body, width))
            for members, plan, payload in split_rounds(self._layout, header, body):
                if self._user in dict(members):
                    self._arrive(members, plan.coded, plan.share(self._user, payload))
        except (ValueError, KeyError) as error:
            raise ProtocolError(f"a round does not fit this user ({error})") from None
        return None

    def take_part(self, part: Part, groups: int, columns: Blocks) -> None:
        def take() -> None:
            patchworks = self.awaited[digest].patchworks
            if groups not in patchworks:
                patchworks[groups] = Patchwork(len(columns), self._layout.width(part.stripe))
            if patchworks[groups].add(part, columns):
                self._resolve(digest, Arrival([], patchworks[groups].blocks, groups))

        self._take_or_keep(digest := part.stripe.digest, columns.size, take)

    def decline(self, digest: bytes, reason: str, *, cached: bool = False) -> None:
        withdrawn = digest in self.awaited and self.awaited[digest].withdrawn
        refusal = Cached(reason) if cached else Undeliverable(reason)
        self._resolve(digest, Withdrawn() if withdrawn else refusal)

    def ask_again(self) -> None:
        """A path broke, and with it whatever was on its way."""
        self.breaks += 1
        for digest in [digest for digest, want in self.awaited.items() if want.withdrawn]:
            self._resolve(digest, Withdrawn())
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

    def _await(self, digest: bytes, whole: bool) -> _Want:
        want = _Want(whole, asyncio.get_running_loop().create_future())
        self.awaited[digest] = self._latest[digest] = want
        return want

    def _settle(self, digest: bytes) -> None:
        del self._latest[digest]
        self.awaited.pop(digest, None)
        self._wanted.pop(digest, None)
        self._settled.append(digest)
        self._tell_later()

    def _arrive(self, members: list[Member], coded: bool, packets: Blocks) -> None:
        digest, arrival = dict(members)[self._user].digest, Arrival(members * coded, packets)
        self._take_or_keep(digest, packets.size, partial(self._resolve, digest, arrival))

    def _take_or_keep(self, digest: bytes, size: int, take: Callable[[], None]) -> None:
        if digest in self.awaited:
            take()
        elif self._opening and self._early_bytes > _MOST_EARLY_BYTES:
            self.breaks += 1
        elif self._opening:
            self._early.append((digest, size, take))
            self._early_bytes += size + 512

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
        if self._wanted or self._settled or self._withdrawn or self._hits or appetite != self._told:
            while len(self._settled) > MOST_DEMANDS:
                self._channel.send(Demand(self._settled[-MOST_DEMANDS:], [], *self._told))
                del self._settled[-MOST_DEMANDS:]
            whole = [digest for digest, want in self._wanted.items() if want.whole]
            withdrawn = [one for one in dict.fromkeys(self._withdrawn) if one not in self._wanted]
            wanted, hits = [*self._wanted], self._hits
            self._channel.send(Demand(self._settled, wanted, *appetite, whole, withdrawn, hits))
            self._hits = []
            self._settled, self._wanted, self._withdrawn, self._told = [], {}, [], appetite
