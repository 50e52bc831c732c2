"""The server's stored digests and dates, so that a restart reads only what changed. Blocking."""

import contextlib
import logging
import sqlite3
import sys
import time
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from sppda_server.library.charsets import is_text
from sppda_server.library.snapshot import Dates, FileEntry, Signature, first_dates, next_dates

log = logging.getLogger("sppda")

_SCHEMA = """
CREATE TABLE IF NOT EXISTS files (
    name BLOB PRIMARY KEY, signature TEXT, stripe_size INTEGER, digest BLOB, stripes BLOB);
CREATE TABLE IF NOT EXISTS dates (name BLOB PRIMARY KEY, digest BLOB, dated INTEGER, since INTEGER);
CREATE TABLE IF NOT EXISTS charsets (name BLOB PRIMARY KEY, digest BLOB, charset TEXT)
"""
_LOAD = """SELECT name, signature, files.digest, stripes, stripe_size, charset, dated, since
    FROM files LEFT JOIN dates USING (name, digest) LEFT JOIN charsets USING (name, digest)"""
_FORGET = """DELETE FROM dates WHERE rowid IN (SELECT rowid FROM dates
    WHERE name NOT IN (SELECT name FROM files) ORDER BY rowid DESC LIMIT -1 OFFSET ?)"""
_MOST_GONE = 100_000
"""Names whose dates are kept after their files have gone, since a deploy may bring them back."""


class Index:
    """The server can do without all of this, so no failure of it stops the server."""

    def __init__(self, state: Path, stripe_size: int) -> None:
        self._path, self._stripe_size = state / "index.sqlite", stripe_size
        self._gone = 0

    def load(self) -> dict[bytes, FileEntry]:
        files, stale, now = {}, set(), time.monotonic()
        try:
            with contextlib.closing(self._connect()) as database, database:
                for name, text, digest, stripes, size, charset, *dates in database.execute(_LOAD):
                    signature = Signature(*map(int, text.split()))
                    if charset is None and is_text(name):  # an earlier release read it
                        signature = signature.in_doubt()  # so it is confirmed anew
                    version = name, signature, digest, digest if stripes == digest else stripes
                    dated = None if None in dates else _shared(Dates(*dates))
                    charset = charset and sys.intern(charset)
                    files[name] = FileEntry(*version, dated, charset=charset, known_since=now)
                    if size != self._stripe_size:
                        stale.add(name)
        except (sqlite3.Error, ValueError, TypeError) as error:
            log.warning("cannot read %s (%s); reading the library again", self._path, error)
            with contextlib.suppress(OSError):
                self._path.unlink()
            return {}
        undated = [entry for entry in files.values() if entry.dates is None]
        files |= self._write(self._dated(undated, {}), [], (), forget=True)
        return {name: entry for name, entry in files.items() if name not in stale}

    def save(
        self,
        read: Iterable[FileEntry],
        removed: Collection[bytes],
        known: Mapping[bytes, FileEntry],
    ) -> dict[bytes, FileEntry]:
        """Returns the entries with their dates. `known` holds those that they replace."""
        dated, self._gone = self._dated(read, known), self._gone + len(removed)
        return self._write(dated, dated, removed, forget=self._gone > _MOST_GONE)

    def _dated(
        self, entries: Iterable[FileEntry], known: Mapping[bytes, FileEntry]
    ) -> list[FileEntry]:
        entries, now, dated = list(entries), int(time.time()), []
        earlier: dict[bytes, tuple[bytes, Dates]] = {}
        moment, calendar = time.monotonic(), time.time()
        with contextlib.suppress(sqlite3.Error), contextlib.closing(self._connect()) as database:
            for entry in entries:
                query = "SELECT digest, dated, since FROM dates WHERE name = ?"
                if row := database.execute(query, (entry.name,)).fetchone():
                    earlier[entry.name] = row[0], Dates(*row[1:])
        for entry in entries:
            modified, changed = entry.signature.modified // 10**9, entry.signature.changed // 10**9
            if (old := known.get(entry.name)) and old.dates:  # the disk may have been full
                earlier[entry.name] = old.digest, old.dates
            if before := earlier.get(entry.name):
                dates = next_dates(before[1], modified, now, same_content=before[0] == entry.digest)
                since = old.known_since if old and old.digest == entry.digest else moment
            else:
                dates = first_dates(modified, changed, now)
                since = moment - max(0, calendar - entry.signature.changed / 1e9)
            dated.append(entry._replace(dates=_shared(dates), known_since=since))
        return dated

    def _write(
        self,
        dated: list[FileEntry],
        read: list[FileEntry],
        removed: Collection[bytes],
        *,
        forget: bool,
    ) -> dict[bytes, FileEntry]:
        dates = ((one.name, one.digest, *one.dates) for one in dated if one.dates)
        charsets = ((one.name, one.digest, one.charset) for one in read if one.charset is not None)
        rows = (
            (name, _as_text(signature), self._stripe_size, digest, stripes)
            for name, signature, digest, stripes, *_ in read
        )
        try:
            with contextlib.closing(self._connect()) as database, database:
                for table in ("files", "charsets"):
                    database.executemany(f"DELETE FROM {table} WHERE name = ?", zip(removed))
                database.executemany("REPLACE INTO charsets VALUES (?, ?, ?)", charsets)
                database.executemany("REPLACE INTO files VALUES (?, ?, ?, ?, ?)", rows)
                database.executemany("REPLACE INTO dates VALUES (?, ?, ?, ?)", dates)
                if forget:
                    database.execute(_FORGET, (_MOST_GONE,))
                    self._gone = 0
        except sqlite3.Error as error:
            log.warning("cannot write %s (%s); a restart will read files again", self._path, error)
        return {entry.name: entry for entry in dated}

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path)
        database.executescript(_SCHEMA)
        return database


def _as_text(signature: Signature) -> str:
    return f"{signature.size} {signature.modified} {signature.changed} {signature.inode}"


@lru_cache(maxsize=64)
def _shared(dates: Dates) -> Dates:
    """Files that came together have the same dates, and one object for all saves memory."""
    return dates
