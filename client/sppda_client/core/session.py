"""A user under one connection to the server: its cache, its demands, and decoding."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from sppda.coding.decode import Decoder
from sppda.coding.layout import HELPER, MISSING, Member, Stripe, digest_of, whole_key
from sppda.coding.plain import WHOLE
from sppda.daemon.cache_manager import CacheManager
from sppda.daemon.uplink import Connection
from sppda.wire.bodies import Assist
from sppda_client.core.demands import Appetite, Arrival, Cached, Demands, Undecodable, Undeliverable
from sppda_client.core.helper_link import HelperLink
from sppda_client.core.lookups import Lookups

_DECODED_AT_ONCE = 3
_LONGEST_WAIT_SECONDS = 300
"""Every loss is tied to a broken connection, which is noticed. This is for the unforeseen."""


class Obtained(NamedTuple):
    data: memoryview
    how: Literal["decoded", "repaired", "hot", "plain"]
    """It is repair if the link carried rows that a cache should have given."""


class Session:
    def __init__(
        self,
        connection: Connection,
        decoder: Decoder,
        manager: CacheManager,
        helper: HelperLink,
        appetite: Callable[[], Appetite],
    ) -> None:
        self.manager = manager
        self._layout, self.user = connection.layout, connection.welcome.number
        self._plain, self.tells_checks = connection.welcome.plain, connection.welcome.checks
        self._tiered = connection.welcome.capacity is not None
        self._asks = self._tiered or len(decoder.missing_rows) > 0
        """Otherwise its caches hold every row of every stripe."""
        self._helped = len(decoder.helper_rows) > 0
        self.needs_helper = self._helped or self._tiered
        self._decoder, self._helper, self._appetite = decoder, helper, appetite
        self.demands = Demands(connection.channel, self._layout, self.user, self._appetite_now)
        timed = connection.welcome.timed
        self.lookups = Lookups(connection.channel, self.demands) if timed else None
        self.channel = connection.channel
        self._looking = 0
        """Stripes that the helper is being asked about, and that may be wanted in a moment."""
        self._decoding = asyncio.Semaphore(_DECODED_AT_ONCE)

    def close(self) -> None:
        self.demands.close()
        if self.lookups:
            self.lookups.close()

    def withdraw(self, digest: bytes) -> bool:
        return self.lookups is not None and self.demands.withdraw(digest)

    @property
    def _has_helper(self) -> bool:
        return self._helper.usable or not self.needs_helper

    def _appetite_now(self) -> Appetite:
        """Nobody should wait for a user that is not going to join a round."""
        appetite = self._appetite()
        if (self._has_helper or self._plain) and self._asks:
            more = appetite.more or self._looking > 0
            return appetite._replace(more=more, helperless=not self._has_helper)
        # A stripe asked for before the helper failed is sent only once a reader is blocked on it.
        return Appetite([one for one in appetite.blocked if one in self.demands.awaited], False)

    async def deliver(self, stripe: Stripe) -> Obtained:
        """A verified stripe. Raises Undeliverable, Withdrawn or ChannelClosed."""
        if not (self._has_helper or self._plain):
            raise Undeliverable("the helper is down")
        looks = self._tiered and not self.demands.is_pushed(stripe.digest)
        if looks and (hot := await self._from_caches(stripe)):
            return hot
        try:
            if self._asks:
                return await self._ask(stripe, whole=False)
            nothing = np.empty((0, self._layout.width(stripe)), np.uint8)
            return await self._decode(stripe, Arrival([], nothing), whole=False)
        except Cached:
            if hot := await self._from_caches(stripe):
                return hot
            await self._suspect([whole_key(stripe.digest)])
        except Undecodable:
            if not self._plain:
                raise
        return await self._ask(stripe, whole=True)

    async def _from_caches(self, stripe: Stripe) -> Obtained | None:
        """A hot stripe needs nothing of the link."""
        key, cache = whole_key(stripe.digest), self.manager.cache
        data = np.empty(stripe.size, np.uint8).data
        with contextlib.suppress(OSError, Undecodable):
            if key in cache:
                with cache.open(key) as file:
                    file.readinto(data)
            elif not await self._from_helper(stripe, data):
                return None
            if digest_of(data) == stripe.digest:
                self.demands.hit(stripe.digest)
                return Obtained(data, "hot")
        await self._suspect([key])
        return None

    async def _from_helper(self, stripe: Stripe, data: memoryview) -> bool:
        self._looking += 1
        try:
            return await self._helper.hot(stripe.digest, data)
        finally:
            self._looking -= 1
            self.demands.tell_soon()

    async def _suspect(self, keys: list[bytes]) -> None:
        self.manager.suspect(keys)
        if self._helper.usable:
            await self._helper.suspect(keys)

    async def _ask(self, stripe: Stripe, *, whole: bool) -> Obtained:
        with self.demands.wanting(stripe, whole) as future:
            try:
                async with asyncio.timeout(_LONGEST_WAIT_SECONDS):
                    arrival = await future
            except TimeoutError:
                raise Undeliverable("its round never came") from None
            if isinstance(arrival, Exception):
                raise arrival
            return await self._decode(stripe, arrival, whole=whole)

    async def _decode(self, stripe: Stripe, arrival: Arrival, *, whole: bool) -> Obtained:
        others = [member for member in arrival.members if member.user != self.user]
        async with self._decoding:
            assembly = self._decoder.begin(stripe, others)
            if self._helped and not arrival.groups & HELPER:
                request = Assist(self._layout.scheme_id, Member(self.user, stripe), others)
                await self._helper.assist(request, assembly.from_helper)
            try:
                read = self.manager.cache.read
                data = self._decoder.finish(assembly, arrival.packets, read, arrival.groups)
            except (OSError, ValueError) as error:
                reason = str(error)
            else:
                if self._tiered and arrival.groups == WHOLE and not whole:
                    return Obtained(data, "plain")
                return Obtained(data, "decoded" if arrival.groups == MISSING else "repaired")
        await self._suspect([stripe.digest, *(member.stripe.digest for member in others)])
        raise Undecodable(reason)
