"""Proof that a file is what `sppda get` wrote, kept where a diff of the mirror does not see it.

A receipt is a digest of the file's name and bytes, so it does not hold for an edited file or for a
renamed copy. It is an extended attribute, which moves with the mirror. Where that cannot be set,
it is a row in a database in the user's cache folder. Without either, the file merely counts as the
user's own. Blocking.
"""

import contextlib
import functools
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from sppda.coding.layout import digest_of

if TYPE_CHECKING:
    import sqlite3

_ATTRIBUTE = "user.sppda.receipt"
_BUSY_SECONDS = 2
_lock = threading.Lock()


def store_receipt(path: Path, etag: str) -> None:
    receipt = _receipt(path, etag)
    if _attribute(path) == receipt:
        return
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.setxattr(path, _ATTRIBUTE, receipt, follow_symlinks=False)
            return
    if not _in_database(path, receipt):
        _query("REPLACE INTO receipts VALUES (?, ?)", _key(path), receipt)


def has_receipt(path: Path, etag: str) -> bool:
    receipt = _receipt(path, etag)
    return _attribute(path) == receipt or _in_database(path, receipt)


def _receipt(path: Path, etag: str) -> bytes:
    return digest_of(os.fsencode(f"{path.name}/{etag}"))[:16]


def _attribute(path: Path) -> bytes | None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            return os.getxattr(path, _ATTRIBUTE, follow_symlinks=False)
    return None


def _in_database(path: Path, receipt: bytes) -> bool:
    return _query("SELECT 1 FROM receipts WHERE path = ? AND receipt = ?", _key(path), receipt)


def _key(path: Path) -> bytes:
    return digest_of(os.fsencode(os.path.join(os.path.realpath(path.parent), path.name)))[:16]


def _query(statement: str, *values: bytes) -> bool:
    """Whether it gave a row."""
    try:
        import sqlite3
    except ImportError:  # Python can be built without it
        return False
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    file = Path(cache, "sppda", "receipts.sqlite")
    if not file.is_absolute() or (statement.startswith("SELECT") and not os.path.exists(file)):
        return False
    with _lock, contextlib.suppress(OSError):
        try:
            return bool(_database(file).execute(statement, values).fetchall())
        except sqlite3.OperationalError:  # busy, full or read-only
            pass
        except sqlite3.DatabaseError:  # damaged, since it is never synced
            _database.cache_clear()
            file.unlink()
    return False


@functools.cache
def _database(file: Path) -> "sqlite3.Connection":
    import sqlite3

    file.parent.mkdir(0o700, parents=True, exist_ok=True)
    database = sqlite3.connect(file, _BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    database.executescript(
        "PRAGMA synchronous = OFF;"
        "CREATE TABLE IF NOT EXISTS receipts (path BLOB PRIMARY KEY, receipt BLOB) WITHOUT ROWID"
    )
    return database
