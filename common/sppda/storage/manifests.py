"""STATE/manifests.sqlite: the names and versions of the files that are whole in the site's caches.

Blocking. The file's time of modification is the last at which they were known to be the server's.
The server can send all of this again, so a damaged file is replaced.
"""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path

_SCHEMA = """
PRAGMA auto_vacuum = FULL;
CREATE TABLE IF NOT EXISTS manifests (fingerprint BLOB PRIMARY KEY, name BLOB, manifest BLOB);
CREATE INDEX IF NOT EXISTS names ON manifests (name)
"""
Row = tuple[bytes, ...]


class ManifestStore:
    """Each method raises OSError if the file cannot be used."""

    def __init__(self, state: Path) -> None:
        self._path = state / "manifests.sqlite"

    def confirmed_at(self) -> float:
        return self._path.stat().st_mtime

    def confirm(self, time: float) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.utime(self._path, (time, time))

    def fingerprints(self) -> list[bytes]:
        return [one for (one,) in self._rows("SELECT fingerprint FROM manifests")]

    def named(self, name: bytes) -> list[Row]:
        return self._rows("SELECT name, manifest FROM manifests WHERE name = ?", name)

    def below(self, folder: bytes) -> list[Row]:
        """A folder ends in a slash, or is empty."""
        if not folder:
            return self._rows("SELECT name, manifest FROM manifests")
        query = "SELECT name, manifest FROM manifests WHERE name >= ? AND name < ?"
        return self._rows(query, folder, folder[:-1] + b"0")  # the byte after the slash

    def change(self, forget: Iterable[bytes], keep: Iterable[tuple[bytes, bytes, bytes]]) -> None:
        """To keep are a fingerprint, the name to look it up by, and the packed manifest."""
        with self._connected() as database:
            database.executescript(_SCHEMA)
            database.executemany("DELETE FROM manifests WHERE fingerprint = ?", zip(forget))
            database.executemany("REPLACE INTO manifests VALUES (?, ?, ?)", keep)

    def _rows(self, query: str, *arguments: bytes) -> list[Row]:
        if not (self._path.exists() and self._path.stat().st_size):
            return []
        with self._connected() as database:
            return database.execute(query, arguments).fetchall()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(sqlite3.connect(self._path)) as database, database:
                yield database
        except sqlite3.Error as error:
            if error.sqlite_errorname in ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR"):
                self._path.unlink(missing_ok=True)
            raise OSError(0, str(error)) from None
