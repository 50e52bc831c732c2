"""A node's copy of the packed array.

Its neighbours can get it without crossing the link. A node with a cache also stores it, with the
Welcome that it came in, for a server that has lost its state and for a start without the link.
"""

import asyncio
import contextlib
import zlib
from functools import partial
from pathlib import Path

from aiohttp import web
from msgspec.structs import replace

from sppda.atomic import write_atomically
from sppda.coding.layout import Layout, digest_of
from sppda.daemon.neighbours import Neighbour, Neighbours
from sppda.daemon.tasks import in_background
from sppda.wire.dial import NETWORK_ERRORS, silence
from sppda.wire.messages import ARRAY_ROUTE, ProtocolError, Welcome
from sppda.wire.packing import pack, unpack, unpack_array

_WAIT_SECONDS = 3
"""For the neighbour's own copy: all nodes connect again at about the same moment."""


def layout_of(welcome: Welcome, body: bytes) -> Layout:
    """May take seconds. Raises ProtocolError."""
    array = unpack_array(welcome.profile, welcome.subfiles, welcome.helper_rows, body)
    return Layout(array, welcome.stripe_size)


class ArrayCopy:
    def __init__(self, neighbours: Neighbours, state: Path | None) -> None:
        self.body = self.digest = b""
        self.welcomed: tuple[Welcome, bytes] | None = None
        """The last Welcome, without its secrets, and the array by which the cache was filled."""
        self._path = state / "welcome" if state else None
        self.neighbour = ""
        """The URL of the node's relay, or else of its helper."""
        self.neighbour_is: Neighbour = "relay"
        self._neighbours, self._changed = neighbours, asyncio.Event()

    @property
    def memo(self) -> bytes:
        return self.welcomed[0].memo if self.welcomed else b""

    async def load(self) -> None:
        """The server can send all of this again, so a missing or damaged file is passed over."""
        if path := self._path:
            with contextlib.suppress(OSError, zlib.error, ProtocolError):
                data = await in_background(lambda: zlib.decompress(path.read_bytes()))
                self.welcomed = unpack(data, tuple[Welcome, bytes])
                self.keep(self.welcomed[1])

    async def stored_scheme(self) -> tuple[Welcome, Layout] | None:
        """That by which the cache was filled, for a node that has not reached the server yet."""
        if not self.welcomed:
            await self.load()
        if self.welcomed:
            with contextlib.suppress(ProtocolError):
                return self.welcomed[0], await asyncio.to_thread(layout_of, *self.welcomed)
        return None

    async def store(self, welcome: Welcome) -> None:
        welcomed = replace(welcome, session=b"", group=None), self.body
        if self._path and welcomed != self.welcomed:
            self.welcomed, data = welcomed, zlib.compress(pack(welcomed), 0)  # for its checksum
            with contextlib.suppress(OSError):
                await in_background(partial(write_atomically, self._path, data, durable=False))

    def keep(self, body: bytes) -> None:
        self.body, self.digest = body, digest_of(body)
        self._changed.set()
        self._changed = asyncio.Event()

    async def fetch(self, digest: bytes) -> None:
        """If this fails, the server sends the array."""
        url, query = self.neighbour + ARRAY_ROUTE, {"digest": digest.hex()}
        headers = self._neighbours.headers(self.neighbour_is)
        with contextlib.suppress(*NETWORK_ERRORS):
            async with self._neighbours.http.get(
                url, params=query, headers=headers, timeout=silence(_WAIT_SECONDS + 1)
            ) as reply:
                if reply.status == 200 and digest_of(body := await reply.read()) == digest:
                    self.keep(body)

    async def hand_on(self, request: web.Request) -> web.Response:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_SECONDS):
                while self.digest.hex() != request.query.get("digest"):
                    await self._changed.wait()
                return web.Response(body=self.body)
        return web.Response(status=204)
