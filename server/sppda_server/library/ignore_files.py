"""Reads the library's ignore files, each only when it has changed. Blocking."""

import os
import stat
import time

from sppda.errors import InputError
from sppda.textfile import read_text
from sppda_server.library.rules import IGNORE_FILE, Patterns
from sppda_server.library.versions import Signature, has_writer

_MOST_BYTES = 1 << 20


class UnknownRules(OSError):
    """An ignore file cannot be read, so nothing in its folder may be served."""


class IgnoreFiles:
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
            if not stat.S_ISREG(status.st_mode) or status.st_size > _MOST_BYTES:
                raise InputError(f"{IGNORE_FILE} is not a file of at most 1 MiB.")
            with open(path, "rb") as file:
                if known and has_writer(file.fileno()):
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
