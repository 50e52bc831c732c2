"""Questions to the server about files' versions, from their asking to their answers.

A download's question has the download's number. It goes as an `Open`, or over HTTP where there is
no connection that takes one. An `Open` that has been sent outlives its download.
"""

import itertools
from collections.abc import Container
from typing import NamedTuple

from msgspec.structs import replace

from sppda.coding.layout import DIGEST_BYTES, Stripe
from sppda.errors import SppdaError, Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.messages import Open, Opened, ProtocolError
from sppda.wire.packing import unpack
from sppda_client.core.actions import FetchManifest

_MOST_UNANSWERED = 128


def read_manifest(body: bytes) -> Manifest:
    manifest = unpack(body, Manifest)
    if len(manifest.stripes) != -(-manifest.size // manifest.stripe_size) * DIGEST_BYTES:
        raise ProtocolError("a manifest has the wrong number of stripes")
    return manifest


class Question(NamedTuple):
    request: Open
    known: Manifest | None
    """The version that the request asks the server to confirm."""
    asked_at: float = 0.0


class Lookups:
    def __init__(self) -> None:
        self.sends_open = False
        self._unsent: dict[int, Question] = {}
        self._unanswered: dict[int, Question] = {}
        self._fetching: dict[int, FetchManifest] = {}

    @property
    def due(self) -> list[int]:
        """The numbers of those to `send` now."""
        room = _MOST_UNANSWERED - len(self._unanswered) - len(self._fetching)
        return [*itertools.islice(self._unsent, max(0, room))]

    @property
    def promised(self) -> int:
        """The bytes that the server may yet push with its answers."""
        return sum(one.request.most for one in self._unanswered.values())

    def add(self, request: Open, known: Manifest | None) -> None:
        self._unsent[request.number] = Question(request, known)

    def send(self, number: int, most_pushed: int, now: float) -> Open | FetchManifest:
        request, known, _ = self._unsent.pop(number)
        if not self.sends_open:
            self._fetching[number] = FetchManifest(number, request.name, now)
            return self._fetching[number]
        request = replace(request, most=min(request.most, most_pushed))
        self._unanswered[number] = Question(request, known, now)
        return request

    def for_prediction(self, number: int, name: bytes, now: float) -> Open:
        """It is sent at once, and asks for no stripe."""
        request = Open(number, name, b"", 0, 0, 0, 0)
        self._unanswered[number] = Question(request, None, now)
        return request

    def opened(
        self, answer: Opened, body: bytes
    ) -> tuple[Question, Manifest | SppdaError, list[Stripe]]:
        """The question, its result, and the stripes that are pushed. Raises ProtocolError."""
        if (question := self._unanswered.get(answer.number)) is None:
            raise ProtocolError("an answer to a question that was not asked")
        request, pushed = question.request, []
        result: Manifest | SppdaError
        if answer.status == 200:
            result = read_manifest(body)
            numbers = result.stripes_in(request.start, request.end)
            pushed = [*map(result.stripe, numbers[: min(answer.pushed, request.stripes)])]
        elif answer.status == 304 and question.known:
            result = question.known
        else:
            result = Unavailable(answer.status, body[:1000].decode(errors="replace"))
        del self._unanswered[answer.number]
        return question, result, pushed

    def end(self, number: int) -> FetchManifest | None:
        """A download needs no answer any more. Returns its job over HTTP, if it has one."""
        self._unsent.pop(number, None)
        return self._fetching.pop(number, None)

    def disconnected(self, downloads: Container[int]) -> None:
        """These downloads will ask again."""
        self._unsent |= {n: one for n, one in self._unanswered.items() if n in downloads}
        self._unanswered, self.sends_open = {}, False
