"""The one way files are written."""

import contextlib
import errno
import fcntl
import os
import secrets
import stat
from functools import partial

TEMPORARY_SUFFIX = ".sppda-tmp"
AnyPath = str | os.PathLike[str]

_REFUSALS = {
    *(errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY),
    *(errno.EBADF, errno.EISDIR, errno.EACCES, errno.EPERM),
}
"""How file systems say that they do not offer a kind of sync. Any other error is a failed write."""


def write_atomically(
    path: AnyPath, data: bytes | memoryview, *, durable: bool = True, private: bool = False
) -> None:
    """Leave `path` with its old content or with all of `data`, whenever the process dies.

    With `durable`, the same holds across a power cut. Go without it only for data that carries
    a checksum and can be fetched again. A device or a pipe is written to, never replaced.
    A `private` file can at no moment be read by anyone but its owner.
    """
    temporary = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}{TEMPORARY_SUFFIX}")
    try:
        if is_special(path):
            with open(path, "wb") as file:
                file.write(data)
            return
        create = partial(os.open, mode=0o600 if private else 0o666)
        with open(temporary, "xb", opener=create) as file:
            file.write(data)
        publish(temporary, path, durable=durable)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError):
            error.filename, error.filename2 = os.fspath(path), None
        raise


def is_special(path: AnyPath) -> bool:
    """Whether `path` is something like /dev/null or /dev/stdout, which a rename would destroy."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    if stat.S_ISREG(mode):
        return os.fspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return not stat.S_ISDIR(mode)


def publish(finished: AnyPath, path: AnyPath, *, durable: bool = True) -> None:
    """Rename a finished file into place: sync it, rename it, sync the folder."""
    if durable:
        _sync(finished, flush_drive=True)
    os.replace(finished, path)
    if durable:
        sync_folder(os.path.dirname(path) or ".", flush_drive=True)


def sync_folder(folder: AnyPath, *, flush_drive: bool) -> None:
    """Some network and FUSE file systems cannot, and a folder may be writable but not readable."""
    try:
        _sync(folder, flush_drive=flush_drive)
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise


def _sync(path: AnyPath, *, flush_drive: bool) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if not (flush_drive and _full_sync(descriptor)):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _full_sync(descriptor: int) -> bool:
    """Whether it was done. On macOS, fsync leaves the data in the drive's own volatile cache."""
    if (command := getattr(fcntl, "F_FULLFSYNC", None)) is None:
        return False
    try:
        fcntl.fcntl(descriptor, command)
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        return False
    return True
