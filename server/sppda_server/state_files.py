"""Reading and writing the server's own state files. It can do without any of them."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from sppda.atomic import write_atomically
from sppda.errors import InputError
from sppda_server.seating.stored import DAMAGE, NewerFormat

log = logging.getLogger("sppda")

T = TypeVar("T")


def recall(path: Path, read: Callable[[bytes], T], otherwise: str) -> T | None:
    try:
        return read(path.read_bytes())
    except FileNotFoundError:
        pass
    except NewerFormat:
        raise InputError(
            f"{path} is from a later sppda; upgrade, or give another --state."
        ) from None
    except DAMAGE as error:
        log.warning("cannot read %s (%s); %s", path, error, otherwise)
    return None


def remember(path: Path, data: bytes) -> None:
    try:
        write_atomically(path, data)
    except OSError as error:
        log.warning("cannot write %s (%s); a restart will forget", path, error.strerror)
