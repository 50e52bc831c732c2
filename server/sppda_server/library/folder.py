"""The library folder as it is on disk: what may be served, and reading it safely. Blocking."""

import contextlib
import fcntl
import os
import signal
import stat
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from sppda.atomic import TEMPORARY_SUFFIX
from sppda.coding.layout import digest_of
from sppda.errors import InputError
from sppda.storage.state import MARKER


class Signature(NamedTuple):
    """Changes whenever the content does: no program can set `changed`, the inode's change time."""

    size: int
    modified: int
    changed: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Signature":
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


class FileEntry(NamedTuple):
    name: bytes
    signature: Signature
    digest: bytes
    stripes: bytes
    """The digests of the stripes, joined."""


class Changing(OSError):
    """A file is not, or is no longer, the version that was looked at."""

    def __init__(self, reason: str = "it is being written") -> None:
        super().__init__(0, reason)


class Library:
    def __init__(self, folder: Path) -> None:
        self._root = os.path.realpath(os.fsencode(folder))
        self._prefix = os.path.join(self._root, b"")
        try:
            os.scandir(self._root).close()
        except OSError as error:
            raise InputError(f"Cannot read the library {folder}: {error.strerror}.") from None
        if os.path.exists(self._prefix + MARKER.encode()):
            raise InputError(f"The library {folder} is a state folder; keep the two apart.")

    def walk(self) -> tuple[dict[bytes, Signature], dict[bytes, str]]:
        """Every file that may be served, and the names passed over with the reason for each."""
        found: dict[bytes, Signature] = {}
        skipped: dict[bytes, str] = {}
        folders: list[tuple[bytes, tuple[bytes, ...]]] = [(b"", (self._root,))]
        while folders:
            prefix, ancestors = folders.pop()
            try:
                with os.scandir(ancestors[-1]) as scan:
                    items = list(scan)
            except OSError as error:
                if not prefix:
                    raise
                skipped[prefix[:-1]] = error.strerror or "unreadable"
                continue
            if any(item.name == MARKER.encode() for item in items):
                continue  # a daemon's state: serving it would place caches of caches without end
            for item in items:
                name = prefix + item.name
                try:
                    path = self._inside(item.path) if item.is_symlink() else item.path
                    status = item.stat()
                except OSError as error:
                    skipped[name] = error.strerror or "unreadable"
                    continue
                if stat.S_ISDIR(status.st_mode) and path not in ancestors:
                    folders.append((name + b"/", (*ancestors, path)))
                elif not stat.S_ISREG(status.st_mode):
                    skipped[name] = "it is not a regular file, or is a link in a circle"
                elif not name.endswith(TEMPORARY_SUFFIX.encode()):
                    found[name] = Signature.of(status)
        return found, skipped

    def status(self, name: bytes) -> os.stat_result | None:
        """What a safe name is now, if it is anything inside the library."""
        try:
            return os.stat(self._inside(self._prefix + name))
        except OSError:
            return None

    @contextlib.contextmanager
    def open(self, name: bytes, signature: Signature) -> Iterator[int]:
        """A descriptor of exactly that version, wherever the name's links may lead by now."""
        descriptor = os.open(self._prefix + name, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            if Signature.of(os.fstat(descriptor)) != signature:
                raise Changing
            yield descriptor
        finally:
            os.close(descriptor)

    def read_entry(
        self, name: bytes, signature: Signature, stripe_size: int, stop: threading.Event
    ) -> FileEntry:
        """Digest a file. Raises Changing unless one whole version was read."""
        whole, stripes = blake3(), []
        with self.open(name, signature) as descriptor:
            inside = self.status(name)
            if inside is None or Signature.of(inside) != signature or _has_writer(descriptor):
                raise Changing
            for start in range(0, signature.size, stripe_size):
                size = min(stripe_size, signature.size - start)
                data = os.pread(descriptor, size, start)
                if len(data) != size or stop.is_set():
                    raise Changing
                whole.update(data)
                stripes.append(digest_of(data))
            if Signature.of(os.fstat(descriptor)) != signature:
                raise Changing
        return FileEntry(name, signature, whole.digest(), b"".join(stripes))

    def _inside(self, path: bytes) -> bytes:
        real = os.path.realpath(path)
        if real != self._root and not real.startswith(self._prefix):
            raise OSError(0, "it is a link that leads out of the library")
        return real


def _has_writer(descriptor: int) -> bool:
    """Linux refuses a read lease on a file that is open for writing, however long the writer rests.

    Only the file's owner or root may ask. Elsewhere the settling time is the only guard.
    """
    if sys.platform == "linux":
        try:
            # A writer who comes while the lease is held would send us SIGIO, which kills.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except BlockingIOError:
            return _is_local(descriptor)
        except OSError:
            pass
    return False


def _is_local(descriptor: int) -> bool:
    """NFS and SMB refuse leases in the same words when nobody writes."""
    device = os.fstat(descriptor).st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    with open("/proc/self/mountinfo", errors="replace") as mounts:
        kinds = [line.partition(" - ")[2] for line in mounts if line.split()[2] == number]
    return not any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
