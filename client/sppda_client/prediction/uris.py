"""Turns the URIs in a playlist into names in the library, as a player and the gateway would."""

import re
from urllib.parse import unquote_to_bytes

from sppda.wire.names import as_name, is_safe
from sppda_client.prediction.segments import MOST_NAME_BYTES

MOST_URI_LENGTH = 4096
"""This leaves room for the longest name with every byte escaped, and for a query."""
_ROOT = b"/files/"
_ELSEWHERE = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*:|//")
_PLAIN = re.compile(r"[\w-][\w.-]*(?:/[\w-][\w.-]*)*", re.ASCII)


def resolve(base: bytes | None, uri: str) -> bytes | None:
    """The path below the library that a URI leads to from `base`, or None if it leads elsewhere.

    The path of a folder ends with a slash, except that the library's own is empty.
    """
    if base is None or len(uri) > MOST_URI_LENGTH:
        return None
    reference = as_name(uri.strip()).partition(b"#")[0].partition(b"?")[0]
    if not reference:
        return base
    if _ELSEWHERE.match(reference):
        return None
    path = unquote_to_bytes(reference)
    if path.startswith(_ROOT):
        kept, path = [], path.removeprefix(_ROOT)
    elif path.startswith(b"/"):
        return None
    else:
        kept = base.split(b"/")[:-1]
    for part in (parts := path.split(b"/")):
        if part == b"..":
            if not kept:
                return None
            kept.pop()
        elif part not in (b"", b"."):
            kept.append(part)
    if parts[-1] in (b"", b".", b".."):
        kept.append(b"")
    resolved = b"/".join(kept)
    return resolved if len(resolved) <= MOST_NAME_BYTES else None


def file_name(base: bytes | None, uri: str) -> bytes | None:
    """The name of the file that a URI leads to, or None if that is no file in the library."""
    if base is not None and len(base) + len(uri) <= MOST_NAME_BYTES and _PLAIN.fullmatch(uri):
        # Nearly every URI has nothing to resolve, and a playlist may hold tens of thousands.
        name: bytes | None = base[: base.rfind(b"/") + 1] + uri.encode()
    else:
        name = resolve(base, uri)
    return name if name is not None and is_safe(name) else None
