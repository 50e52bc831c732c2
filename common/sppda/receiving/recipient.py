"""Where a node puts what arrives for it, by whichever path."""

import asyncio
import logging
import time
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from sppda.coding.compression import expand
from sppda.coding.layout import Blocks, Span, Stripe, as_bytes
from sppda.coding.plain import (
    KEEP_ALL,
    WHOLE,
    Patchwork,
    Peer,
    PlainPlan,
    Rows,
    Taker,
    entry_key,
    pick,
    rows_of,
)
from sppda.daemon.cache_manager import CacheManager, Entry
from sppda.daemon.uplink import Connection
from sppda.wire.messages import Plain, ProtocolError, Round, Share, Took

log = logging.getLogger("sppda")

_MOST_UNFINISHED_BYTES = 32 << 20
_MOST_UNSTORED_BYTES = 64 << 20
"""Of cache entries in memory: those that still lack spans, and those that wait for the disk. The
server sends less than either. Whatever is dropped for these limits, it sends again."""


class Requester(Protocol):
    """A user, as the one who asks for stripes."""

    @property
    def is_expecting(self) -> bool:
        """Whether any stripe may come. One that was not asked for by its digest may, too."""

    def awaits(self, digest: bytes) -> bool:
        """Whether this stripe is asked for and has not come."""

    def arrive(self, header: Share | Round, body: bytes | memoryview) -> None:
        """Take the user's own packets, or a whole coded round."""

    def take_span(self, span: Span, groups: int, columns: Blocks) -> None:
        """Take a span of the rows in these groups."""

    def decline(self, digest: bytes, reason: str) -> None:
        """This stripe will not come by the path."""

    def ask_again(self) -> None:
        """The path broke, and with it whatever was on its way."""


class _Unstored(NamedTuple):
    number: int
    entries: list[Entry]
    came_at: float


class Recipient:
    """Checks a node's rows of plain rounds, and hands them to its cache and its requester.

    `run` stores the entries that have become whole, and answers each round.
    """

    def __init__(
        self,
        peer: Peer,
        connection: Connection,
        manager: CacheManager,
        requester: Requester | None = None,
    ) -> None:
        self.peer, self.requester = peer, requester
        self._layout, self._channel, self._manager = connection.layout, connection.channel, manager
        self._unfinished: dict[tuple[Stripe, int], Patchwork] = {}
        self._unstored: asyncio.Queue[_Unstored] = asyncio.Queue()
        self._unstored_bytes = 0

    def arrive(self, header: Share | Round | Plain, body: bytes | memoryview) -> None:
        if isinstance(header, Plain):
            try:
                self._take(header, body)
            except ValueError as error:
                self.lose(header.number, str(error))
        elif self.requester:
            self.requester.arrive(header, body)
        else:
            raise ProtocolError("a helper takes no coded round")

    def lose(self, number: int, reason: str) -> None:
        """Tell the server that a plain round was of no use."""
        log.warning("discarded a plain round: %s", reason)
        self._channel.send(Took(number, [], failed=True))

    def ask_again(self) -> None:
        if self.requester:
            self.requester.ask_again()

    async def run(self) -> None:
        while True:
            number, entries, came_at = await self._unstored.get()
            stored = await self._manager.store(entries, came_at) if entries else 0
            answer = Took(number, [entry.key for entry in entries[:stored]])
            if stored < len(entries):
                answer = replace(answer, problem=self._manager.problem, full=self._manager.is_full)
            self._channel.send(answer)
            self._unstored_bytes -= sum(len(entry.blocks) for entry in entries)
            del entries  # do not hold blocks while idle

    def _take(self, header: Plain, body: bytes | memoryview) -> None:
        plan = PlainPlan(self._layout, header.spans, header.takers)
        named = zip(header.takers, header.checks, strict=True)
        taker, check = next((one for one in named if one[0].peer == self.peer), (None, b""))
        if taker is None:
            raise ValueError("it is for other nodes")
        if header.compressed:
            body = expand(header.spans, body, plan.payload_size)
        portion = plan.portion(taker, body)
        if PlainPlan(self._layout, header.spans, [taker]).checks([taker], as_bytes(portion)) != [
            check
        ]:
            raise ValueError("its blocks fail their check")
        held, entries = rows_of(self._layout, taker), []
        for span, columns in plan.split(portion):
            if self.requester and (groups := taker.need & WHOLE):
                self.requester.take_span(span, groups, pick(columns, held, self._rows(groups)))
            if (keep := taker.need & KEEP_ALL) and self._unstored_bytes < _MOST_UNSTORED_BYTES:
                entries += self._reassemble(span, keep, pick(columns, held, self._rows(keep)))
        self._unstored.put_nowait(_Unstored(header.number, entries, time.monotonic()))

    def _rows(self, need: int) -> Rows:
        return rows_of(self._layout, Taker(self.peer, need))

    def _reassemble(self, span: Span, keep: int, columns: Blocks) -> list[Entry]:
        """The cache entry that this span completes, if it does."""
        stripe, unfinished, whole = span.stripe, self._unfinished, keep == KEEP_ALL
        patchwork = unfinished.pop((stripe, keep), None)
        patchwork = patchwork or Patchwork(len(columns), self._layout.width(stripe))
        if patchwork.add(span, columns):
            blocks = as_bytes(patchwork.blocks)[: stripe.size if whole else None]
            self._unstored_bytes += len(blocks)
            return [Entry(entry_key(stripe.digest, keep), blocks, whole)]
        while sum(one.blocks.size + 512 for one in unfinished.values()) > _MOST_UNFINISHED_BYTES:
            del unfinished[next(iter(unfinished))]
        unfinished[stripe, keep] = patchwork
        return []
