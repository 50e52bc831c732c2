"""The library folder as it is on disk: what may be served, and opening it safely. Blocking."""

import contextlib
import copy
import os
import stat
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from sppda.atomic import TEMPORARY_SUFFIX
from sppda.errors import InputError
from sppda.storage.state import MARKER
from sppda.textfile import read_text
from sppda_server.library.names import IGNORE_FILE, Patterns, Rules, parse_excludes
from sppda_server.library.snapshot import Signature
from sppda_server.library.versions import Changing, OpenFile

_MOST_IGNORE_BYTES = 1 << 20
_OURS = (TEMPORARY_SUFFIX.encode(), f"/{IGNORE_FILE}".encode())
_ATTEMPTS = 3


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
            if OpenFile.at(path).has_writer() and known:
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
        self._path, inside = os.fsencode(folder.absolute()), os.path.join(folder.absolute(), "")
        globs = (one[len(inside) - 1 :] if one.startswith(inside) else one for one in exclude)
        self.rules = Rules(parse_excludes(globs))
        self._settle(os.path.realpath(self._path))
        try:
            os.scandir(self.root).close()
            self.ignore_files.of(self.root)
        except OSError as error:
            raise InputError(f"Cannot read the library {folder}: {error.strerror}.") from None
        if os.path.exists(self._prefix + MARKER.encode()):
            raise InputError(f"The library {folder} is a state folder; keep the two apart.")

    def followed(self) -> Self:
        """The folder that the path leads to now: this very object, unless a link was swapped."""
        if (root := os.path.realpath(self._path)) == self.root:
            return self
        moved = copy.copy(self)
        moved._settle(root)
        return moved

    def status(self, name: bytes) -> os.stat_result | None:
        """What a safe name is now, if it is inside the library and not left out.

        Raises UnknownRules.
        """
        try:
            status = os.stat(self.inside(self._prefix + name))
        except OSError:
            return None
        rules, prefix = self.rules, b""
        for part in name.split(b"/"):
            folder, reached = (self._prefix + prefix)[:-1] or b"/", prefix + part
            rules = rules.within(prefix, self.ignore_files.of(folder))
            is_folder = reached != name or stat.S_ISDIR(status.st_mode)
            if is_left_out(rules, folder, reached, is_folder):
                return None
            prefix = reached + b"/"
        return status

    def open(self, name: bytes) -> OpenFile:
        """The file of a name that may be served. Raises OSError."""
        for _ in range(_ATTEMPTS):
            if (status := self.status(name)) is None or not stat.S_ISREG(status.st_mode):
                raise FileNotFoundError
            file = self.open_unchecked(name)
            if os.path.samestat(status, file.status()):
                return file
            with contextlib.suppress(OSError):  # it has just been replaced, and Linux says by what
                if os.readlink(b"/proc/self/fd/%d" % file.descriptor).startswith(self._prefix):
                    return file
        raise Changing

    def open_unchecked(self, name: bytes) -> OpenFile:
        """Wherever the name's links may lead by now. Trust only its signature, or digests."""
        return OpenFile.at(self._prefix + name)

    def _settle(self, root: bytes) -> None:
        self.root, self._prefix, self.ignore_files = root, os.path.join(root, b""), IgnoreFiles()

    def inside(self, path: bytes) -> bytes:
        """Where a path really leads. Raises OSError if that is outside the library."""
        real = os.path.realpath(path)
        if real != self.root and not real.startswith(self._prefix):
            raise OSError(0, "it is a link that leads out of the library")
        return real


def is_left_out(rules: Rules, folder: bytes, name: bytes, is_folder: bool) -> bool:
    """Kubernetes keeps a volume's files in a dated folder behind `..data`, and links to them."""
    last = name.rpartition(b"/")[2]
    if last.startswith(b"..") and os.path.islink(os.path.join(folder, b"..data")):
        return True
    return ((b"/" + last).endswith(_OURS) and not is_folder) or rules.leave_out(name, is_folder)
