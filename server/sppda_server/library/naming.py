"""What a name alone says about a file. No I/O."""

import re
from collections.abc import Iterable

from sppda.wire.names import shown
from sppda_server.library.rules import IGNORE_FILE

_ENDINGS = tuple(
    b".part .partial .filepart .crdownload .opdownload .download .tmp .!qb .!ut".split()
)
_MARKS = re.compile(
    rb"""/(?:
          \.[^/]+\.[A-Za-z0-9]{6}\Z
        | \.(?:~tmp~|rsync-partial)/
        | (?:\.syncthing\.|~syncthing~|\.goutputstream-|\.nfs[0-9a-f]{8})[^/]*\Z
    )""",
    re.VERBOSE,
)
_HIDDEN = re.compile(rb"(?:^|/)(\.(?!well-known/)[^/]*)")
_SECRET = (b".git", b".env", b".ssh", b".aws", b".ht", b".netrc", b".svn", b".hg")


def is_temporary(name: bytes) -> bool:
    """Whether a program that is still bringing a file would call it so. Safari makes a folder."""
    if name.lower().endswith(_ENDINGS) or name.rpartition(b"/")[0].endswith(b".download"):
        return True
    return _MARKS.search(b"/" + name) is not None


def hidden_parts(names: Iterable[bytes]) -> list[bytes]:
    """The hidden files and folders among these names, without their paths. Likely secrets lead."""
    hits = filter(None, map(_HIDDEN.search, names))
    found = {hit[1] for hit in hits if hit[1].startswith(_SECRET) or not is_temporary(hit.string)}
    return sorted(found, key=lambda part: (not part.startswith(_SECRET), part))


def hidden_warning(parts: list[bytes]) -> str:
    listed = ", ".join(map(shown, parts[:5])) + (f" and {len(parts) - 5} more" if parts[5:] else "")
    return (
        f"Hidden names are served, and placed in every cache: {listed}. "
        f"Leave them out with --exclude or a {IGNORE_FILE} file."
    )
