"""Asking for a file's manifest over the connection, so that its first stripes come along."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator
from typing import NamedTuple

from sppda.coding.layout import Stripe
from sppda.errors import Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.channel import Channel, ChannelClosed
from sppda.wire.messages import Open, Opened, ProtocolError
from sppda_client.core.demands import Demands
from sppda_client.core.server_api import read_manifest

_MOST_UNANSWERED = 128


class Query(NamedTuple):
    """See `Open`."""

    name: bytes
    known: Manifest | None = None
    start: int = 0
    end: int = 0
    stripes: int = 0
    most: int = 0


class Found(NamedTuple):
    manifest: Manifest
    pushed: list[Stripe]


class _Unanswered(NamedTuple):
    query: Query
    breaks: int
    answer: asyncio.Future[Found | Exception]


class Lookups:
    def __init__(self, channel: Channel, demands: Demands) -> None:
        self._channel, self._demands = channel, demands
        self._unanswered: dict[int, _Unanswered] = {}
        self._numbers, self._turns = itertools.count(), asyncio.Semaphore(_MOST_UNANSWERED)
        self._closed = False

    @contextlib.asynccontextmanager
    async def ask(self, query: Query) -> AsyncIterator[Found]:
        """Pushed stripes that are not wanted within the block are let go.

        Raises Unavailable, or ChannelClosed if the server goes.
        """
        await self._turns.acquire()
        if self._closed:
            self._turns.release()
            raise ChannelClosed
        answer, number = asyncio.get_running_loop().create_future(), next(self._numbers)
        self._unanswered[number] = _Unanswered(query, self._demands.breaks, answer)
        self._demands.open_file()
        known = query.known.fingerprint if query.known else b""
        self._channel.send(Open(number, query.name, known, *query[2:]))
        try:
            if isinstance(found := await answer, Exception):
                raise found
            yield found
        finally:
            if answer.done() and not answer.cancelled() and isinstance(answer.result(), Found):
                self._demands.disown(answer.result().pushed)

    def answered(self, opened: Opened, body: bytes) -> None:
        if opened.number not in self._unanswered:
            raise ProtocolError("an answer to a question that was not asked")
        query, breaks, answer = self._unanswered[opened.number]
        result: Found | Exception
        if opened.status == 200:
            manifest = read_manifest(body)
            numbers = manifest.span(query.start, query.end)[: min(opened.pushed, query.stripes)]
            result = Found(manifest, [*map(manifest.stripe, numbers)])
        elif opened.status == 304 and query.known:
            result = Found(query.known, [])
        else:
            result = Unavailable(opened.status, body[:1000].decode(errors="replace"))
        del self._unanswered[opened.number]
        self._turns.release()
        pushed = result.pushed if isinstance(result, Found) else []
        self._demands.expect(pushed, breaks)
        if answer.cancelled():
            self._demands.disown(pushed)
        else:
            answer.set_result(result)

    def close(self) -> None:
        self._closed = True
        while self._unanswered:
            self._turns.release()
            if not (answer := self._unanswered.popitem()[1].answer).cancelled():
                answer.set_result(ChannelClosed())
