"""The library folder as it is on disk: what may be served, and reading it safely. Blocking."""

import contextlib
import copy
import fcntl
import os
import signal
import stat
import sys
import threading
import time
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Self

from blake3 import blake3

from sppda.atomic import TEMPORARY_SUFFIX
from sppda.coding.layout import digest_of
from sppda.errors import InputError
from sppda.storage.state import MARKER
from sppda.textfile import read_text
from sppda_server.library.names import IGNORE_FILE, Patterns, Rules, parse_excludes
from sppda_server.library.snapshot import FileEntry, Signature

_MOST_IGNORE_BYTES = 1 << 20
_OURS = (TEMPORARY_SUFFIX.encode(), f"/{IGNORE_FILE}".encode())


class Changing(OSError):
    """A file is not, or is no longer, the version that was looked at."""

    def __init__(self, reason: str = "it is being written") -> None:
        super().__init__(0, reason)


class UnknownRules(OSError):
    """An ignore file cannot be read, so nothing in its folder may be served."""


class IgnoreFiles:
    """Reads each ignore file only when it has changed."""

    def __init__(self) -> None:
        self.changed_at = 0.0
        """When one was last found changed or gone. It may be on its way to another version."""
        self._known: dict[bytes, tuple[Signature, Patterns]] = {}

    def of(self, folder: bytes) -> Patterns | None:
        """Raises UnknownRules."""
        path, known = os.path.join(folder, IGNORE_FILE.encode()), self._known.get(folder)
        try:
            status = os.stat(path)
            if known and known[0] == Signature.of(status):
                return known[1]
            if not stat.S_ISREG(status.st_mode) or status.st_size > _MOST_IGNORE_BYTES:
                raise InputError(f"{IGNORE_FILE} is not a file of at most 1 MiB.")
            with open(path, "rb") as file:
                if known and _has_writer(file.fileno()):
                    return known[1]
            patterns = Patterns(read_text(os.fsdecode(path)).split("\n"))
        except InputError as error:
            reason = str(error).replace(os.fsdecode(path), IGNORE_FILE).removesuffix(".")
            raise UnknownRules(0, reason) from None
        except OSError as error:
            if os.path.lexists(path):
                raise UnknownRules(0, f"{IGNORE_FILE} cannot be read: {error.strerror}") from None
            if self._known.pop(folder, None):
                self.changed_at = time.time()
            return None
        self._known[folder] = Signature.of(status), patterns
        self.changed_at = max(self.changed_at, min(status.st_ctime, time.time()))
        return patterns


class Library:
    """The folder that a path led to at one moment. If that is a link, it may lead on later."""

    def __init__(self, folder: Path, exclude: Sequence[str] = ()) -> None:
        self.executables: Container[bytes] = ()
        self._path, inside = os.fsencode(folder.absolute()), os.path.join(folder.absolute(), "")
        globs = (one[len(inside) - 1 :] if one.startswith(inside) else one for one in exclude)
        self._rules = Rules(parse_excludes(globs))
        self._settle(os.path.realpath(self._path))
        try:
            os.scandir(self._root).close()
            self.ignore_files.of(self._root)
        except OSError as error:
            raise InputError(f"Cannot read the library {folder}: {error.strerror}.") from None
        if os.path.exists(self._prefix + MARKER.encode()):
            raise InputError(f"The library {folder} is a state folder; keep the two apart.")

    def followed(self) -> Self:
        """The folder that the path leads to now: this very object, unless a link was swapped."""
        if (root := os.path.realpath(self._path)) == self._root:
            return self
        moved = copy.copy(self)
        moved._settle(root)
        return moved

    def walk(self) -> tuple[dict[bytes, Signature], dict[bytes, str]]:
        """Every file that may be served, and the names passed over with the reason for each.

        What is left out on purpose is in neither. This also renews `executables`.
        """
        executables: set[bytes] = set()
        found: dict[bytes, Signature] = {}
        skipped: dict[bytes, str] = {}
        folders: list[tuple[bytes, tuple[bytes, ...], Rules]] = [(b"", (self._root,), self._rules)]
        while folders:
            prefix, ancestors, rules = folders.pop()
            try:
                with os.scandir(folder := ancestors[-1]) as scan:
                    items = list(scan)
                rules = rules.within(prefix, patterns := self.ignore_files.of(folder))
            except OSError as error:
                if not prefix:
                    raise
                skipped[prefix[:-1]] = error.strerror or "unreadable"
                continue
            if any(item.name == MARKER.encode() for item in items):
                continue  # a daemon's state: serving it would place caches of caches without end
            if patterns is not None and patterns.invalid:
                problem = f"line {patterns.invalid[0][0]} is not a pattern, and leaves nothing out"
                skipped[prefix + IGNORE_FILE.encode()] = problem
            for item in items:
                name = prefix + item.name
                try:
                    if _is_left_out(rules, folder, name, _is_folder(item)):
                        continue
                    path = self._inside(item.path) if item.is_symlink() else item.path
                    status = item.stat()
                except OSError as error:
                    skipped[name] = error.strerror or "unreadable"
                    continue
                if stat.S_ISDIR(status.st_mode) and path not in ancestors:
                    folders.append((name + b"/", (*ancestors, path), rules))
                elif not stat.S_ISREG(status.st_mode):
                    skipped[name] = "it is not a regular file, or is a link in a circle"
                else:
                    found[name] = Signature.of(status)
                    if status.st_mode & stat.S_IXUSR:
                        executables.add(name)
        self.executables = executables
        return found, skipped

    def status(self, name: bytes) -> os.stat_result | None:
        """What a safe name is now, if it is inside the library and not left out.

        Raises UnknownRules.
        """
        try:
            status = os.stat(self._inside(self._prefix + name))
        except OSError:
            return None
        rules, prefix = self._rules, b""
        for part in name.split(b"/"):
            folder, reached = (self._prefix + prefix)[:-1] or b"/", prefix + part
            rules = rules.within(prefix, self.ignore_files.of(folder))
            is_folder = reached != name or stat.S_ISDIR(status.st_mode)
            if _is_left_out(rules, folder, reached, is_folder):
                return None
            prefix = reached + b"/"
        return status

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
            self._check_finished(name, signature, descriptor)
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

    def unread_entry(self, name: bytes, signature: Signature) -> FileEntry:
        """One without digests. Raises Changing if the file is being written."""
        with self.open(name, signature) as descriptor:
            self._check_finished(name, signature, descriptor)
        return FileEntry(name, signature)

    def _check_finished(self, name: bytes, signature: Signature, descriptor: int) -> None:
        inside = self.status(name)
        if inside is None or Signature.of(inside) != signature or _has_writer(descriptor):
            raise Changing

    def _settle(self, root: bytes) -> None:
        self._root, self._prefix, self.ignore_files = root, os.path.join(root, b""), IgnoreFiles()

    def _inside(self, path: bytes) -> bytes:
        real = os.path.realpath(path)
        if real != self._root and not real.startswith(self._prefix):
            raise OSError(0, "it is a link that leads out of the library")
        return real


def _is_left_out(rules: Rules, folder: bytes, name: bytes, is_folder: bool) -> bool:
    """Kubernetes keeps a volume's files in a dated folder behind `..data`, and links to them."""
    last = name.rpartition(b"/")[2]
    if last.startswith(b"..") and os.path.islink(os.path.join(folder, b"..data")):
        return True
    return ((b"/" + last).endswith(_OURS) and not is_folder) or rules.leave_out(name, is_folder)


def _is_folder(item: os.DirEntry[bytes]) -> bool:
    try:
        return item.is_dir()
    except OSError:
        return False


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
