"""Making a place for each of the library's names below the folder of `sppda get`.

A name gets no place if the file system refuses it or takes it for another, or if something of the
user's own is in its way. Then neither does anything below it.
"""

import asyncio
import contextlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from sppda.errors import SppdaError
from sppda_client.get.name_probe import Findings, probe, remove_abandoned_probes, stored_spelling
from sppda_client.get.target import REFUSED_NAME, Target, cannot_write, is_idle_partial, shown_path


class Mirror:
    def __init__(self, root: Path, tell: Callable[[str], None]) -> None:
        """`tell` is given a sentence for each thing that is removed."""
        self._root, self._tell = root, tell
        self._new_files: set[Path] = set()
        self._new_folders: list[Path] = []

    async def prepare(self, paths: Iterable[Path]) -> tuple[set[Path], list[str]]:
        """The files that may now be written, and why the others may not."""
        children: dict[Path, dict[str, bool]] = {}
        problems: list[str] = []
        ready: set[Path] = set()
        for file in paths:
            path, is_folder = file, False
            while path != self._root:
                siblings = children.setdefault(folder := path.parent, {})
                if siblings.setdefault(path.name, is_folder) != is_folder:
                    raise SppdaError(f"The library changed at {shown_path(path)}; run again.")
                path, is_folder = folder, True
        folders = [self._root] if children else []
        while folders:
            wanted = children[folder := folders.pop()]
            refused = await asyncio.to_thread(self._prepare_folder, folder, wanted)
            problems += refused.values()
            for name in wanted.keys() - refused.keys():
                (folders.append if wanted[name] else ready.add)(folder / name)
        return ready, sorted(set(problems))

    async def check_again(self, path: Path) -> None:
        """Raises SppdaError if another process has since taken the place under another name."""
        if path in self._new_files and os.path.lexists(path):
            found = await asyncio.to_thread(self._prepare_folder, path.parent, {path.name: False})
            if found:
                raise SppdaError(found[path.name])

    def remove_unused_folders(self) -> None:
        for folder in reversed(self._new_folders):
            with contextlib.suppress(OSError):
                folder.rmdir()

    def _prepare_folder(self, folder: Path, wanted: Mapping[str, bool]) -> dict[str, str]:
        """`wanted` says of each name whether it is a folder's. Returns the problems by name."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            return dict.fromkeys(wanted, cannot_write(folder, error.strerror))
        # Noted first, so that whatever appears during the check of the names is noticed later.
        absent = {name for name in wanted if not os.path.lexists(folder / name)}
        reasons = _unusable_names(folder, wanted, absent)
        for name in sorted(wanted.keys() - reasons.keys()):
            path, is_folder = folder / name, wanted[name]
            try:
                if name not in absent and os.path.isdir(path) != is_folder:
                    self._clear(path, "folder" if is_folder else "file")
                    absent.add(name)
                if name in absent and is_folder:
                    self._make_folder(path)
                elif name in absent:
                    self._new_files.add(path)
            except OSError as error:
                reasons[name] = error.strerror or str(error)
        return {name: cannot_write(folder / name, reason) for name, reason in reasons.items()}

    def _make_folder(self, path: Path) -> None:
        try:
            path.mkdir()
            self._new_folders.append(path)
        except FileExistsError:  # another process came first
            if reasons := _unusable_names(path.parent, [path.name], set()):
                raise OSError(0, reasons[path.name]) from None

    def _clear(self, path: Path, kind: str) -> None:
        """Remove all that is at `path` if an earlier get wrote it, and else nothing."""

        def refuse(entry: Path) -> OSError:
            return OSError(
                0,
                f"the library has a {kind} there, and {shown_path(entry)} is not known to be an "
                "unchanged download; move it away and run again",
            )

        found = list(_walk(path))
        parents = {entry.parent for entry, _ in found}
        for entry, status in found:
            if stat.S_ISDIR(status.st_mode):
                if entry != path and entry not in parents:  # a get leaves no empty folder
                    raise refuse(entry)
            elif not stat.S_ISREG(status.st_mode) or not (
                is_idle_partial(entry) or Target(entry).is_unchanged_download()
            ):
                raise refuse(entry)
        for entry, status in found:
            if stat.S_ISDIR(status.st_mode):
                entry.rmdir()
            elif _version(entry.lstat()) == _version(status):
                entry.unlink()
            else:
                raise refuse(entry)
        self._tell(f"Removed the earlier download {shown_path(path)}, which is now a {kind}.")


def _unusable_names(folder: Path, wanted: Iterable[str], absent: set[str]) -> dict[str, str]:
    """Each with the reason. Of names that clash, the one that is there wins, or else the first."""
    names = set(wanted)
    try:
        listed = set(os.listdir(folder))
    except OSError:  # a drop box can be written but not read
        listed = names - absent
    remove_abandoned_probes(folder, listed)
    if not (unlisted := sorted(names - listed)):
        return {}
    aliases = set(unlisted) - absent  # these lead to an entry that is spelled otherwise
    try:
        refused, clashes = probe(folder, [*sorted(listed if aliases else ()), *unlisted])
    except OSError:  # a full or read-only disk, which the downloads will report
        refused, clashes = Findings(set(), {})
    reasons: dict[str, str] = {}
    owners = {name: name for name in names & listed}
    for name in unlisted:
        other = clashes.get(name)
        if name in refused:
            reasons[name] = REFUSED_NAME
        elif other and other in listed and other not in owners and _is_own(folder, name, other):
            owners[other] = name
        elif name in clashes or name in aliases:
            rival = shown_path(folder / owners.get(other, other)) if other else "another name there"
            reasons[name] = (
                f"its file system does not tell it apart from {rival}; "
                "rename one of them, or use another disk"
            )
    return reasons


def _is_own(folder: Path, name: str, entry: str) -> bool:
    """Whether `entry` is only the file system's spelling of `name`, and no download in itself."""
    try:
        is_respelled = stored_spelling(folder, name) == entry
    except OSError:
        return False
    return is_respelled and not Target(folder / entry).is_unchanged_download()


def _walk(path: Path) -> Iterator[tuple[Path, os.stat_result]]:
    """A folder comes after its entries. Links are not followed."""
    if stat.S_ISDIR((status := path.lstat()).st_mode):
        for name in sorted(os.listdir(path)):
            yield from _walk(path / name)
    yield path, status


def _version(status: os.stat_result) -> tuple[int, int]:
    """Removing one hard link changes the others' ctime, so that cannot be used."""
    return status.st_size, status.st_mtime_ns
