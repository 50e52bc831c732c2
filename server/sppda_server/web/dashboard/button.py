"""The demo button: every user is asked to fetch a file, and its reports show how far it has come.

A short download never appears in a user's report. Its count of verified bytes does, so progress is
what that count has gained since the button was pressed.
"""

from dataclasses import dataclass
from itertools import cycle
from typing import Any, Literal

from sppda.errors import SppdaError
from sppda.wire.messages import Fetch
from sppda.wire.names import shown
from sppda_server.delivery.core import Tell
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.library.snapshot import Snapshot

_PATIENCE_SECONDS = 15
"""How long a user may report neither the download nor its bytes."""


class CannotStart(SppdaError):
    """Why the button can do nothing now."""


@dataclass
class _Fetch:
    user: Node
    name: bytes
    size: int
    served_before: int
    seen_at: float
    done: int = 0
    state: Literal["running", "verified", "failed"] = "running"

    def follow(self, now: float, connected: bool) -> None:
        beat = self.user.beat
        download = next((one for one in beat.downloads if one.name == self.name), None)
        self.done = download.done if download else min(self.size, beat.served - self.served_before)
        if download:
            self.seen_at = now
        if not download and self.done == self.size:
            self.state = "verified"
        elif not connected or now - self.seen_at > _PATIENCE_SECONDS:
            self.state = "failed"


class Button:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._fetches: dict[int, _Fetch] = {}
        self._presses = 0

    def press(self, snapshot: Snapshot, now: float) -> list[Tell]:
        """Files differ as far as the library allows, and move on by one with each press."""
        if any(fetch["state"] == "running" for fetch in self.report(now).values()):
            raise CannotStart("The last delivery is still running.")
        users = {
            k: user for k, user in sorted(self._nodes.users.items()) if not user.is_silent(now)
        }
        if not users:
            raise CannotStart("No user is connected.")
        library = sorted(snapshot.files.items())
        files = [(name, entry.signature.size) for name, entry in library if entry.signature.size]
        if not files:
            raise CannotStart("The library has nothing to deliver.")
        first = self._presses % len(files)
        self._presses += 1
        self._fetches = {}
        for user, (name, size) in zip(users.values(), cycle(files[first:] + files[:first])):
            self._fetches[user.number] = _Fetch(user, name, size, user.beat.served, now)
        return [Tell(fetch.user, Fetch(fetch.name)) for fetch in self._fetches.values()]

    def report(self, now: float) -> dict[int, dict[str, Any]]:
        """By user. A fetch that has ended is told until its user receives something else."""
        told = {}
        for number, fetch in self._fetches.items():
            if fetch.state == "running":
                fetch.follow(now, self._nodes.users.get(number) is fetch.user)
            user = self._nodes.users.get(number, fetch.user)
            if fetch.state == "running" or user.beat.served <= fetch.served_before + fetch.size:
                told[number] = {
                    "name": shown(fetch.name),
                    "size": fetch.size,
                    "done": fetch.done,
                    "state": fetch.state,
                }
        return told
