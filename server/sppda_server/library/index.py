"""The server's stored digests, so that a restart reads only the files that changed. Blocking."""

import contextlib
import logging
import sqlite3
from collections.abc import Iterable
from pathlib import Path

from sppda_server.library.folder import FileEntry, Signature

log = logging.getLogger("sppda")

_SCHEMA = """CREATE TABLE IF NOT EXISTS files (
    name BLOB PRIMARY KEY, signature TEXT, stripe_size INTEGER, digest BLOB, stripes BLOB)"""


class Index:
    """Everything here can be worked out again, so no failure of it stops the server."""

    def __init__(self, state: Path, stripe_size: int) -> None:
        self._path, self._stripe_size = state / "index.sqlite", stripe_size

    def load(self) -> dict[bytes, FileEntry]:
        query = "SELECT name, signature, digest, stripes FROM files WHERE stripe_size = ?"
        try:
            with contextlib.closing(self._connect()) as database:
                return {
                    name: FileEntry(name, Signature(*map(int, signature.split())), digest, stripes)
                    for name, signature, digest, stripes in database.execute(
                        query, (self._stripe_size,)
                    )
                }
        except (sqlite3.Error, ValueError, TypeError) as error:
            log.warning("cannot read %s (%s); reading the library again", self._path, error)
            with contextlib.suppress(OSError):
                self._path.unlink()
            return {}

    def save(self, changed: Iterable[FileEntry], removed: Iterable[bytes]) -> None:
        rows = (
            (name, " ".join(map(str, signature)), self._stripe_size, digest, stripes)
            for name, signature, digest, stripes in changed
        )
        try:
            with contextlib.closing(self._connect()) as database, database:
                database.executemany("DELETE FROM files WHERE name = ?", ((n,) for n in removed))
                database.executemany("REPLACE INTO files VALUES (?, ?, ?, ?, ?)", rows)
        except sqlite3.Error as error:
            log.warning("cannot write %s (%s); a restart will read files again", self._path, error)

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path)
        database.execute(_SCHEMA)
        return database
