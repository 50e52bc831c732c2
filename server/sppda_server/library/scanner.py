"""One look at the names that may have changed: which files are new, changed or gone. Blocking.

A file enters only once it has rested and nobody has it open for writing. Until then its previous
version stays in, unserved, so that the stripes which turn out unchanged never leave the caches.

The names are those that the watcher tells of. What it cannot watch is polled, and all of the
library is walked now and then. Both take a fixed share of the time, whatever the library's size.
"""

import logging
import math
import os
import time
from collections.abc import Collection, Container, Set
from typing import NamedTuple

from sppda_server.library.folder import Library
from sppda_server.library.names import hidden_parts, hidden_warning, is_temporary
from sppda_server.library.snapshot import FileEntry, Signature, Snapshot
from sppda_server.library.versions import (
    REST_SECONDS,
    Changing,
    Digester,
    OpenFile,
    is_executable,
    rest_left,
)
from sppda_server.library.walk import Walk, reason
from sppda_server.library.watcher import Notice, Notices, Watcher

log = logging.getLogger("sppda")

SCAN_SECONDS, _POLL_SHARE = 1.0, 0.05
_LEAST_WALK_SECONDS, _MOST_WALK_SECONDS, _WALK_SHARE = 10, 3600, 0.001
_LIVE_SECONDS, _LIVE_TIMES = 10, 3
"""A file is live if it was replaced so often, never with so long a pause."""
_MOST_WARNED = 1000


class Asked(NamedTuple):
    notices: Notices
    wanted: Set[bytes]
    """These are read even if they seem unchanged."""
    polled: Set[bytes]
    """What cannot be watched in these folders is polled now, whether or not that is due."""


class Scan(NamedTuple):
    library: Library
    changed: dict[bytes, FileEntry]
    removed: list[bytes]
    touched: list[bytes]
    """Their metadata has changed, and their bytes probably have not."""


def is_only_touched(known: FileEntry, signature: Signature, notice: Notice) -> bool:
    """Whether nothing suggests other bytes, as after `chmod` or `cp -al`. Reading will tell."""
    old = known.signature
    if not known.digest or (old.size, old.inode) != (signature.size, signature.inode):
        return False
    return notice is Notice.TOUCHED or (not notice and old.modified == signature.modified)


