"""Asking a file system which names it refuses, and which it takes for the same. Blocking.

Its rules cannot be guessed, as they vary with its driver, its options and even the folder. Nor do
inode numbers tell, since FUSE gives each spelling its own. So the names are tried, as empty files
in a scratch folder inside the folder that they are meant for.
"""

import contextlib
import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from sppda.atomic import TEMPORARY_SUFFIX

NAME_ERRORS = {errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT}
"""How file systems refuse a new name in a folder that exists."""
_SCRATCH = re.compile(rf"\.names-([0-9]{{1,9}})-\w+{re.escape(TEMPORARY_SUFFIX)}")


class Findings(NamedTuple):
    refused: set[str]
    clashes: dict[str, str | None]
    """For each name that an earlier one has taken, that earlier one, if it could be found."""


def probe(folder: Path, names: Sequence[str]) -> Findings:
    refused, made, taken = set(), [], []
    with _scratch(folder) as scratch:
        for name in names:
            try:
                (scratch / name).touch(exist_ok=False)
                made.append(name)
            except FileExistsError:
                taken.append(name)
            except OSError as error:
                if error.errno in NAME_ERRORS:  # the download will report any other trouble
                    refused.add(name)
    return Findings(refused, _pair(folder, taken, made) if taken else {})


def stored_spelling(folder: Path, name: str) -> str:
    """How a file of this name would be listed. HFS+ decomposes accents, and FAT drops end dots."""
    with _scratch(folder) as scratch:
        (scratch / name).touch(exist_ok=False)
        return min(os.listdir(scratch), key=len, default=name)


def remove_abandoned_probes(folder: Path, entries: Iterable[str]) -> None:
    """Those of processes that were killed."""
    for entry in entries:
        if (found := _SCRATCH.fullmatch(entry)) and not psutil.pid_exists(int(found[1])):
            shutil.rmtree(folder / entry, ignore_errors=True)


def _pair(folder: Path, taken: list[str], made: list[str]) -> dict[str, str | None]:
    """Write a number under each taken name, and see which of the others reads it back."""
    with _scratch(folder) as scratch:
        for number, name in enumerate(taken):
            with contextlib.suppress(FileExistsError), (scratch / name).open("x") as file:
                file.write(str(number))
        owners = {}
        for name in made:
            with contextlib.suppress(FileNotFoundError):
                owners[(scratch / name).read_text()] = name
        return {name: owners.get((scratch / name).read_text()) for name in taken}


@contextlib.contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    path = tempfile.mkdtemp(TEMPORARY_SUFFIX, f".names-{os.getpid()}-", folder)
    try:
        yield Path(path)
    finally:
        shutil.rmtree(path, ignore_errors=True)
