"""One look at the library: which files are new, changed or gone. Blocking.

A file enters only once it has rested and nobody has it open for writing. Until then its previous
version stays in, unserved, so that the stripes which turn out unchanged never leave the caches.
"""

import logging
import threading
import time
from collections.abc import Iterable, Set
from typing import NamedTuple

from sppda_server.library.folder import Changing, Library
from sppda_server.library.index import Index
from sppda_server.library.names import hidden_parts, hidden_warning, is_temporary
from sppda_server.library.snapshot import FileEntry, Signature

log = logging.getLogger("sppda")

_REST_SECONDS = 0.5
_MOST_WARNED = 1000


class Scan(NamedTuple):
    library: Library
    files: dict[bytes, FileEntry]
    """The very same dictionary as before, if nothing changed."""
    skipped: dict[bytes, str]


class Scanner:
    def __init__(self, index: Index, stripe_size: int) -> None:
        self.stop = threading.Event()
        self.walk_seconds = 0.0
        self._index, self._stripe_size = index, stripe_size
        self._departed: dict[bytes, FileEntry] = {}
        """The files that went last, so that a disk which comes back need not be read again."""
        self._warned: set[bytes] | None = None

    def scan(self, before: Library, known: dict[bytes, FileEntry], wanted: Set[bytes]) -> Scan:
        """The `wanted` files are read even if they seem unchanged, or are temporaries."""
        started, library = time.monotonic(), before.followed()
        try:
            found, skipped = library.walk()
        except OSError as error:
            found, skipped = {}, {b"": error.strerror or "unreadable"}
            if not isinstance(error, FileNotFoundError):  # the files may well be there
                return Scan(before, known, skipped)
        self.walk_seconds = time.monotonic() - started
        news = {
            name: signature
            for name, signature in found.items()
            if name not in known or known[name].signature != signature or name in wanted
        }
        self._warn_of_hidden(found if self._warned is None else news)
        changed = {
            name: entry
            for name in news.keys() - wanted
            if (entry := self._departed.pop(name, None)) and entry.signature == news[name]
        }
        if news := {name: news[name] for name in news if name not in changed}:
            youngest = max(signature.changed for signature in news.values()) / 1e9
            youngest = max(youngest, library.ignore_files.changed_at)
            self.stop.wait(min(_REST_SECONDS, youngest + _REST_SECONDS - time.time()))
        for name, signature in news.items():
            try:
                changed[name] = self._enter(library, name, signature, name in wanted)
            except OSError as error:
                skipped[name] = error.strerror or "unreadable"
        removed = known.keys() - found.keys()
        if not changed and not removed:
            return Scan(library, known, skipped)
        if removed:
            self._departed = {name: known[name] for name in removed}
        changed |= self._index.save((one for one in changed.values() if one.digest), removed, known)
        latest = max((one.dates.dated for one in changed.values() if one.dates), default=0)
        self.stop.wait(min(1, latest - time.time()))  # a date that was made up is the next second
        return Scan(library, {n: known[n] for n in known if n in found} | changed, skipped)

    def _enter(
        self, library: Library, name: bytes, signature: Signature, wanted: bool
    ) -> FileEntry:
        if self.stop.is_set():
            raise Changing
        if is_temporary(name) and not wanted:
            return library.unread_entry(name, signature)
        return library.read_entry(name, signature, self._stripe_size, self.stop)

    def _warn_of_hidden(self, names: Iterable[bytes]) -> None:
        self._warned = warned = self._warned or set()
        fresh = [part for part in hidden_parts(names) if part not in warned]
        if fresh and len(warned) < _MOST_WARNED:
            warned.update(fresh)
            log.warning("%s", hidden_warning(fresh))
