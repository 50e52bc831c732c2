"""What the server has last said of each file, and when."""

import math
from typing import NamedTuple

from sppda.wire.bodies import Manifest
from sppda_client.core.lru import Lru

_MOST_BYTES, _ENTRY_BYTES = 8 << 20, 600


class Answer(NamedTuple):
    manifest: Manifest | None
    """None if the library had no such file."""
    asked_at: float
    since: float = math.inf
    """The file has had this version from then on, if not longer."""
    is_changing: bool = False
    """The answer before had other bytes, so the next one may well have others again."""


class Versions:
    def __init__(self) -> None:
        self._answers = Lru[Answer]()
        self._connected_at = -math.inf

    def note(self, name: bytes, answer: Answer) -> None:
        if (last := self.last(name)) and last.manifest == answer.manifest:
            answer = answer._replace(since=min(answer.since, last.since))
        elif last and last.manifest and answer.manifest:
            answer = answer._replace(is_changing=last.manifest.digest != answer.manifest.digest)
        stripes = answer.manifest.stripes if answer.manifest else b""
        self._answers.put(name, answer, _ENTRY_BYTES + 2 * len(name) + len(stripes))
        self._answers.trim(_MOST_BYTES)

    def note_age(self, manifest: Manifest, age: float, now: float) -> None:
        if (last := self.last(manifest.name)) and last.manifest == manifest:
            self.note(manifest.name, last._replace(since=now - age))

    def connected(self, now: float) -> None:
        """Each file is confirmed anew after an outage, so that what changed takes effect."""
        self._connected_at = now

    def last(self, name: bytes) -> Answer | None:
        return self._answers.get(name)

    def known(self, name: bytes) -> Manifest | None:
        """It may be stale."""
        return answer.manifest if (answer := self.last(name)) else None

    def is_changing(self, name: bytes) -> bool:
        return (answer := self.last(name)) is not None and answer.is_changing

    def lifetime(self, manifest: Manifest, now: float) -> float:
        """For how long a file is known to have had this version. No calendar has a say in it."""
        answer = self.last(manifest.name)
        return now - answer.since if answer and answer.manifest == manifest else -math.inf

    def fresh(self, name: bytes, max_age: float, now: float) -> tuple[Manifest, float] | None:
        """The version and its age, if it was confirmed within `max_age`."""
        manifest, asked_at, *_ = self.last(name) or Answer(None, now)
        is_fresh = now - asked_at < max_age and asked_at >= self._connected_at
        return (manifest, now - asked_at) if manifest and is_fresh else None
