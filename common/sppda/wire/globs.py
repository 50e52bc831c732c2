"""Which files a name, a folder or a glob means."""

import re
from bisect import bisect_left
from collections.abc import Iterable
from fnmatch import fnmatchcase
from operator import itemgetter

from sppda.wire.names import as_text, composed


def tidy(pattern: bytes) -> bytes:
    """Without the ./ and the slashes that people put around a name."""
    return b"/".join(part for part in pattern.split(b"/") if part not in (b"", b"."))


def is_glob(pattern: bytes) -> bool:
    return re.search(rb"[*?[]", pattern) is not None


def fixed_folder(pattern: bytes) -> bytes:
    """The deepest folder that holds all that a pattern can match, with its last slash."""
    fixed = re.split(rb"[*?[]", pattern)[0]
    return fixed[: fixed.rfind(b"/") + 1]


class NameIndex:
    """Names in order, so that a pattern costs only as much as its fixed folder holds."""

    def __init__(self, names: Iterable[bytes]) -> None:
        self._names = sorted((composed(name) + b"/", name) for name in names)

    def select(self, pattern: bytes) -> list[bytes]:
        """A tidy pattern is taken literally first. In a glob, * stops at a slash and ** does not.

        Whatever matches a folder takes all that is below it.
        """
        wanted = composed(pattern)
        if (literal := self._below(wanted + b"/" if wanted else b"")) or not is_glob(pattern):
            return [name for _, name in literal]
        parts, near = as_text(wanted).split("/"), self._below(fixed_folder(wanted))
        return [name for key, name in near if _matches(parts, as_text(key).split("/")[:-1])]

    def _below(self, folder: bytes) -> list[tuple[bytes, bytes]]:
        if not folder:
            return self._names
        bounds = folder, folder[:-1] + b"0"  # the byte after the slash
        start, end = (bisect_left(self._names, one, key=itemgetter(0)) for one in bounds)
        return self._names[start:end]


def _matches(pattern: list[str], name: list[str]) -> bool:
    reached = {0}  # how many parts of the name the pattern can have used so far
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(name)), len(name)))
        else:
            reached = {n + 1 for n in reached if n < len(name) and fnmatchcase(name[n], part)}
    return bool(reached)
