"""The library folder as it is on disk: what may be served, and reading it safely. Blocking."""

import contextlib
import copy
import os
import stat
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

from blake3 import blake3

from sppda.atomic import TEMPORARY_SUFFIX
from sppda.coding.layout import digest_of
from sppda.errors import InputError
from sppda.storage.state import MARKER
from sppda_server.library.ignore_files import IgnoreFiles
from sppda_server.library.rules import IGNORE_FILE, Rules, parse_excludes
from sppda_server.library.versions import Changing, FileEntry, Signature, has_writer

_OURS = (TEMPORARY_SUFFIX.encode(), f"/{IGNORE_FILE}".encode())


class Library:
    """The folder that a path led to at one moment. If that is a link, it may lead on later."""

    def __init__(self, folder: Path, exclude: Sequence[str] = ()) -> None:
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

        What is left out on purpose is in neither.
        """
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
        if inside is None or Signature.of(inside) != signature or has_writer(descriptor):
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
