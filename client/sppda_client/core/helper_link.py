"""A user's calls to its helper."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from sppda.wire.auth import Access
from sppda.wire.bodies import Assist, Suspect
from sppda.wire.dial import Backoff, explain, unreachable
from sppda.wire.messages import API
from sppda.wire.packing import pack
from sppda_client.core.bulk import BulkClient, Rejected
from sppda_client.core.demands import Undecodable

log = logging.getLogger("sppda")

_SILENCE_SECONDS = 5


class HelperLink:
    """After a failure the helper is not tried, stripe after stripe, until it answers `watch`."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._url = ""
        self._client: BulkClient | None = None
        self._down = asyncio.Event()

    @property
    def usable(self) -> bool:
        return self._client is not None and not self._down.is_set()

    def moved_to(self, url: str) -> None:
        if self._client:
            self._client.close()
        self._url, self._client = url, BulkClient(url, self._access, _SILENCE_SECONDS)
        self._down.clear()

    async def assist(self, request: Assist, buffers: Sequence[memoryview]) -> None:
        """Fill the buffers with the member's helper rows and the helper's terms of its packets."""
        if self._client is None or not self.usable:
            raise Undecodable("the helper is down")
        try:
            await self._client.post(f"{API}/assist", pack(request), buffers)
        except (Rejected, OSError) as error:
            if isinstance(error, Rejected) and error.status == 409:
                raise Undecodable("the helper lacks some of its blocks") from None
            if self.usable:
                problem = unreachable("helper", self._url, error)
                log.warning("%s Repairing from the server.", problem)
                self._down.set()
            raise Undecodable(f"the helper failed: {explain(error)}") from None

    async def suspect(self, digests: list[bytes]) -> bool:
        """Have the helper check these entries. Returns whether it answered."""
        if self._client:
            with contextlib.suppress(Rejected, OSError):
                await self._client.post(f"{API}/suspect", pack(Suspect(digests)))
                return True
        return False

    async def watch(self) -> None:
        while True:
            await self._down.wait()
            backoff = Backoff()
            while self._down.is_set():
                await backoff.wait()
                if await self.suspect([]):
                    self._down.clear()
            log.info("the helper is back")
