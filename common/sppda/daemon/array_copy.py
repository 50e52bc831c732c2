"""A node's copy of the packed array, which its neighbours can get without crossing the link."""

import asyncio
import contextlib

import aiohttp
from aiohttp import web

from sppda.coding.layout import digest_of
from sppda.wire.dial import NETWORK_ERRORS, silence
from sppda.wire.messages import ARRAY_ROUTE

_WAIT_SECONDS = 3
"""For the neighbour's own copy: all nodes connect again at about the same moment."""


class ArrayCopy:
    def __init__(self, http: aiohttp.ClientSession) -> None:
        self.body = self.digest = b""
        self.neighbour = ""
        """The URL of the node's relay, or else of its helper."""
        self._http, self._changed = http, asyncio.Event()

    def keep(self, body: bytes) -> None:
        self.body, self.digest = body, digest_of(body)
        self._changed.set()
        self._changed = asyncio.Event()

    async def fetch(self, digest: bytes) -> None:
        """If this fails, the server sends the array."""
        url, query = self.neighbour + ARRAY_ROUTE, {"digest": digest.hex()}
        with contextlib.suppress(*NETWORK_ERRORS):
            async with self._http.get(
                url, params=query, timeout=silence(_WAIT_SECONDS + 1)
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
