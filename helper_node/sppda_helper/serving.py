"""What a helper gives its users: its rows and its terms of a round, or a hot stripe.

An answer takes one call in a disk's thread. That call opens the entry, computes the terms and
writes as much as the socket takes, so the entry's bytes need no copy and the loop never waits.
"""

import contextlib
import io
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial

import numpy as np
from aiohttp import web

from sppda.coding.decode import HelperCoder
from sppda.coding.layout import Blocks, Layout, Member, as_bytes
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.disk import Disk
from sppda.storage.cache import Cache
from sppda.wire.bodies import Assist
from sppda.wire.members import read_members
from sppda.wire.messages import ProtocolError

_MORE = getattr(socket, "MSG_MORE", 0)

_Body = tuple[io.FileIO | None, int, memoryview]
"""An entry's file and its size, if all of one is sent, and the bytes that follow."""
Opener = Callable[[], AbstractContextManager[_Body]]
"""Reads the disk, and raises OSError if that fails."""


class Service:
    """What the helper can do under one scheme. One thread reads, so a round is summed once."""

    def __init__(
        self, layout: Layout, coder: HelperCoder, cache: Cache, manager: CacheManager | None = None
    ) -> None:
        """There is no `manager` until the server has been reached."""
        self.layout, self.cache, self.manager, self._coder = layout, cache, manager, coder
        self.users = coder.users
        # Users read a few rounds ahead, and may be that far apart.
        self._cancel = lru_cache(maxsize=6)(self._cancel_round)

    def members(self, asked: Assist) -> list[Member]:
        """The one who asks comes first."""
        try:
            members = read_members(self.layout, [asked.member, *asked.others])
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        if members[0].user not in self.users:
            raise ProtocolError(f"user {members[0].user} belongs to another helper")
        return members

    def assist(self, members: Sequence[Member]) -> Opener:
        """The first member's helper rows, and then its share of the round's sums."""
        return partial(self._rows, members[0], tuple(sorted(members)))

    @contextlib.contextmanager
    def whole(self, key: bytes) -> Iterator[_Body]:
        with self.cache.open(key) as file:
            if isinstance(file, io.FileIO):
                yield file, os.fstat(file.fileno()).st_size, memoryview(b"")
            else:
                yield None, 0, memoryview(file.read())

    def suspect(self, keys: Sequence[bytes]) -> None:
        self._cancel.cache_clear()
        if self.manager:
            self.manager.suspect(keys)

    @contextlib.contextmanager
    def _rows(self, member: Member, members: tuple[Member, ...]) -> Iterator[_Body]:
        coder, rows = self._coder, len(self._coder.rows)
        share = memoryview(b"")
        if len(members) > 1:
            share = as_bytes(coder.share(member, members, self._cancel(members)))
        if not self.layout.is_one_stripe(member.spans):
            own = self.cache.read([member.spans], [np.arange(rows)])
            yield None, 0, memoryview(b"".join([as_bytes(own), share]))
            return
        with self.whole(member.spans[0].stripe.digest) as (file, size, packed):
            if size + len(packed) != rows * member.width:
                raise OSError("an entry has the wrong size")
            yield file, size, share if file else memoryview(b"".join([packed, share]))

    def _cancel_round(self, members: tuple[Member, ...]) -> Blocks:
        return self._coder.cancel(members, self.cache.read)


class SentResponse(web.StreamResponse):
    """An answer that `send_entry` has written, so that aiohttp has nothing left to write."""

    def __init__(self, keep_alive: bool) -> None:
        super().__init__()
        self.size = 0
        self.unreadable = False
        """The entry failed after the status had gone."""
        self.reusable = keep_alive

    @property
    def keep_alive(self) -> bool:
        return self.reusable

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


async def send_entry(request: web.Request, disk: Disk, opener: Opener) -> SentResponse:
    """Raises OSError, with nothing sent, if the entry cannot be opened."""
    response, transport, direct = SentResponse(request.keep_alive), request.transport, None
    if transport and not request.secure and not transport.get_write_buffer_size():
        # The loop may close its descriptor at any time, and the number then goes to another file.
        # `_write` closes the copy. If it never runs, dropping the call does.
        direct = transport.get_extra_info("socket").dup()
    rest = await disk.call(_write, opener, direct, response)
    try:
        for piece in filter(len, rest):
            await request.writer.write(piece)
    except ConnectionError:
        response.reusable = False
    return response


def _write(
    opener: Opener, direct: socket.socket | None, response: SentResponse
) -> list[bytes | memoryview]:
    """Returns what the socket did not take at once."""
    with direct or contextlib.nullcontext(), opener() as (file, size, share):
        response.size = size + len(share)
        head = (
            "HTTP/1.1 200 OK\r\nContent-Type: application/octet-stream\r\n"
            f"Connection: {'keep-alive' if response.reusable else 'close'}\r\n"
            f"Content-Length: {response.size}\r\n\r\n"
        ).encode()
        sent = 0
        try:
            with contextlib.suppress(BlockingIOError):
                if direct:
                    head = head[direct.send(head, _MORE if response.size else 0) :]
                if direct and file and size and not head:
                    sent = os.sendfile(direct.fileno(), file.fileno(), 0, size)
                if direct and share and sent == size and not head:
                    share = share[direct.send(share) :]
            rest = os.pread(file.fileno(), size - sent, sent) if file and sent < size else b""
            if len(rest) != size - sent:
                raise OSError("an entry was cut short")
        except OSError as error:
            response.reusable, response.unreadable = False, not isinstance(error, ConnectionError)
            return []
        return [head, rest, share]
