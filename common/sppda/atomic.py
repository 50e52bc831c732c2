"""The one way files are written."""

import contextlib
import os
import secrets
import stat

TEMPORARY_SUFFIX = ".sppda-tmp"
AnyPath = str | os.PathLike[str]


def write_atomically(path: AnyPath, data: bytes | memoryview, *, durable: bool = True) -> None:
    """Leave `path` with its old content or with all of `data`, whenever the process dies.

    With `durable`, the same holds across a power cut. Go without it only for data that carries
    a checksum and can be fetched again. A device or a pipe is written to, never replaced.
    """
    temporary = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}{TEMPORARY_SUFFIX}")
    try:
        if is_special(path):
            with open(path, "wb") as file:
                file.write(data)
            return
        with open(temporary, "xb") as file:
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
        _sync(finished)
    os.replace(finished, path)
    if durable:
        _sync(os.path.dirname(path) or ".")


def _sync(path: AnyPath) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
