"""What names alone decide: which are left out, temporary or hidden. No I/O.

Patterns follow the rules of gitignore.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import gitmatch

from sppda.errors import InputError
from sppda.wire.names import as_name, as_text, composed, shown

IGNORE_FILE = ".sppdaignore"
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


class Patterns:
    """The lines of one ignore file, or all of the server's `--exclude`."""

    def __init__(self, lines: Iterable[str]) -> None:
        self.invalid: list[tuple[int, str]] = []
        """Lines, with their numbers, that match nothing since they are no pattern."""
        self._patterns: list[gitmatch.Pattern[str]] = []
        for number, line in enumerate(lines, 1):
            typed = re.sub(r"^(!?)\./", r"\1/", _comparable(as_name(line)))
            try:
                if regex := gitmatch.pattern2regex(typed):
                    self._patterns.append(regex.compile())
            except (gitmatch.InvalidPatternError, re.error):
                self.invalid.append((number, line))
        # Most names match nothing. That is quicker to see where only their last part can match.
        paths, parts = [], []
        for one in self._patterns:
            text = one.pattern[one.negative :]
            if "/" in text.rstrip("/") or not (rooted := gitmatch.pattern2regex(f"/{text}")):
                paths.append(one.regex.pattern)
            else:
                parts.append(rooted.regex)
        self._any_path, self._any_part = re.compile("|".join(paths)), re.compile("|".join(parts))

    def __len__(self) -> int:
        return len(self._patterns)

    def verdict(self, name: bytes, is_folder: bool) -> bool | None:
        """Whether the last pattern that matches leaves this name out. Its folders are not tried."""
        text = _comparable(name)
        if self._any_part.fullmatch(text.rpartition("/")[2]) or self._any_path.fullmatch(text):
            for pattern in reversed(self._patterns):
                if pattern.match(text, is_folder):
                    return not pattern.negative
        return None


def parse_excludes(globs: Iterable[str]) -> Patterns:
    """A glob is no comment, whatever it starts with."""
    patterns = Patterns(re.sub("^#", r"\\#", glob) for glob in globs)
    if patterns.invalid:
        raise InputError(
            f"{patterns.invalid[0][1]!r} is not a pattern to exclude; close its bracket, "
            "and write folders with / as in a .gitignore file."
        )
    return patterns


class Rules(NamedTuple):
    """What holds in one folder. The server's patterns go first, then the nearest ignore file."""

    own: Patterns
    files: tuple[tuple[bytes, Patterns], ...] = ()
    """With the prefix of each one's folder."""

    def within(self, prefix: bytes, patterns: Patterns | None) -> "Rules":
        return Rules(self.own, ((prefix, patterns), *self.files)) if patterns else self

    def leave_out(self, name: bytes, is_folder: bool) -> bool:
        for prefix, patterns in ((b"", self.own), *self.files):
            if patterns and (out := patterns.verdict(name[len(prefix) :], is_folder)) is not None:
                return out
        return False


def _comparable(name: bytes) -> str:
    return as_text(composed(name))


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
