"""The stripes that a user has in memory: those on their way, and those that came lately."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from sppda.coding.layout import Stripe
from sppda.wire.reach import MOST_AHEAD_BYTES
from sppda_client.core.demands import Withdrawn

RECENT_BYTES = 33 << 20
"""A file of 32 MiB fits."""
_MOST_BYTES = 68 << 20
"""Recent stripes make way where many downloads hold one each."""
_MOST_AHEAD_STRIPES = 96
_ENTRY_BYTES = 1024
_ORPHAN_SECONDS = 60


@dataclass(eq=False)
class Job:
    """One stripe, for every download that needs it."""

    stripe: Stripe
    data: asyncio.Future[memoryview] = field(init=False)
    holders: int = 0
    keep: bool = False

    @property
    def has_failed(self) -> bool:
        return self.data.done() and (self.data.cancelled() or self.data.exception() is not None)


class Stripes:
    """A digest names the same bytes for ever, so nothing here can be stale."""

    def __init__(
        self, fetch: Callable[[Stripe], Awaitable[memoryview]], withdraw: Callable[[bytes], bool]
    ) -> None:
        self.hits = 0
        self._fetch, self._withdraw = fetch, withdraw
        self._jobs: dict[bytes, Job] = {}
        self._unasked: set[Job] = set()
        self._recent: OrderedDict[bytes, memoryview] = OrderedDict()
        self._held_bytes = self._recent_bytes = 0

    @property
    def room(self) -> int:
        """Bytes that read-ahead may still take."""
        return MOST_AHEAD_BYTES - self._held_bytes if len(self._jobs) < _MOST_AHEAD_STRIPES else 0

    @property
    def about_to_ask(self) -> bool:
        return bool(self._unasked)

    def fits(self, stripe: Stripe) -> bool:
        return stripe.digest in self._jobs or stripe.size <= self.room

    def hold(self, stripe: Stripe, *, keep: bool) -> Job:
        """Without `keep`, the stripe neither comes from the recent ones nor joins them."""
        job = self._jobs.get(stripe.digest)
        if job is None or job.has_failed:
            self._held_bytes += 0 if job else stripe.size
            job = self._jobs[stripe.digest] = Job(stripe)
            if keep and (data := self.forget(stripe.digest)):
                self.hits += 1
                job.data = asyncio.get_running_loop().create_future()
                job.data.set_result(data)
            else:
                self._unasked.add(job)
                job.data = asyncio.create_task(self._obtain(job))
                job.data.add_done_callback(lambda _: self._retire(job))
            self._trim()
        job.holders += 1
        job.keep |= keep
        return job

    def release(self, job: Job) -> None:
        """A stripe that is on its way is still taken in, so that it need not cross again."""
        job.holders -= 1
        if job.data.done():
            self._retire(job)
        elif not job.holders and self._withdraw(job.stripe.digest):
            asyncio.get_running_loop().call_later(_ORPHAN_SECONDS, self._abandon, job.stripe.digest)
        elif not job.holders:
            self._abandon(job.stripe.digest)

    def forget(self, digest: bytes) -> memoryview | None:
        if data := self._recent.pop(digest, None):
            self._recent_bytes -= len(data) + _ENTRY_BYTES
        return data

    async def _obtain(self, job: Job) -> memoryview:
        self._unasked.discard(job)
        while True:
            try:
                return await self._fetch(job.stripe)
            except Withdrawn:
                if not job.holders:
                    raise

    def _abandon(self, digest: bytes) -> None:
        if (job := self._jobs.get(digest)) and not job.holders and job.data.cancel():
            self._unasked.discard(job)
            self._held_bytes -= self._jobs.pop(digest).stripe.size

    def _retire(self, job: Job) -> None:
        digest, failed = job.stripe.digest, job.has_failed
        if not job.holders and self._jobs.get(digest) is job:
            self._held_bytes -= self._jobs.pop(digest).stripe.size
            if job.keep and not failed:
                self.forget(digest)
                self._recent[digest] = job.data.result()
                self._recent_bytes += job.stripe.size + _ENTRY_BYTES
                self._trim()

    def _trim(self) -> None:
        while self._recent and self._recent_bytes > min(
            RECENT_BYTES, _MOST_BYTES - self._held_bytes
        ):
            self.forget(next(iter(self._recent)))
