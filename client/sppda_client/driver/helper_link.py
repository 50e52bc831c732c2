"""A user's calls to its helper, and its checks of whether the helper can be used."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from functools import partial

import aiohttp

from sppda.daemon.neighbours import Neighbours
from sppda.daemon.tasks import wait_for_event
from sppda.errors import SppdaError
from sppda.wire.bodies import Assist, Holds, Hot, Kept, Lookup, Suspect
from sppda.wire.dial import NETWORK_ERRORS, Backoff, explain_neighbour, explain_status, silence
from sppda.wire.fields import MOST_DIGESTS
from sppda.wire.messages import API, HelperCheck, ProtocolError
from sppda.wire.packing import pack, unpack
from sppda_client.driver.bulk import BulkClient, Rejected

log = logging.getLogger("sppda")

_SILENCE_SECONDS = 5
_LOOKUP_SECONDS = 3
_EXCUSED = {"hot": 200, "holds": 404}
"""An entry that was cut short comes with another length, and an earlier helper lacks a route."""
_CHECK_SECONDS, _RECHECK_SECONDS = 5, 0.5


class CacheMiss(SppdaError):
    """A cache did not give a stripe, or its part of one."""


class HelperLink:
    """After a failure the helper is not tried, stripe after stripe, until it answers `watch`."""

    def __init__(self, neighbours: Neighbours, on_check: Callable[[HelperCheck], None]) -> None:
        """`on_check` is told the first result at an address, and each change."""
        self._neighbours, self._on_check = neighbours, on_check
        self._proof = partial(neighbours.headers, "helper")
        self._url, self._user = "", 0
        self._label = "the helper"
        self._client: BulkClient | None = None
        self._problem: str | None = None
        self._look_again = asyncio.Event()

    @property
    def usable(self) -> bool:
        return self._client is not None and not self._problem

    @property
    def problem(self) -> str:
        """Why the helper cannot be used, as a sentence, if that is known."""
        return self._problem or ""

    def moved_to(self, url: str, user: int, name: str = "") -> None:
        """A `user` of 0 needs nothing of its helper, and does not check it."""
        if self._client:
            self._client.close()
        self._url = url
        self._client = BulkClient(url, self._neighbours.access, _SILENCE_SECONDS, self._proof)
        self._user, self._problem = user, None
        self._label = f"helper {name}" if name else "the helper"
        self._look_again.set()

    async def assist(self, request: Assist, buffers: Sequence[memoryview]) -> None:
        """Fill the buffers with the member's helper rows and the helper's terms of its packets."""
        await self._read("assist", request, buffers)

    async def hot(self, digest: bytes, buffer: memoryview) -> bool:
        """Fill the buffer with a stripe, if the helper has it whole. Raises CacheMiss."""
        return self.usable and await self._read("hot", Hot(digest), [buffer])

    async def holds(self, scheme: bytes, digests: list[bytes]) -> list[tuple[bytes, int]]:
        """What the helper has of each stripe, as `Holds` says, and as far as it answers."""
        found: list[tuple[bytes, int]] = []
        for start in range(0, len(digests), MOST_DIGESTS):
            held = bytearray(len(part := digests[start : start + MOST_DIGESTS]))
            try:
                await self._read("holds", Holds(scheme, part), [memoryview(held)])
            except CacheMiss:
                break
            found += zip(part, held, strict=True)
        return found

    async def look_up(self, asked: Lookup) -> Kept | None:
        """The manifests that the helper keeps, if it answers."""
        if not ((client := self._client) and self._user):
            return None
        url, timeout = f"{self._url}{API}/manifests", silence(_LOOKUP_SECONDS)
        try:
            async with self._neighbours.http.post(
                url, data=pack(asked), headers=self._proof(), timeout=timeout
            ) as reply:
                kept = unpack(await reply.read(), Kept)
        except aiohttp.ClientConnectorError as error:
            self._found(client, error)
            self._look_again.set()
        except (*NETWORK_ERRORS, ProtocolError):
            pass  # it may only be slow, or of an earlier release
        else:
            self._found(client, None)
            return kept
        return None

    async def _read(
        self, route: str, request: Assist | Hot | Holds, buffers: Sequence[memoryview]
    ) -> bool:
        if (client := self._client) is None or not self.usable:
            raise CacheMiss(f"{self._label} is down")
        try:
            return await client.post(f"{API}/{route}", pack(request), buffers)
        except (Rejected, OSError) as error:
            if isinstance(error, Rejected) and error.status in (409, _EXCUSED.get(route)):
                raise CacheMiss(f"{self._label} lacks some of its blocks") from None
            if self.usable:
                self._found(client, error)
                self._look_again.set()
            raise CacheMiss(f"{self._label} failed: {_cause(error)}") from None

    async def suspect(self, digests: list[bytes]) -> None:
        """Have the helper check these entries."""
        if self._client:
            with contextlib.suppress(Rejected, OSError):
                await self._client.post(f"{API}/suspect", pack(Suspect(digests)))

    async def watch(self) -> None:
        backoff, rechecked = Backoff(), False
        while True:
            if self._problem:
                await backoff.wait()
            self._look_again.clear()
            if self._user and (client := self._client):
                try:
                    await client.post(f"{API}/suspect", pack(Suspect([], self._user)))
                except (Rejected, OSError) as error:
                    # When users are renumbered, the two hear of it a moment apart.
                    if not rechecked and isinstance(error, Rejected) and error.status == 421:
                        rechecked = not await wait_for_event(self._look_again, _RECHECK_SECONDS)
                        continue
                    self._found(client, error)
                else:
                    rechecked = False
                    self._found(client, None)
            if not self._problem:
                backoff.reset()
                await wait_for_event(self._look_again, _CHECK_SECONDS)

    def _found(self, client: BulkClient, error: Exception | None) -> None:
        problem = f"Cannot use {self._label} at {self._url}: {_cause(error)}." if error else ""
        if client is not self._client or problem == self._problem:
            return
        if problem:
            log.warning("%s Its part has to come from the server.", problem)
        elif self._problem:
            log.info("%s is back", self._label)
        self._problem = problem
        self._on_check(HelperCheck(self._url, problem[:1000]))


def _cause(error: Exception) -> str:
    if not isinstance(error, Rejected) or error.status == 401:
        return explain_neighbour(error)
    return "another helper answers there" if error.status == 421 else explain_status(error.status)
