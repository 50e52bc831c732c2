"""One download's hold on the stripes that its reader is about to need."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence

from sppda.coding.layout import Stripe
from sppda.wire.bodies import Manifest
from sppda_client.core.reading import ByteRange, ReadAhead, Slice, slices
from sppda_client.core.stripes import RECENT_BYTES, Job, Stripes

_KEPT_OF_A_SCAN = 3


class Download:
    def __init__(
        self,
        name: bytes,
        stripes: Stripes,
        ahead: ReadAhead,
        changed: Callable[[], None],
        *,
        keep: bool,
    ) -> None:
        self.name, self.ahead = name, ahead
        self.position = self.size = 0
        self._stripes, self._changed, self._keep = stripes, changed, keep
        self._held: deque[tuple[Job, Slice]] = deque()
        self._todo: Iterator[Slice] = iter(())
        self._next: Slice | None = None
        self._waiting = True

    @property
    def more(self) -> bool:
        return self._next is not None

    @property
    def blocked_on(self) -> bytes | None:
        """The stripe that the reader waits for, or will before it could be sent."""
        ready = 0
        for job, part in self._held:
            if not job.data.done():
                soon = self.ahead.is_low(ready) if ready else self._waiting
                return job.stripe.digest if soon else None
            ready += part.size
        return None

    def guess(self, manifest: Manifest, ranges: Sequence[ByteRange]) -> None:
        self._plan(manifest, ranges)
        self._fill(manifest, must=False)

    def adopt(self, pushed: Sequence[Stripe]) -> None:
        """In place of a guess."""
        with self._replacing():
            self._next = None
            for stripe in pushed:
                self._hold(Slice(stripe, 0, stripe.size, 0))

    def let_go(self) -> None:
        with self._replacing():
            self._next = None

    async def read(
        self, manifest: Manifest, ranges: Sequence[ByteRange]
    ) -> AsyncGenerator[memoryview]:
        """What is too long to be kept whole would only push others' stripes out, and its own."""
        is_scan = self._keep and sum(end - start for start, end in ranges) > RECENT_BYTES
        passed: deque[bytes] = deque()
        with self._replacing():
            self._plan(manifest, ranges)
            self._fill(manifest)
        while self._held:
            job, part = self._held[0]
            self._waiting = True
            self._changed()
            data = await asyncio.shield(job.data)
            self._waiting = False
            yield data[part.first : part.first + part.size]
            self.position = part.end
            self.ahead.advance(part.size)
            self._held.popleft()
            self._fill(manifest)
            self._stripes.release(job)
            passed += [job.stripe.digest] * is_scan
            while len(passed) > _KEPT_OF_A_SCAN * bool(self._held):
                self._stripes.forget(passed.popleft())

    def _plan(self, manifest: Manifest, ranges: Sequence[ByteRange]) -> None:
        self._todo = slices(manifest, ranges)
        self._next = next(self._todo, None)

    def _fill(self, manifest: Manifest, *, must: bool = True) -> None:
        """Within the budget, except for the one stripe that a reader `must` have."""
        reach = self.ahead.reach(manifest.stripe_size) - sum(part.size for _, part in self._held)
        while self._next and reach > 0:
            if not (self._stripes.fits(self._next.stripe) or (must and not self._held)):
                break
            self._hold(self._next)
            reach -= self._next.size
            self._next = next(self._todo, None)

    def _hold(self, part: Slice) -> None:
        self._held.append((self._stripes.hold(part.stripe, keep=self._keep), part))

    @contextlib.contextmanager
    def _replacing(self) -> Iterator[None]:
        """The old stripes are released after the block, so those that it holds again stay."""
        old, self._held = self._held, deque()
        yield
        for job, _ in old:
            self._stripes.release(job)
        self._changed()
