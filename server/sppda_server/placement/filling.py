"""Pushes one node exactly its own rows of each stripe that it lacks."""

import asyncio
from collections import deque
from collections.abc import Iterable

import numpy as np

from sppda.coding.layout import Ints, Layout, as_bytes
from sppda.daemon.tasks import wait_for_event
from sppda.wire.channel import Channel
from sppda.wire.dial import Backoff
from sppda.wire.messages import MOST_DIGESTS, Drop, Holding, Lost, Place, ProtocolError, Stored
from sppda_server.library.catalogue import Catalogue, StripeGone

_BATCH_BYTES = 1 << 20
_BATCH_STRIPES = 256
_BATCHES_IN_FLIGHT = 4
_RETRY_SECONDS = 5


class Placement:
    """One connection's placement. The node's inventory, not the server, remembers what is held."""

    def __init__(self, channel: Channel, rows: Ints, layout: Layout, catalogue: Catalogue) -> None:
        self.problem = ""
        self._channel, self._rows = channel, rows
        self._layout, self._catalogue = layout, catalogue
        self._inventory: set[bytes] | None = set()
        """What the node has reported so far; None once it has been compared with the library."""
        self._lacking: dict[bytes, int] = {}
        """The block size of each stripe that the node does not hold."""
        self._lacking_row_bytes = 0
        self._to_send: dict[bytes, None] = {}
        self._unreadable: list[bytes] = []
        self._unanswered: deque[list[bytes]] = deque()
        self._reading = False
        self._reported, self._changed = asyncio.Event(), asyncio.Event()

    @property
    def done(self) -> bool:
        """A file that is being written is not waited for."""
        busy = self._to_send or self._unanswered or self._reading
        return self._inventory is None and not busy

    def lacks(self, digest: bytes) -> bool:
        """Whether the node is known to lack a stripe."""
        return digest in self._lacking

    def cache_bytes(self) -> int:
        if self._inventory is not None:
            return 0
        return len(self._rows) * (self._catalogue.snapshot.row_bytes - self._lacking_row_bytes)

    def handle(self, message: Holding | Stored | Lost) -> None:
        if isinstance(message, Holding):
            self._take_inventory(message)
        elif isinstance(message, Lost):
            if self._inventory is not None:
                self._inventory.difference_update(message.digests)
            else:
                self._queue(message.digests)
        elif self._unanswered:
            self._no_longer_lacking(self._unanswered.popleft())
            self._queue(message.failed)
            self.problem = message.problem
        else:
            raise ProtocolError("an answer to a placement that was not sent")
        self._changed.set()

    def library_changed(self, added: list[bytes], removed: list[bytes]) -> None:
        if self._inventory is None:
            self._drop(removed)
            self._queue([*added, *self._unreadable])
            self._unreadable.clear()

    async def run(self) -> None:
        await self._reported.wait()
        await self._catalogue.scanned.wait()
        assert self._inventory is not None
        stripes = self._catalogue.snapshot.stripes
        self._drop([digest for digest in self._inventory if digest not in stripes])
        self._queue(digest for digest in stripes if digest not in self._inventory)
        self._inventory = None
        backoff = Backoff(0.25, _RETRY_SECONDS)
        while True:
            self._changed.clear()
            room = len(self._unanswered) < (1 if self.problem else _BATCHES_IN_FLIGHT)
            if self._to_send and room:
                if self.problem:
                    await backoff.wait()
                else:
                    backoff.reset()
                await self._send_batch()
                await self._channel.flushed()
            elif not await wait_for_event(self._changed, _RETRY_SECONDS):
                self.library_changed([], [])

    def _take_inventory(self, message: Holding) -> None:
        if self._inventory is None or self._reported.is_set():
            raise ProtocolError("a second inventory")
        self._inventory.update(message.digests)
        if len(self._inventory) > 4_000_000 + len(self._catalogue.snapshot.stripes):
            raise ProtocolError("the inventory is over the limit")
        if message.last:
            self._reported.set()

    def _queue(self, digests: Iterable[bytes]) -> None:
        stripes = self._catalogue.snapshot.stripes if len(self._rows) else {}
        for digest in filter(stripes.__contains__, digests):
            self._to_send[digest] = None
            if digest not in self._lacking:
                self._lacking[digest] = width = self._layout.width(stripes[digest][0])
                self._lacking_row_bytes += width
        self._changed.set()

    def _no_longer_lacking(self, digests: Iterable[bytes]) -> None:
        self._lacking_row_bytes -= sum(self._lacking.pop(digest, 0) for digest in digests)

    def _drop(self, digests: list[bytes]) -> None:
        self._no_longer_lacking(digests)
        if not self._lacking:
            self.problem = ""
        for digest in digests:
            self._to_send.pop(digest, None)
        for start in range(0, len(digests) if len(self._rows) else 0, MOST_DIGESTS):
            self._channel.send(Drop(digests[start : start + MOST_DIGESTS]))

    async def _send_batch(self) -> None:
        digests: list[bytes] = []
        size = 0
        for digest in self._to_send:
            digests.append(digest)
            size += self._catalogue.snapshot.stripes[digest][0].size
            if size >= _BATCH_BYTES or len(digests) == _BATCH_STRIPES:
                break
        for digest in digests:
            del self._to_send[digest]
        self._reading = True
        stripes, body = await asyncio.to_thread(self._read, digests)
        self._reading = False
        sent = [digest for digest, _ in stripes]
        self._unreadable.extend(set(digests).difference(sent))
        if sent:
            self._unanswered.append(sent)
            self._channel.send(Place(stripes), body)
            self._drop([one for one in sent if one not in self._catalogue.snapshot.stripes])

    def _read(self, digests: list[bytes]) -> tuple[list[tuple[bytes, int]], memoryview]:
        stripes, parts = [], []
        for digest in digests:
            try:
                stripe, blocks = self._catalogue.read_checked(digest)
            except StripeGone:
                continue
            stripes.append((digest, stripe.size))
            parts.append(blocks[self._rows].reshape(-1))
        if not parts:
            return [], memoryview(b"")
        return stripes, as_bytes(parts[0] if len(parts) == 1 else np.concatenate(parts))
