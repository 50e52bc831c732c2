"""A user's calls to its helper."""

import asyncio
import contextlib
import logging

import aiohttp
import numpy as np

from sppda.coding.layout import Blocks, Layout, Member, as_bytes
from sppda.wire.dial import NETWORK_ERRORS, Backoff, explain, silence, unreachable
from sppda.wire.messages import API, Assist, Suspect, pack
from sppda_client.demands import Undeliverable

log = logging.getLogger("sppda")

_SILENCE_SECONDS = 5


class HelperLink:
    """After a failure the helper is not tried, stripe after stripe, until it answers `watch`."""

    def __init__(self, http: aiohttp.ClientSession) -> None:
        self._http = http
        self._url = ""
        self._down = asyncio.Event()

    @property
    def usable(self) -> bool:
        return bool(self._url) and not self._down.is_set()

    def moved_to(self, url: str) -> None:
        self._url = url
        self._down.clear()

    async def assist(self, layout: Layout, member: Member, others: list[Member]) -> Blocks:
        """The member's helper rows, then the helper's terms of its packets."""
        if not self.usable:
            raise Undeliverable("the helper is down")
        width, request = layout.width(member.stripe), Assist(layout.scheme_id, member, others)
        try:
            async with self._post("assist", request) as reply:
                if reply.status == 409:
                    raise Undeliverable((await reply.text(errors="replace"))[:200].strip())
                reply.raise_for_status()
                count, rest = divmod(reply.content_length or 0, width)
                if rest or not 0 < count <= layout.subfiles:
                    raise Undeliverable("the helper's answer has an impossible size")
                blocks = np.empty((count, width), np.uint8)
                view, filled = as_bytes(blocks), 0
                async for chunk, _ in reply.content.iter_chunks():
                    view[filled : filled + len(chunk)] = chunk
                    filled += len(chunk)
                return blocks
        except NETWORK_ERRORS as error:
            if self.usable:
                log.warning(
                    "%s Repairing from the server.", unreachable("helper", self._url, error)
                )
                self._down.set()
            raise Undeliverable(f"the helper failed: {explain(error)}") from None

    async def suspect(self, digests: list[bytes]) -> None:
        if self.usable:
            with contextlib.suppress(*NETWORK_ERRORS):
                async with self._post("suspect", Suspect(digests)):
                    pass

    async def watch(self) -> None:
        while True:
            await self._down.wait()
            backoff = Backoff()
            while self._down.is_set():
                await backoff.wait()
                with contextlib.suppress(*NETWORK_ERRORS):
                    async with self._post("suspect", Suspect([])) as reply:
                        reply.raise_for_status()
                        self._down.clear()
            log.info("the helper is back")

    def _post(
        self, route: str, message: Assist | Suspect
    ) -> contextlib.AbstractAsyncContextManager[aiohttp.ClientResponse]:
        url, timeout = f"{self._url}{API}/{route}", silence(_SILENCE_SECONDS)
        return self._http.post(url, data=pack(message), timeout=timeout)
