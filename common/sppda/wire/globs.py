"""Which files a name, a folder or a glob means."""

import re
import threading
from bisect import bisect_left, insort
from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase
from itertools import filterfalse

from sppda.wire.names import as_text, composed

_MOST_SINGLY, _AT_ONCE = 64, 256
_PAST_ALL = b"\xff" * 4097
"""It sorts after whatever can follow a prefix in a name."""
_Order = tuple[bytes, bytes]


def tidy(pattern: bytes) -> bytes:
    """Without the ./ and the slashes that people put around a name."""
    return b"/".join(part for part in pattern.split(b"/") if part not in (b"", b"."))


def is_glob(pattern: bytes) -> bool:
    return re.search(rb"[*?[]", pattern) is not None


def fixed_folder(pattern: bytes) -> bytes:
    """The deepest folder that holds all that a pattern can match, with its last slash."""
    fixed = re.split(rb"[*?[]", pattern)[0]
    return fixed[: fixed.rfind(b"/") + 1]


def covers(pattern: bytes, name: bytes) -> bool:
    """Whether a tidy pattern means this file, either literally or as a glob."""
    wanted, key = composed(pattern), composed(name)
    is_literal = not wanted or (key + b"/").startswith(wanted + b"/")
    return is_literal or _mismatch(as_text(wanted).split("/"), key) is None


class NameIndex:
    """Names in order, so that a question costs about as much as its answer holds.

    Accents match however they are spelt. Any thread may read while one updates. Each method that
    takes `after` leaves out the names up to that one.
    """

    def __init__(self, names: Iterable[bytes] = ()) -> None:
        self._names, self._lock = sorted(names, key=_order), threading.Lock()

    def update(self, added: Collection[bytes], removed: Collection[bytes]) -> None:
        if len(added) + len(removed) > _MOST_SINGLY + len(self._names) // 16:
            kept = filterfalse(set(removed).__contains__, self._names)
            self._names = sorted([*kept, *added], key=_order)
            return
        with self._lock:
            for name in removed:
                del self._names[bisect_left(self._names, _order(name), key=_order)]
            for name in added:
                insort(self._names, name, key=_order)

    def spellings(self, name: bytes) -> list[bytes]:
        key = composed(name)
        return self._between((key, b""), (key + b"\0", b""))

    def starting_with(self, prefix: bytes, after: bytes = b"") -> Iterator[bytes]:
        start, end = _bounds(composed(prefix), after)
        while names := self._between(start, end, _AT_ONCE):
            yield from names
            start = _behind(names[-1])

    def children(self, folder: bytes, after: bytes = b"") -> Iterator[bytes]:
        """A folder's own files, and its subfolders with their last slash."""
        start, end = _bounds(composed(folder), after)
        depth = folder.count(b"/")
        while names := self._between(start, end, 1):
            *parts, _ = names[0].split(b"/", depth + 1)
            yield (child := b"/".join([*parts, b""]) if len(parts) > depth else names[0])
            start = _behind(child)

    def sample(self, folder: bytes, most: int) -> list[bytes]:
        """Evenly spaced names of those below a folder."""
        with self._lock:
            names = self._names
            first, last = (bisect_left(names, n, key=_order) for n in _bounds(composed(folder)))
            return names[first : last : max(1, -(-(last - first) // most))]

    def select(self, pattern: bytes) -> list[bytes]:
        return list(self.matching(pattern))

    def matching(self, pattern: bytes, after: bytes = b"", within: bytes = b"") -> Iterator[bytes]:
        """A tidy pattern is taken literally first. In a glob, * stops at a slash and ** does not.

        Whatever matches a folder takes all that is below it. The pattern may lie `within` a folder,
        whose name has its last slash and is never a glob.
        """
        wanted = (within := composed(within)) + (pattern := composed(pattern))
        files, folder = self.spellings(wanted), wanted + b"/" if wanted else b""
        if files or self.sample(folder, 1) or not is_glob(pattern):
            yield from (name for name in files if _order(name) > _order(after))
            yield from self.starting_with(folder, after)
            return
        parts = as_text(re.sub(rb"[*?[]", rb"[\g<0>]", within) + pattern).split("/")
        start, end = _bounds(within + re.split(rb"[*?[]", pattern)[0], after)
        while names := self._between(start, end, _AT_ONCE):
            start = _behind(names[-1])
            for name in names:
                if (failed := _mismatch(parts, composed(name))) is None:
                    yield name
                elif failed.endswith(b"/") and composed(names[-1]).startswith(failed):
                    start = _behind(failed)
                    break

    def _between(self, start: _Order, end: _Order, most: int = 1 << 62) -> list[bytes]:
        with self._lock:
            names = self._names
            first = bisect_left(names, start, key=_order)
            last = bisect_left(names, end, first, min(len(names), first + most), key=_order)
            return names[first:last]


def _order(name: bytes) -> _Order:
    return composed(name), name


def _behind(name: bytes) -> _Order:
    """The place just after a file, or after all that is below a folder with its last slash."""
    key = composed(name)
    return (key[:-1] + b"0", b"") if key.endswith(b"/") else (key, name + b"\0")


def _bounds(prefix: bytes, after: bytes = b"") -> tuple[_Order, _Order]:
    return max((prefix, b""), _behind(after)), (prefix + _PAST_ALL, b"")


def _mismatch(pattern: list[str], name: bytes) -> bytes | None:
    """The name, or that folder of it in which nothing can match. None if it matches."""
    reached, parts = {0}, name.split(b"/")  # the parts of the pattern that may come next
    for number, part in enumerate(parts, 1):
        for n in range(len(pattern)):
            if n in reached and pattern[n] == "**":
                reached.add(n + 1)
        if len(pattern) in reached:
            return None
        text = as_text(part)
        reached = {n + (pattern[n] != "**") for n in reached if fnmatchcase(text, pattern[n])}
        if not reached and number < len(parts):
            return b"/".join([*parts[:number], b""])
    return None if len(pattern) in reached else name
