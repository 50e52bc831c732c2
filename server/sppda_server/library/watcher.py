"""Which names of the library have changed, as far as Linux's inotify tells.

It tells nothing of network disks, nor of folders beyond the system's limit on watches. It also
misses a write through a hard link that lies elsewhere. So it only spares scans: what a request
gets is always checked against the disk.
"""

import asyncio
import contextlib
import errno
import logging
import os
import sys
from collections.abc import Callable, Iterable
from enum import IntEnum

from inotify_simple import INotify, flags

from sppda.storage.state import MARKER
from sppda.wire.names import shown
from sppda_server.library.mounts import Mount, mounts
from sppda_server.library.names import IGNORE_FILE

log = logging.getLogger("sppda")

_WRITES = flags.MODIFY | flags.CREATE | flags.DELETE | flags.MOVED_FROM
_EVENTS = _WRITES | flags.MOVED_TO | flags.ATTRIB | flags.CLOSE_WRITE | flags.MOVE_SELF
"""Reads are left out, or hashing would overflow the queue."""
_RULES = (IGNORE_FILE, MARKER)
_GATHER_SECONDS = 0.05
"""The kernel merges a file's writes while they wait, and queues 16,384 events by default."""
_MOST_NOTICES = 200_000


class Notice(IntEnum):
    """What has happened to a name. The last two replace each other."""

    UNKNOWN = 0
    TOUCHED = 1
    """Only its mode, owner or times were set."""
    WRITTEN = 2
    MOVED = 3
    """A file was renamed to it, and has not been written since."""


Notices = dict[bytes, Notice]
"""A folder's name stands for all that is below it, and the empty name for the library."""


class Watcher:
    """The methods that take paths block, and only one thread at a time may call them."""

    def __init__(self) -> None:
        self.notices: Notices = {}
        self.watches: dict[bytes, int] = {}
        """By the folder's name."""
        self._folders: dict[int, tuple[bytes, ...]] = {}
        """Links give one folder several names."""
        self._mounts: list[Mount] = []
        self._inotify: INotify | None = None
        self._has_warned = False

    def open(self) -> None:
        """Blocks."""
        if sys.platform == "linux":
            try:
                self._inotify = INotify(nonblocking=True)
            except OSError as error:
                self._warn(b"", error, "max_user_instances")

    async def run(self, on_notice: Callable[[], None]) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        with self._inotify or contextlib.nullcontext():
            while self._inotify:
                loop.add_reader(self._inotify, readable.set)
                try:
                    await readable.wait()
                finally:
                    loop.remove_reader(self._inotify)
                readable.clear()
                self.drain()
                on_notice()
                await asyncio.sleep(_GATHER_SECONDS)

    def drain(self) -> None:
        """Add all that has happened so far to the `notices`."""
        is_open = self._inotify and not self._inotify.closed
        for watch, mask, _, last in self._inotify.read(0) if self._inotify and is_open else ():
            if mask & flags.Q_OVERFLOW or len(self.notices) > _MOST_NOTICES:
                self.notices = {b"": Notice.UNKNOWN}  # later writes may have been lost
            for folder in self._folders.get(watch, ()):
                if not last or last in _RULES:
                    self.note(folder)
                else:
                    self.note((folder + b"/" if folder else b"") + os.fsencode(last), _notice(mask))

    def note(self, name: bytes, notice: Notice = Notice.UNKNOWN) -> None:
        if notice >= min(Notice.WRITTEN, self.notices.get(name, Notice.UNKNOWN)):
            self.notices[name] = notice

    def has_new_mounts(self, root: bytes) -> bool:
        """Whether a disk has come or gone above or below this path. No event tells of that."""
        top = root.rstrip(b"/") + b"/"
        near = [one for one in mounts() if one.point.startswith(top) or top.startswith(one.point)]
        before, self._mounts = self._mounts, sorted(near, key=lambda one: len(one.point))
        return before != self._mounts

    def watch(self, folder: bytes, path: bytes) -> bool:
        """Whether changes in this folder will be told from now on."""
        above = [one for one in self._mounts if (path + b"/").startswith(one.point)]
        if not (self._inotify and above and above[-1].is_local):
            self.forget([folder])
            return False
        try:
            watch = self._inotify.add_watch(path, _EVENTS | flags.ONLYDIR | flags.EXCL_UNLINK)
        except (OSError, ValueError) as error:  # the second, if it has been closed
            if isinstance(error, OSError) and error.errno == errno.ENOSPC:
                self._warn(folder, error, "max_user_watches")
            self.forget([folder])
            return False
        if self.watches.get(folder) != watch:
            self.forget([folder])
            self.watches[folder] = watch
            self._folders[watch] = (*self._folders.get(watch, ()), folder)
        return True

    def forget(self, folders: Iterable[bytes]) -> None:
        for folder in folders:
            if (watch := self.watches.pop(folder, None)) is None:
                continue
            if others := tuple(one for one in self._folders[watch] if one != folder):
                self._folders[watch] = others
            elif self._inotify:
                del self._folders[watch]
                with contextlib.suppress(OSError, ValueError):  # it went with its folder
                    self._inotify.rm_watch(watch)

    def _warn(self, folder: bytes, error: OSError, limit: str) -> None:
        if not self._has_warned:
            log.warning(
                "cannot watch %s for changes (%s), so it is scanned; raise fs.inotify.%s",
                *(shown(folder) or "the library", os.strerror(error.errno or 0), limit),
            )
        self._has_warned = True


def _notice(mask: int) -> Notice:
    if mask & flags.MOVED_TO:
        return Notice.MOVED
    if mask & _WRITES:
        return Notice.WRITTEN
    return Notice.TOUCHED if mask & flags.ATTRIB else Notice.UNKNOWN
