"""What a user daemon asks of the server over HTTP: manifests, listings and repair."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import aiohttp

from sppda.coding.layout import Stripe, digest_of
from sppda.errors import Unavailable
from sppda.wire.bodies import Listing, Manifest, Page
from sppda.wire.dial import NETWORK_ERRORS, Backoff, silence, unreachable
from sppda.wire.listings import Query, page_from, page_tag
from sppda.wire.messages import API
from sppda.wire.packing import unpack
from sppda_client.core.lookups import read_manifest
from sppda_client.core.lru import Lru

NEW_REQUEST_SECONDS = 5
"""How long a new request waits for a server that is away."""
MID_BODY_SECONDS = 30
"""How long a running download does."""
_MOST_ROUND_TRIP = 5
_MOST_PAGE_BYTES = 4 << 20
_ANY_LISTING: Any = Page | Listing
_OWN_TYPE = "application/octet-stream"
"""The type of all that these routes answer. Any other failure is a guard's, or a proxy's."""


class ServerApi:
    def __init__(self, http: aiohttp.ClientSession, url: str, heard: Callable[[], None]) -> None:
        """`heard` is called as an answer comes in, since a long one shows the link to be up."""
        self.url, self._heard = url, heard
        self.round_trip = 0.0
        """As the latest question found it, with whatever queue there was."""
        self._http, self._pages = http, Lru[bytes]()

    async def manifest(self, name: bytes, patience: float = NEW_REQUEST_SECONDS) -> Manifest:
        return read_manifest(await self._get(f"manifest?name={name.hex()}", patience))

    async def listing(self, query: Query, user: int) -> Page:
        """A page that was fetched lately crosses the link again only if it has changed."""
        route = f"listing?prefix={query.folder.hex()}&user={user}" + "&shallow" * query.shallow
        for field, value in ("glob", query.glob.hex()), ("after", query.after.hex()):
            route += f"&{field}={value}" * bool(value)
        route += f"&limit={query.limit}" * bool(query.limit)
        body = self._pages.get(key := route.encode()) or b""
        try:
            known = page_tag(body).hex() if body else ""
            body = await self._get(f"{route}&known={known}", NEW_REQUEST_SECONDS)
        except Unavailable as error:
            if error.status != 304:
                raise
        answer: Page | Listing = await asyncio.to_thread(unpack, body, _ANY_LISTING)
        if isinstance(answer, Listing):  # an earlier server sends all that is below the folder
            return await asyncio.to_thread(page_from, query, answer)
        self._pages.put(key, body, 2 * len(key) + len(body))
        self._pages.trim(_MOST_PAGE_BYTES)
        return answer

    async def stripe(self, stripe: Stripe) -> memoryview:
        data = await self._get(f"stripe?digest={stripe.digest.hex()}", MID_BODY_SECONDS)
        if digest_of(data) != stripe.digest:
            raise Unavailable(502, "The server sent a stripe with the wrong digest.")
        return memoryview(data)

    async def _get(self, route: str, patience: float) -> bytes:
        backoff, deadline = Backoff(), None
        while True:
            started = time.monotonic()
            try:
                timeout = silence(30, min(self.round_trip, _MOST_ROUND_TRIP))
                async with self._http.get(f"{self.url}{API}/{route}", timeout=timeout) as reply:
                    if reply.status in (502, 504) or reply.headers.get("Content-Type") != _OWN_TYPE:
                        reply.raise_for_status()
                    parts = []
                    async for part in reply.content.iter_any():
                        parts.append(part)
                        self._heard()
                    body = b"".join(parts)
            except NETWORK_ERRORS as error:
                # Time spent on a slow transfer is not time for which the server was away.
                silent = isinstance(error, TimeoutError)
                deadline = deadline or (started if silent else time.monotonic()) + patience
                if time.monotonic() >= deadline:
                    raise Unavailable(503, str(unreachable("server", self.url, error))) from None
                await backoff.wait()
                continue
            if reply.status != 200:
                raise Unavailable(reply.status, body[:1000].decode(errors="replace").strip())
            return body
