"""A user's caches under one connection: reading hot stripes from them, and decoding with them."""

import asyncio
import contextlib

import numpy as np

from sppda.coding.decode import Decoder
from sppda.coding.layout import HELPER, MISSING, PRIVATE, Member, Stripe, digest_of, whole_key
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.compat import ServerAdapter
from sppda.daemon.disk import Disk
from sppda.daemon.uplink import Connection
from sppda.wire.bodies import Assist
from sppda_client.core.actions import Decode, ReadCaches
from sppda_client.core.wants import Scheme
from sppda_client.driver.helper_link import CacheMiss, HelperLink

_DECODED_AT_ONCE = 3


class Session:
    """Each job gives a verified stripe or raises CacheMiss, and calls the disk once at most."""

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
        self.scheme = Scheme(connection.layout, welcome.number, tiered, manager.cache)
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
        decoder, stripe, groups = self._decoder, job.stripe, job.groups
        is_helped = len(decoder.helper_rows) > 0 and not groups & HELPER
        reads = len(decoder.private_rows) > 0 and (groups == MISSING or not groups & PRIVATE)
        # A stripe that came whole does not wait behind those that a cache keeps waiting.
        async with self._decoding if is_helped or reads else contextlib.nullcontext():
            assembly = decoder.begin(stripe, job.others)
            if is_helped:
                layout, member = self.scheme.layout, Member(self.scheme.user, stripe)
                request = Assist(layout.scheme_id, member, job.others)
                await self._helper.assist(request, assembly.from_helper)
            arguments = assembly, job.packets, self.manager.cache.read, groups
            try:
                if reads:
                    return await self._disk.call(decoder.finish, *arguments)
                return decoder.finish(*arguments)
            except (OSError, ValueError) as error:
                reason = str(error)
        await self._suspect([stripe.digest, *(member.stripe.digest for member in job.others)])
        raise CacheMiss(reason)

    def _read_own(self, stripe: Stripe) -> memoryview:
        data = np.empty(stripe.size, np.uint8).data
        with self.manager.cache.open(whole_key(stripe.digest)) as file:
            file.readinto(data)
        return _verified(stripe, data)

    async def _suspect(self, keys: list[bytes]) -> None:
        self.manager.suspect(keys)
        if self._helper.usable:
            await self._helper.suspect(keys)


def _verified(stripe: Stripe, data: memoryview) -> memoryview:
    if digest_of(data) != stripe.digest:
        raise CacheMiss("a hot stripe has the wrong digest")
    return data
