"""Finding the files that may be served, in the whole library or under some names. Blocking."""

import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sppda.storage.state import MARKER
from sppda_server.library.folder import Library, is_left_out
from sppda_server.library.names import IGNORE_FILE, Rules

Found = tuple[bytes, os.stat_result]


class _Folder(NamedTuple):
    prefix: bytes
    """Its name with a last slash, or nothing for the library."""
    ancestors: tuple[bytes, ...]
    """The real paths of the folders that lead to it, and last its own."""
    rules: Rules


class Walk:
    """One pass. What is left out on purpose is neither found nor skipped."""

    def __init__(
        self, library: Library, on_folder: Callable[[bytes, bytes], None] = lambda *_: None
    ) -> None:
        """`on_folder` gets the name and the path of each folder, before that is listed."""
        self.skipped: dict[bytes, str] = {}
        """The names that were passed over, with the reason for each."""
        self.links: dict[bytes, bytes | None] = {}
        """With the path of the folder that each leads to, if it does."""
        self._library, self._on_folder = library, on_folder
        self._parents: dict[bytes, _Folder | None] = {}

    def files(self, name: bytes = b"") -> Iterator[Found]:
        """The file of a safe name, or those below it. Raises OSError for the library's own."""
        found = self._top(name)
        folders = [found] if isinstance(found, _Folder) else []
        if isinstance(found, os.stat_result):
            yield name, found
        while folders:
            folder, children = self._list(folders.pop())
            for last in children:
                if isinstance(found := self._child(folder, last), _Folder):
                    folders.append(found)
                elif found:
                    yield folder.prefix + last, found

    def has_file(self, name: bytes) -> bool:
        return isinstance(self._top(name), os.stat_result)

    def _top(self, name: bytes) -> _Folder | os.stat_result | None:
        if not name:
            return _Folder(b"", (self._library.root,), self._library.rules)
        above, _, last = name.rpartition(b"/")
        if above not in self._parents:
            found, self._parents[above] = self._top(above), None
            if isinstance(found, _Folder) and not _is_state(found):
                try:
                    self._parents[above] = self._with_own_rules(found)
                except OSError as error:
                    self.skipped[above] = reason(error)
        return self._child(parent, last) if (parent := self._parents[above]) else None

    def _list(self, folder: _Folder) -> tuple[_Folder, list[bytes]]:
        if _is_state(folder):
            return folder, []
        self._on_folder(name := folder.prefix[:-1], folder.ancestors[-1])
        try:
            children = os.listdir(folder.ancestors[-1])
            return self._with_own_rules(folder), children
        except OSError as error:
            if not name:
                raise
            if not isinstance(error, FileNotFoundError):
                self.skipped[name] = reason(error)
            return folder, []

    def _with_own_rules(self, folder: _Folder) -> _Folder:
        patterns = self._library.ignore_files.of(folder.ancestors[-1])
        if patterns is not None and patterns.invalid:
            problem = f"line {patterns.invalid[0][0]} is not a pattern, and leaves nothing out"
            self.skipped[folder.prefix + IGNORE_FILE.encode()] = problem
        return folder._replace(rules=folder.rules.within(folder.prefix, patterns))

    def _child(self, folder: _Folder, last: bytes) -> _Folder | os.stat_result | None:
        prefix, ancestors, rules = folder
        name, path, is_link = prefix + last, ancestors[-1].rstrip(b"/") + b"/" + last, False
        try:
            is_link = stat.S_ISLNK((status := os.lstat(path)).st_mode)
            is_folder = os.path.isdir(path) if is_link else stat.S_ISDIR(status.st_mode)
            if is_left_out(rules, ancestors[-1], name, is_folder):
                return None
            if is_link:
                self.links[name] = None
                status = os.stat(path := self._library.inside(path))
        except OSError as error:
            has_gone = isinstance(error, FileNotFoundError) and not is_link
            if is_link or not (has_gone or is_left_out(rules, ancestors[-1], name, False)):
                self.skipped[name] = reason(error)
            return None
        if stat.S_ISREG(status.st_mode):
            return status
        if stat.S_ISDIR(status.st_mode) and path not in ancestors:
            self.links |= {name: path} if is_link else {}
            return _Folder(name + b"/", (*ancestors, path), rules)
        self.skipped[name] = "it is not a regular file, or is a link in a circle"
        return None


def file_sizes(library: Library) -> dict[bytes, int]:
    return {name: status.st_size for name, status in Walk(library).files()}


def reason(error: OSError) -> str:
    return error.strerror or "unreadable"


def _is_state(folder: _Folder) -> bool:
    """Serving a daemon's state would place caches of caches without end."""
    return os.path.lexists(os.path.join(folder.ancestors[-1], MARKER.encode()))
