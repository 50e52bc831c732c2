"""A daemon's state folder: versioned, and used by one process at a time."""

import contextlib
import errno
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from sppda.atomic import write_atomically
from sppda.errors import InputError, SppdaError

STATE_FORMAT = 1
MARKER = "sppda-state.json"
_HELPER_URL = "helper-url"


@contextlib.contextmanager
def claim_state(folder: Path, owner: str) -> Iterator[None]:
    """Create or open `folder` for `owner`, such as "user 3", and lock it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as a state folder: {error.strerror}.") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SppdaError(
                f"Another daemon is using the state folder {folder}; give each its own --state."
            ) from None
        _check_marker(folder / MARKER, owner)
        yield
    finally:
        os.close(lock)


def _check_marker(marker: Path, owner: str) -> None:
    try:
        found = json.loads(marker.read_bytes())
        version, previous = found["format"], found["owner"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        # Everything else in the folder carries its own checks, so a damaged marker loses nothing.
        try:
            write_atomically(marker, json.dumps({"format": STATE_FORMAT, "owner": owner}).encode())
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # a daemon outlasts a full disk
                raise
        return
    if version != STATE_FORMAT:
        raise InputError(
            f"{marker.parent} has state format {version}, and this sppda reads format "
            f"{STATE_FORMAT}; upgrade sppda or give another --state."
        )
    if previous != owner:
        raise InputError(
            f"{marker.parent} holds the state of {previous}, not of {owner}; give another --state."
        )


def read_helper_url(state: Path) -> str:
    """Where the helper last listened, or where a user last found it. Empty if that is unknown."""
    with contextlib.suppress(OSError, ValueError):
        if (parts := urlsplit(url := (state / _HELPER_URL).read_text().strip())).hostname:
            return url if parts.port != 0 else ""
    return ""


def store_helper_url(state: Path, url: str) -> None:
    with contextlib.suppress(OSError):  # a daemon outlasts a full disk
        if url != read_helper_url(state):
            write_atomically(state / _HELPER_URL, f"{url}\n".encode())
