"""The players of `sppda demo --video`, and the link's load while they play. Time is an argument.

Only a player knows its buffer, so the demo reports all its players several times a second.
"""

import json
import math
from collections import deque
from typing import Any, NamedTuple, Self

from sppda.errors import InputError
from sppda_server.delivery.transport.link import Traffic

_STATES = ("waiting", "starting", "playing", "stalled", "finished", "failed")
_MOST_TITLE_CHARACTERS = 200
_MOST_NUMBER = 1e9
_STALE_SECONDS = 5
_LOAD_SECONDS = 10
"""Rounds come seconds apart when buffers are full, so a shorter mean would jump."""
_SAMPLE_SECONDS = 0.2


class Viewer(NamedTuple):
    user: int
    title: str
    state: str
    buffer_seconds: float
    full_buffer_seconds: float
    stalls: int
    stalled_seconds: float

    @classmethod
    def parse(cls, found: object, users: int) -> Self:
        if not isinstance(found, dict) or set(found) != set(cls._fields):
            raise InputError(f"A viewer is an object with the keys {', '.join(cls._fields)}.")
        viewer = cls(**found)
        if type(viewer.user) is not int or not 1 <= viewer.user <= users:
            raise InputError(f"user must be a number from 1 to {users}.")
        if not isinstance(viewer.title, str) or len(viewer.title) > _MOST_TITLE_CHARACTERS:
            raise InputError(f"title must be text of at most {_MOST_TITLE_CHARACTERS} characters.")
        if viewer.state not in _STATES:
            raise InputError(f"state must be one of {', '.join(_STATES)}.")
        for key in ("buffer_seconds", "full_buffer_seconds", "stalls", "stalled_seconds"):
            if type(found[key]) not in (int, float) or not 0 <= found[key] <= _MOST_NUMBER:
                raise InputError(f"{key} must be a number from 0 to {_MOST_NUMBER:,.0f}.")
        return viewer


class _Sample(NamedTuple):
    seconds: float
    link: int
    uncoded: int


class Viewers:
    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._viewers: list[Viewer] = []
        self._samples: deque[_Sample] = deque()
        self._heard_at = -math.inf

    def update(self, body: bytes, users: int, now: float) -> None:
        """A JSON list of all viewers replaces the last one. A faulty list changes nothing."""
        try:
            found = json.loads(body)
        except (ValueError, RecursionError):
            found = None
        if not isinstance(found, list) or len(found) > users:
            raise InputError(f"Send a JSON list of at most {users} viewers.")
        viewers = [Viewer.parse(one, users) for one in found]
        if not self.are_present(now):
            self._samples.clear()
        self._viewers, self._heard_at, samples = viewers, now, self._samples
        if not samples or now - samples[-1].seconds >= _SAMPLE_SECONDS:
            samples.append(_Sample(now, self._traffic.links.total(), self._traffic.uncoded))
        while now - samples[0].seconds > _LOAD_SECONDS:
            samples.popleft()

    def are_present(self, now: float) -> bool:
        return bool(self._viewers) and now - self._heard_at < _STALE_SECONDS

    def report(self, now: float) -> dict[str, Any] | None:
        """The load is in bits a second."""
        if not self.are_present(now):
            return None
        first, last = self._samples[0], self._samples[-1]
        seconds = max(1, last.seconds - first.seconds)
        return {
            "viewers": [viewer._asdict() for viewer in self._viewers],
            "load": {
                "seconds": seconds,
                "link": 8 * (last.link - first.link) / seconds,
                "uncoded": 8 * (last.uncoded - first.uncoded) / seconds,
            },
        }
