"""The names under which a replay serves a trace's files.

A log's own names may clash, or lead out of a folder. But user daemons predict from the numbers in
names, so the digits stay, and equal text around them stays equal. No digit is added.
"""

import hashlib
import re

from sppda_server.library.names import is_temporary

_UNSAFE = re.compile(rb"[^a-z0-9./-]")
"""Capitals are among them, since some file systems take them for small letters."""
_LETTERS = bytes.maketrans(b"0123456789abcdef", b"abcdefghijklmnop")
_MOST_BYTES, _KEPT_BYTES = 240, 200


def file_name(name: bytes) -> bytes:
    """A name in the library's top folder. Different names stay different."""
    safe = b"f" + _UNSAFE.sub(lambda match: b"_" + _spelled(match[0]), name).replace(b"/", b",")
    if len(safe) > _MOST_BYTES:
        safe = (
            b"g" + _spelled(hashlib.sha256(safe[:-_KEPT_BYTES]).digest()[:16]) + safe[-_KEPT_BYTES:]
        )
    return safe + b"_z" if is_temporary(safe) else safe


def _spelled(data: bytes) -> bytes:
    return data.hex().encode().translate(_LETTERS)
