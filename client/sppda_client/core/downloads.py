"""Open downloads: each learns its file's present version and reads it, some stripes ahead."""

import asyncio
import contextlib
from collections import OrderedDict, deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager

from sppda.errors import Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.messages import Progress
from sppda.wire.names import shown
from sppda_client.core.demands import Appetite
from sppda_client.core.download import Download
from sppda_client.core.lookups import Found, Query
from sppda_client.core.reading import ByteRange, ReadAhead
from sppda_client.core.server_api import MID_BODY_SECONDS, ServerApi
from sppda_client.core.stripes import Stripes

MOST_DOWNLOADS, MOST_LARGE_DOWNLOADS = 128, 32
SMALL_BYTES = 128 << 10
_QUEUE_SECONDS = 60
_MOST_MANIFESTS, _MOST_MANIFEST_BYTES = 1024, 4 << 20

LookUp = Callable[[Query], AbstractAsyncContextManager[Found]]


class Downloads:
    def __init__(
        self, server: ServerApi, look_up: LookUp, stripes: Stripes, changed: Callable[[], None]
    ) -> None:
        self.served = 0
        self.stripe_size = 1
        """Of the present scheme."""
        self._server, self._look_up, self._stripes = server, look_up, stripes
        self._changed = changed
        self._open: list[Download] = []
        self._places = asyncio.Semaphore(MOST_DOWNLOADS)
        self._large_places = asyncio.Semaphore(MOST_LARGE_DOWNLOADS)
        self._promised = 0
        """Bytes that the server may push with answers that have not come."""
        self._manifests: OrderedDict[bytes, Manifest] = OrderedDict()
        self._manifest_bytes = 0

    def __len__(self) -> int:
        return len(self._open)

    def appetite(self) -> Appetite:
        blocked = [digest for download in self._open if (digest := download.blocked_on)]
        more = any(download.more for download in self._open)
        return Appetite(blocked, more or self._stripes.about_to_ask)

    def progress(self) -> list[Progress]:
        known = [one for one in self._open if one.size][:8]
        return [Progress(one.name, one.position, one.size) for one in known]

    async def describe(self, name: bytes) -> Manifest:
        """The file's present version. Raises Unavailable."""
        async with self._ask(Query(name, self._manifests.get(name))) as found:
            return found.manifest

    @contextlib.asynccontextmanager
    async def open(
        self, name: bytes, likely: Sequence[ByteRange], *, ranged: bool, keep: bool
    ) -> AsyncIterator[
        tuple[Manifest, Callable[[Sequence[ByteRange]], AsyncGenerator[memoryview]]]
    ]:
        """The file's present version, and a function that gives verified bytes of its ranges.

        Both raise Unavailable. The `likely` ranges set out while the version is still being asked
        for. See `Stripes.hold` for `keep`. The caller closes what the function returns.
        """
        async with _place(self._places, MOST_DOWNLOADS):
            ahead = ReadAhead(likely, self._server.round_trip, ranged=ranged)
            download = Download(name, self._stripes, ahead, self._changed, keep=keep)
            self._open.append(download)
            try:
                manifest = await self._begin(download, likely)
                ahead.adapt(self._server.round_trip)
                yield manifest, lambda ranges: self._read(download, manifest, ranges)
            finally:
                self._open.remove(download)
                download.let_go()
                self._changed()

    async def _begin(self, download: Download, likely: Sequence[ByteRange]) -> Manifest:
        """If a version was seen before, its stripes are asked for on the guess that it holds."""
        query, promised = Query(download.name, self._manifests.get(download.name)), 0
        if query.known:
            download.guess(query.known, likely)
            await asyncio.sleep(0)  # the wants then leave with the question
        if likely:
            stripes = -(-download.ahead.reach(self.stripe_size) // self.stripe_size)
            share = max(SMALL_BYTES, (self._stripes.room - self._promised) // 2)
            promised = min(share, (stripes + 1) * self.stripe_size)
            spills = download.ahead.is_exact  # such a range may begin anywhere in its first stripe
            query = Query(*query[:2], *likely[0], stripes + spills, promised)
        self._promised += promised
        try:
            async with self._ask(query) as found:
                if found.manifest != query.known:
                    download.adopt(found.pushed)
                    await asyncio.sleep(0)  # the stripes are wanted by then
        finally:
            self._promised -= promised
        download.size = found.manifest.size
        return found.manifest

    @contextlib.asynccontextmanager
    async def _ask(self, query: Query) -> AsyncIterator[Found]:
        if known := self._manifests.pop(query.name, None):
            self._manifests[query.name] = known
        async with self._look_up(query) as found:
            old = self._manifests.get(query.name)
            self._manifests[query.name] = found.manifest
            self._manifest_bytes += len(found.manifest.stripes) - len(old.stripes if old else b"")
            while (
                len(self._manifests) > _MOST_MANIFESTS
                or self._manifest_bytes > _MOST_MANIFEST_BYTES
            ):
                self._manifest_bytes -= len(self._manifests.popitem(last=False)[1].stripes)
            yield found

    async def _read(
        self, download: Download, manifest: Manifest, ranges: Sequence[ByteRange]
    ) -> AsyncGenerator[memoryview]:
        async with contextlib.AsyncExitStack() as stack:
            if manifest.size > SMALL_BYTES:
                if self._large_places.locked():
                    download.let_go()
                await stack.enter_async_context(_place(self._large_places, MOST_LARGE_DOWNLOADS))
            left = deque(ranges)
            while left:
                try:
                    async with contextlib.aclosing(download.read(manifest, [*left])) as pieces:
                        async for piece in pieces:
                            yield piece
                            self.served += len(piece)
                            start, end = left.popleft()
                            if start + len(piece) < end:
                                left.appendleft((start + len(piece), end))
                except Unavailable as error:
                    if error.status != 410:
                        raise
                    manifest = await self._cut_anew(manifest)

    async def _cut_anew(self, old: Manifest) -> Manifest:
        """A stripe is gone. If only the scheme changed, the same bytes are there in new stripes."""
        changed = f"{shown(old.name)} changed during delivery"
        try:
            new = await self._server.manifest(old.name, MID_BODY_SECONDS)
        except Unavailable as error:
            raise Unavailable(error.status, f"{changed}. {error}") from None
        if new.digest != old.digest or new.stripe_size == old.stripe_size:
            raise Unavailable(503, f"{changed}; ask again.")
        return new


@contextlib.asynccontextmanager
async def _place(places: asyncio.Semaphore, count: int) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(_QUEUE_SECONDS):
            await places.acquire()
    except TimeoutError:
        raise Unavailable(503, f"{count} downloads are running already.") from None
    try:
        yield
    finally:
        places.release()
