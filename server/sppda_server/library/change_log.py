"""What the server's log says of the library. One that changes all the time gets a line a minute."""

import logging
import math
import time
from collections.abc import Mapping

from sppda.wire.names import shown
from sppda_server.library.snapshot import Change, Snapshot
from sppda_server.library.versions import BEING_WRITTEN

log = logging.getLogger("sppda")

_SECONDS = 60
"""Between two lines about changes. A file that is written for less is not worth a line either."""
_MOST_NAMED, _MOST_WARNED = 3, 20


class ChangeLog:
    def __init__(self) -> None:
        self._came = self._went = 0
        self._names: list[bytes] = []
        self._told_at = -math.inf
        self._warn_at: dict[bytes, float] = {}
        """For each name that is skipped. It is infinite once that has been told."""

    def note(self, snapshot: Snapshot, change: Change) -> None:
        self._came, self._went = self._came + len(change.came), self._went + len(change.went)
        for name, old in change.before.items():
            new = snapshot.files.get(name)
            is_same = old and new and old.digest == new.digest
            if len(self._names) <= _MOST_NAMED and not is_same and name not in self._names:
                self._names.append(name)
        if self._names and time.monotonic() - self._told_at >= _SECONDS:
            named = ", ".join(map(shown, self._names[:_MOST_NAMED]))
            log.info(
                "the library has %d files, %d bytes: %d stripes came and %d went with %s%s",
                *(len(snapshot.files), snapshot.size, self._came, self._went, named),
                " and others" * (len(self._names) > _MOST_NAMED),
            )
            self._came, self._went, self._names, self._told_at = 0, 0, [], time.monotonic()

    def note_skipped(self, skipped: Mapping[bytes, str]) -> None:
        now = time.monotonic()
        self._warn_at = {
            name: self._warn_at.get(name, now + _SECONDS * (reason == BEING_WRITTEN))
            for name, reason in skipped.items()
        }
        due = sorted(name for name, at in self._warn_at.items() if at <= now)
        for name in due[:_MOST_WARNED]:
            log.warning("not serving %s: %s", shown(name) or "the library", skipped[name])
        self._warn_at |= dict.fromkeys(due, math.inf)
