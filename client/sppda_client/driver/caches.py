"""A user's cache and its helper's, under one scheme: reading from them, and decoding with them."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import numpy as np

from sppda.coding.decode import Decoder, verified
from sppda.coding.layout import (
    HELPER,
    MISSING,
    PRIVATE,
    Blocks,
    Layout,
    Member,
    Spans,
    Stripe,
    digest_of,
    whole_key,
)
from sppda.coding.plain import KEEP, KEEP_ALL, WHOLE
from sppda.daemon.disk import Disk
from sppda.storage.cache import Cache
from sppda.wire.bodies import Assist
from sppda.wire.fields import MOST_DIGESTS, SMALL_FILE_BYTES
from sppda.wire.members import list_members
from sppda.wire.messages import Welcome
from sppda_client.core.actions import Decode, DecodeSpans, ReadCaches
from sppda_client.core.wants import Scheme
from sppda_client.driver.helper_link import CacheMiss, HelperLink

_DECODED_AT_ONCE, _READ_AT_ONCE, _FROM_HELPER_AT_ONCE = 3, 3, 8

T = TypeVar("T")


class _Queues:
    """Short stripes have a queue of their own, so that a small file passes the large ones."""

    def __init__(self, at_once: int) -> None:
        self._short, self._long = asyncio.Semaphore(at_once), asyncio.Semaphore(at_once)

    def of(self, *stripes: Stripe) -> asyncio.Semaphore:
        return self._short if any(one.size < SMALL_FILE_BYTES for one in stripes) else self._long


class Caches:
    """Each job gives its result or raises CacheMiss, and calls the disk once at most.

    They outlast the connection, and may be opened by a stored scheme before there is any.
    """

    def __init__(
        self,
        welcome: Welcome,
        layout: Layout,
        decoder: Decoder,
        cache: Cache,
        helper: HelperLink,
        disk: Disk,
    ) -> None:
        tiered = welcome.capacity is not None
        self.scheme = Scheme(layout, welcome.number, tiered, cache, welcome.predicts)
        self.needs_helper = (tiered and not welcome.alone) or len(decoder.helper_rows) > 0
        self.suspect: Callable[[list[bytes]], None] = lambda keys: None
        """Has the user's own entries checked."""
        self._decoder, self._cache, self._helper, self._disk = decoder, cache, helper, disk
        self._has_all_rows = not layout.lacking[welcome.number - 1]
        self._decoding = _Queues(_DECODED_AT_ONCE)
        self._reading, self._asking = _Queues(_READ_AT_ONCE), _Queues(_FROM_HELPER_AT_ONCE)

    async def missing(self, digests: Iterable[bytes]) -> set[bytes]:
        """Those of these stripes that the two caches cannot give whole."""
        decoder, cache = self._decoder, self._cache
        if not (self.scheme.tiered or self._has_all_rows):
            return set(digests)
        missing = {digest for digest in digests if whole_key(digest) not in cache}
        with_rows: set[bytes] = set()
        if self._has_all_rows:
            with_rows = {one for one in missing if one in cache or not len(decoder.private_rows)}
        if not len(decoder.helper_rows):
            missing -= with_rows
        if missing and self.needs_helper:
            for digest, held in await self._helper.holds(self.scheme.layout.scheme_id, [*missing]):
                if held == KEEP_ALL or (held == KEEP and digest in with_rows):
                    missing.remove(digest)
        return missing

    async def read(self, job: ReadCaches) -> memoryview:
        stripe, layout = job.stripe, self.scheme.layout
        key, is_suspect = whole_key(stripe.digest), True
        with contextlib.suppress(OSError, CacheMiss):
            if key in self._cache:
                async with self._reading.of(stripe):
                    return await self._disk.call(self._read_own, stripe)
            async with self._asking.of(stripe):
                data = np.empty(stripe.size, np.uint8).data
                if self.needs_helper and await self._helper.hot(stripe.digest, data):
                    return _verified(stripe, data)
            is_suspect = job.expected
        if is_suspect:
            await self._suspect([key])
        if self._has_all_rows and not await self.missing([stripe.digest]):
            nothing = np.empty((0, layout.width(stripe)), np.uint8)
            return await self.decode(Decode(stripe, [], nothing, MISSING))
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
            return check(decoder.finish(assembly, packets, self._cache.read, groups))

        # A stripe that needs no cache does not wait behind those that a cache keeps waiting.
        queue = self._decoding.of(*(span.stripe for span in spans))
        async with queue if is_helped or reads else contextlib.nullcontext():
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
        with self._cache.open(whole_key(stripe.digest)) as file:
            file.readinto(data)
        return _verified(stripe, data)

    async def _suspect(self, keys: list[bytes]) -> None:
        self.suspect(keys)
        if self._helper.usable:
            await self._helper.suspect(keys[:MOST_DIGESTS])


def _verified(stripe: Stripe, data: memoryview) -> memoryview:
    if digest_of(data) != stripe.digest:
        raise CacheMiss("a hot stripe has the wrong digest")
    return data
