"""A user's caches under one connection: reading hot stripes from them, and decoding with them."""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from sppda.coding.decode import Decoder, verified
from sppda.coding.layout import (
    HELPER,
    MISSING,
    PRIVATE,
    Blocks,
    Member,
    Spans,
    Stripe,
    digest_of,
    whole_key,
)
from sppda.coding.plain import WHOLE
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.disk import Disk
from sppda.daemon.uplink import Connection
from sppda.wire.bodies import Assist
from sppda.wire.fields import MOST_DIGESTS
from sppda.wire.members import list_members
from sppda_client.core.actions import Decode, DecodeSpans, ReadCaches
from sppda_client.core.wants import Scheme
from sppda_client.driver.helper_link import CacheMiss, HelperLink

_DECODED_AT_ONCE = 3

T = TypeVar("T")


class Session:
    """Each job gives its result or raises CacheMiss, and calls the disk once at most."""

    def __init__(
        self,
        connection: Connection,
        server: ServerAdapter,
        decoder: Decoder,
        manager: CacheManager,
        helper: HelperLink,
        disk: Disk,
    ) -> None:
        welcome, self.channel = connection.welcome, connection.channel
        self.server, self.manager = server, manager
        tiered = welcome.capacity is not None
        self.scheme = Scheme(
            connection.layout, welcome.number, tiered, manager.cache, welcome.predicts
        )
        self.needs_helper = tiered or len(decoder.helper_rows) > 0
        self._decoder, self._helper, self._disk = decoder, helper, disk
        self._decoding = asyncio.Semaphore(_DECODED_AT_ONCE)

    async def read(self, job: ReadCaches) -> memoryview:
        key, is_suspect = whole_key(job.stripe.digest), True
        with contextlib.suppress(OSError, CacheMiss):
            if key in self.manager.cache:
                return await self._disk.call(self._read_own, job.stripe)
            data = np.empty(job.stripe.size, np.uint8).data
            if await self._helper.hot(job.stripe.digest, data):
                return _verified(job.stripe, data)
            is_suspect = job.expected
        if is_suspect:
            await self._suspect([key])
        raise CacheMiss("no cache has it whole")

    async def decode(self, job: Decode) -> memoryview:
        spans, check = (self.scheme.layout.whole(job.stripe),), partial(verified, job.stripe)
        if job.groups != WHOLE:
            return await self._decode(spans, job.others, job.packets, job.groups, check)
        try:
            return check(job.packets)
        except ValueError as error:
            await self._suspect([job.stripe.digest, *job.made_from])
            raise CacheMiss(str(error)) from None

    async def decode_spans(self, job: DecodeSpans) -> Blocks:
        return await self._decode(job.spans, job.others, job.packets, MISSING, lambda rows: rows)

    async def _decode(
        self,
        spans: Spans,
        others: list[Member],
        packets: Blocks,
        groups: int,
        check: Callable[[Blocks], T],
    ) -> T:
        decoder, layout = self._decoder, self.scheme.layout
        is_helped = len(decoder.helper_rows) > 0 and not groups & HELPER
        reads = len(decoder.private_rows) > 0 and (groups == MISSING or not groups & PRIVATE)
        members = [Member(self.scheme.user, spans), *others]

        def finish() -> T:
            return check(decoder.finish(assembly, packets, self.manager.cache.read, groups))

        # A stripe that needs no cache does not wait behind those that a cache keeps waiting.
        async with self._decoding if is_helped or reads else contextlib.nullcontext():
            assembly = decoder.begin(spans, others)
            if is_helped:
                own, *rest = list_members(layout, members)
                await self._helper.assist(Assist(layout.scheme_id, own, rest), assembly.from_helper)
            try:
                return await self._disk.call(finish) if reads else finish()
            except (OSError, ValueError) as error:
                reason = str(error)
        await self._suspect([span.stripe.digest for member in members for span in member.spans])
        raise CacheMiss(reason)

    def _read_own(self, stripe: Stripe) -> memoryview:
        data = np.empty(stripe.size, np.uint8).data
        with self.manager.cache.open(whole_key(stripe.digest)) as file:
            file.readinto(data)
        return _verified(stripe, data)

    async def _suspect(self, keys: list[bytes]) -> None:
        self.manager.suspect(keys)
        if self._helper.usable:
            await self._helper.suspect(keys[:MOST_DIGESTS])


def _verified(stripe: Stripe, data: memoryview) -> memoryview:
    if digest_of(data) != stripe.digest:
        raise CacheMiss("a hot stripe has the wrong digest")
    return data
