"""The file that a download becomes, and the hidden partial file beside it. Blocking."""

import contextlib
import fcntl
import os
import re
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from blake3 import blake3

from sppda.atomic import TEMPORARY_SUFFIX, sync_folder
from sppda.coding.layout import digest_of
from sppda.wire.names import shown
from sppda_client.core.attributes import Attributes
from sppda_client.get.name_probe import NAME_ERRORS
from sppda_client.get.receipts import has_receipt, store_receipt

REFUSED_NAME = "its file system does not allow this name; give another with -o, or use another disk"
_PARTIAL = re.compile(rf"\.[0-9a-f]{{16}}{re.escape(TEMPORARY_SUFFIX)}")


class Target:
    def __init__(self, path: Path) -> None:
        key = digest_of(os.fsencode(path.name))[:8].hex()
        self._path, self._partial = path, path.with_name(f".{key}{TEMPORARY_SUFFIX}")
        self._etag, self._is_new = "", False

    def could_match(self, size: int) -> bool:
        try:
            status = self._path.lstat()
        except OSError:
            return False
        return stat.S_ISREG(status.st_mode) and status.st_size == size

    def etag(self) -> str:
        """That of the file which is there, if it can be read."""
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            self._etag = etag_of(hash_file(file))
        return self._etag

    def is_unchanged_download(self) -> bool:
        return os.path.isfile(self._path) and has_receipt(self._path, self.etag())

    def keep(self, attributes: Attributes) -> None:
        """The file is the library's, as `etag` has shown."""
        store_receipt(self._path, self._etag)
        if self._path.lstat().st_mtime_ns != attributes.modified:
            _set_time(self._path, attributes)

    @contextlib.contextmanager
    def partial(self) -> Iterator[BinaryIO]:
        """Open it for this process alone, and leave no empty one behind."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._is_new = not os.path.lexists(self._path)
        mode = 0o600 if self._path.is_file() else 0o666  # what it replaces may be private
        descriptor = os.open(self._partial, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, mode)
        with open(descriptor, "r+b") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not os.path.samestat(os.fstat(file.fileno()), self._partial.stat()):
                    raise BlockingIOError
            except (BlockingIOError, FileNotFoundError):
                raise OSError(0, "another sppda get is writing it") from None
            try:
                yield file
            except BaseException:
                if not os.fstat(file.fileno()).st_size:
                    self._partial.unlink(missing_ok=True)
                raise

    def finish(self, partial: BinaryIO, attributes: Attributes, etag: str) -> None:
        """Put the partial file in place. Until then its owner can open it, to resume."""
        descriptor = partial.fileno()
        if self._path.is_file():
            mode = _inherit(descriptor, self._path.stat())
        else:
            mode = os.fstat(descriptor).st_mode & 0o666
            mode |= (mode & 0o444) >> 2 if attributes.executable else 0
        _set_mode(descriptor, mode | 0o600)
        _set_time(descriptor, attributes)
        # The drive's cache is not flushed for each file: the next run checks every digest anyway.
        os.fsync(descriptor)
        self._rename()
        store_receipt(self._path, etag)
        _set_mode(descriptor, mode)
        sync_folder(self._path.parent, flush_drive=False)

    def _rename(self) -> None:
        """A new file replaces nothing, not even what has come meanwhile under another spelling."""
        try:
            if self._is_new and os.path.lexists(self._path):
                raise FileExistsError
            if self._is_new and os.path.lexists(
                self._partial.with_name(self._partial.name.upper())
            ):
                self._path.touch(exist_ok=False)  # case is ignored: only one of two may win
            os.replace(self._partial, self._path)
        except OSError as error:
            if isinstance(error, FileExistsError):
                reason = "something else has taken its place meanwhile; run again"
            elif error.errno in NAME_ERRORS and self._partial.exists():
                reason = REFUSED_NAME
            else:
                raise
            self._partial.unlink()
            raise OSError(0, reason) from None


def is_idle_partial(path: Path) -> bool:
    """Whether it is the partial file of a download that is not running."""
    if _PARTIAL.fullmatch(path.name):
        with contextlib.suppress(OSError), path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def cannot_write(path: Path, reason: str | None) -> str:
    return f"Cannot write {shown_path(path)}: {reason}."


def shown_path(path: Path) -> str:
    return shown(os.fsencode(path))


def hash_file(file: BinaryIO) -> blake3:
    hasher = blake3()
    file.seek(0)
    while data := file.read(1 << 20):
        hasher.update(data)
    return hasher


def etag_of(hasher: blake3) -> str:
    return f'"{hasher.hexdigest()}"'


def _inherit(descriptor: int, old: os.stat_result) -> int:
    """Take the old file's owners where that is allowed. Returns a mode that lets nobody new in."""
    for owners in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, *owners)
    mode = old.st_mode & 0o777
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= 0o707 | (mode & 0o7) << 3
    return mode


def _set_mode(descriptor: int, mode: int) -> None:
    with contextlib.suppress(OSError):  # FAT has no modes
        os.fchmod(descriptor, mode)


def _set_time(file: int | Path, attributes: Attributes) -> None:
    if attributes.modified is not None:
        with contextlib.suppress(OSError, OverflowError):
            os.utime(file, ns=(time.time_ns(), attributes.modified))
