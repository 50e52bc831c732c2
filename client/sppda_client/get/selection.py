"""Which files a name, folder or glob means. No I/O."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from sppda.wire.names import as_text, composed


class Item(NamedTuple):
    name: bytes
    size: int


def tidy(pattern: bytes) -> bytes:
    """Without the ./ and the slashes that people put around a name."""
    return b"/".join(part for part in pattern.split(b"/") if part not in (b"", b"."))


def is_glob(pattern: bytes) -> bool:
    return re.search(rb"[*?[]", pattern) is not None


def fixed_folder(pattern: bytes) -> bytes:
    """The deepest folder that holds all that a pattern can match, with its last slash."""
    fixed = re.split(rb"[*?[]", pattern)[0]
    return fixed[: fixed.rfind(b"/") + 1]


def select(pattern: bytes, items: Iterable[Item]) -> list[Item]:
    """A name is taken literally first. In a glob, * stops at a slash and ** does not.

    Whatever matches a folder takes all that is below it.
    """
    named = [(composed(item.name), item) for item in items]
    wanted = composed(pattern)
    literal = [i for name, i in named if not wanted or (name + b"/").startswith(wanted + b"/")]
    if literal or not is_glob(pattern):
        return literal
    parts = as_text(wanted).split("/")
    return [item for name, item in named if _matches(parts, as_text(name).split("/"))]


def _matches(pattern: list[str], name: list[str]) -> bool:
    reached = {0}  # how many parts of the name the pattern can have used so far
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(name)), len(name)))
        else:
            reached = {n + 1 for n in reached if n < len(name) and fnmatchcase(name[n], part)}
    return bool(reached)