class Scanner:
    def __init__(self, watcher: Watcher, digester: Digester) -> None:
        self.skipped: dict[bytes, str] = {}
        self._watcher, self._digester = watcher, digester
        self._replaced: dict[bytes, tuple[float, int]] = {}
        """When each file was last found replaced before it could rest, and how often lately."""
        self._unwatched: set[bytes] = set()
        self._links: dict[bytes, bytes | None] = {}
        self._poll_at = self._walk_at = -math.inf
        self._root: tuple[int, int] | None = None
        self._departed: dict[bytes, FileEntry] = {}
        """The files that went last, so that a disk which comes back need not be read again."""
        self._warned: set[bytes] = set()

    def scan(self, before: Library, snapshot: Snapshot, asked: Asked) -> Scan:
        started, library, known = time.monotonic(), before.followed(), snapshot.files
        is_poll, scan = started >= self._poll_at, Scan(library, {}, [], [])
        names = {*asked.notices, *asked.wanted, *self._replaced}
        names.update(self._to_poll(library, {b""} if is_poll else asked.polled))
        if self._has_moved(library) or library is not before or started >= self._walk_at:
            names = {b""}
        try:
            news = self._look(scan, snapshot, names, asked)
        except OSError as error:
            self.skipped = {b"": reason(error)}
            if not isinstance(error, FileNotFoundError):  # the files may well be there
                return Scan(before, {}, [], [])
            scan, news = Scan(library, {}, list(known), []), {}
        seconds = (now := time.monotonic()) - started
        if is_poll:
            share = _POLL_SHARE if self._unwatched or self._links else 1
            self._poll_at = started + max(SCAN_SECONDS, seconds / share)
        if b"" in names:
            pause = min(_MOST_WALK_SECONDS, max(_LEAST_WALK_SECONDS, seconds / _WALK_SHARE))
            self._walk_at = now + max(pause, seconds / _POLL_SHARE)
        self._read(scan, snapshot, news, asked.wanted)
        if scan.removed:
            self._departed = {name: known[name] for name in scan.removed}
        return scan

    def _has_moved(self, library: Library) -> bool:
        try:
            root = (status := os.stat(library.root)).st_dev, status.st_ino
        except OSError:
            root = None
        before, self._root = self._root, root
        return self._watcher.has_new_mounts(library.root) or root != before

    def _to_poll(self, library: Library, folders: Set[bytes]) -> list[bytes]:
        """A link may lead elsewhere, and a disk may recover, with no event at its name."""
        names = [one for one in folders if _is_within(one, self._unwatched)]
        if folders:
            others = (*self._unwatched, *self.skipped, *self._links)
            for name in (one for one in others if _is_within(one, folders)):
                folder = None if name in self._unwatched else self._links.get(name)
                if not folder or folder != os.path.realpath(os.path.join(library.root, name)):
                    names.append(name)
        return names

    def _look(
        self, scan: Scan, snapshot: Snapshot, names: Set[bytes], asked: Asked
    ) -> dict[bytes, Signature]:
        """Fills in the scan, but for the files that have to be read. It returns those."""
        news, entered, unwatched = {}, set[bytes](), set[bytes]()

        def on_folder(name: bytes, path: bytes) -> None:
            entered.add(name)
            if not self._watcher.watch(name, path) and not _is_within(name, unwatched):
                unwatched.add(name)

        walk = Walk(scan.library, on_folder)
        for top in [one for one in names if not (one and _is_within(_parent(one), names))]:
            prefix = top + b"/" if top else b""
            missing = {n for n in snapshot.names.starting_with(prefix) if n.startswith(prefix)}
            missing |= {top} & snapshot.files.keys()
            for name, status in walk.files(top):
                missing.discard(name)
                signature, known = Signature.of(status), snapshot.files.get(name)
                if not known or name in asked.wanted or not (known.digest or is_temporary(name)):
                    news[name] = signature
                    continue
                if known.executable != is_executable(status):
                    scan.changed[name] = known._replace(executable=not known.executable)
                if known.signature != signature:
                    notice = asked.notices.get(name, Notice.UNKNOWN)
                    if name not in self.skipped and is_only_touched(known, signature, notice):
                        scan.touched.append(name)
                    else:
                        news[name] = signature
            scan.removed.extend(missing)
        watches = self._watcher.watches
        if not names.isdisjoint(watches):
            self._watcher.forget([n for n in watches.keys() - entered if _is_within(n, names)])
        if names:
            self._unwatched = {n for n in self._unwatched if not _is_within(n, names)} | unwatched
            self._links = {n: to for n, to in self._links.items() if not _is_within(n, names)}
            self._links |= walk.links
            skipped = {n: why for n, why in self.skipped.items() if not _is_within(n, names)}
            self.skipped = skipped | walk.skipped
        self._warn_of_hidden(news)
        if self._walk_at < 0:  # the first scan finds those of the stored index too
            self._warn_of_hidden(snapshot.files.keys() - scan.removed)
        return news

    def _read(
        self, scan: Scan, snapshot: Snapshot, news: dict[bytes, Signature], wanted: Container[bytes]
    ) -> None:
        """A live file is not waited for, and not read: a request reads it when it is wanted."""
        library, now, skipped = scan.library, time.monotonic(), {}
        replaced = {n: one for n, one in self._replaced.items() if now - one[0] < _LIVE_SECONDS}
        for name, signature in list(news.items()):
            entry = self._departed.pop(name, None)
            is_live = replaced.get(name, (0, 0))[1] >= _LIVE_TIMES
            if entry and entry.signature == signature and name not in wanted:
                scan.changed[name] = entry
                del news[name]
            elif is_live and 0 <= time.time() - signature.changed / 1e9 < REST_SECONDS:
                replaced[name] = now, _LIVE_TIMES
                del news[name]
        self._replaced = replaced
        if news:
            youngest = max(signature.changed for signature in news.values()) / 1e9
            self._digester.stop.wait(rest_left(max(youngest, library.ignore_files.changed_at)))
        again = Walk(library)  # an ignore file may have come while the files rested
        for name, signature in news.items():
            known = snapshot.files.get(name)
            try:
                if not again.has_file(name):
                    continue
                file = library.open_unchecked(name)
                is_read = known and known.digest and known.signature == signature  # by a request
                if file.signature().inode != signature.inode:
                    replaced[name] = time.monotonic(), replaced.get(name, (0, 0))[1] + 1
                    if not known:
                        scan.changed[name] = FileEntry(name, signature)
                elif name in wanted or not is_read:
                    scan.changed[name] = self._enter(name, file, signature)
            except FileNotFoundError:
                pass  # the next scan tells
            except OSError as error:
                skipped[name] = reason(error)
            if self._digester.stop.is_set():
                break
        self.skipped |= skipped

    def _enter(self, name: bytes, file: OpenFile, signature: Signature) -> FileEntry:
        if not is_temporary(name):
            return self._digester.read(name, file, signature)
        if file.signature() != signature or file.has_writer():
            raise Changing
        return FileEntry(name, signature, executable=is_executable(file.status()))

    def _warn_of_hidden(self, names: Collection[bytes]) -> None:
        fresh = [part for part in hidden_parts(names) if part not in self._warned]
        if fresh and len(self._warned) < _MOST_WARNED:
            self._warned.update(fresh)
            log.warning("%s", hidden_warning(fresh))


def _parent(name: bytes) -> bytes:
    return name.rpartition(b"/")[0]


def _is_within(name: bytes, names: Container[bytes]) -> bool:
    """Whether a name, or a folder above it, is one of these."""
    while name and name not in names:
        name = _parent(name)
    return name in names
