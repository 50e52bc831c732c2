"""From the names on a command line to files on disk."""

import asyncio
import os
import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from sppda import InputError, SppdaError
from sppda.atomic import is_special
from sppda.daemon.tasks import task_group
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda.wire.globs import tidy
from sppda.wire.names import shown
from sppda_client.get.concurrency import AT_ONCE, weight_of
from sppda_client.get.fetcher import Fetcher, OnProgress
from sppda_client.get.mirror import Mirror
from sppda_client.get.selection import Item
from sppda_lab.terminal.display import progress_bars
from sppda_lab.terminal.notes import note

_MOST_FAILURES = 10
_STANDARD_OUTPUT = Path("-")

T = TypeVar("T")


class Saved(NamedTuple):
    item: Item
    path: Path
    kept: bool


async def list_files(url: str, access: Access, patterns: Sequence[bytes]) -> list[Item]:
    async with new_session(access) as http:
        fetcher = Fetcher(http, url)
        found = await _for_each(patterns, partial(_matches, fetcher))
        return sorted({item for items in found for item in items})


async def get_files(
    url: str, access: Access, patterns: Sequence[bytes], output: str | None
) -> tuple[list[Saved], list[str]]:
    """What was saved where, and what failed. Nothing is written unless every name is known."""
    async with new_session(access) as http:
        fetcher = Fetcher(http, url)
        found = await _for_each(patterns, partial(_find, fetcher))
        items = dict.fromkeys(item for items, _ in found for item in items)
        if path := _one_path(output, one_file=len(found) == 1 and found[0][1]):
            return await _save_all(partial(_save, fetcher), [(item, path) for item in items])
        return await _save_below(Path(output or "."), fetcher, list(items))


async def _for_each(patterns: Sequence[bytes], ask: Callable[[bytes], Awaitable[T]]) -> list[T]:
    """Many at once, since each may take a long round trip. The first one's failure is raised."""
    results: list[T] = []
    for start in range(0, len(patterns), AT_ONCE):
        asking = (ask(tidy(pattern)) for pattern in patterns[start : start + AT_ONCE])
        for result in await asyncio.gather(*asking, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results


async def _find(fetcher: Fetcher, pattern: bytes) -> tuple[list[Item], bool]:
    """What a name means, and whether it is one file's."""
    file = await fetcher.find_file(pattern)
    return [file] if file else await _matches(fetcher, pattern), file is not None


async def _matches(fetcher: Fetcher, pattern: bytes) -> list[Item]:
    items = await fetcher.find_all(pattern)
    if pattern and not items:
        raise SppdaError(f"Nothing in the library matches {shown(pattern)}.")
    return items


def _one_path(output: str | None, *, one_file: bool) -> Path | None:
    """One named file goes to `output` itself, unless that is a folder. Others keep their paths."""
    path = Path(output or ".")
    if one_file and output and (output == "-" or not (output.endswith("/") or path.is_dir())):
        if path.is_symlink() and not is_special(path):
            path = Path(os.path.realpath(path))  # write through the link, as cp does
        return _STANDARD_OUTPUT if output == "-" else path
    if output == "-" or (path.exists() and not path.is_dir()):
        raise InputError(f"Several files need a folder, and {output} is not one.")
    return None


async def _save_below(
    root: Path, fetcher: Fetcher, items: list[Item]
) -> tuple[list[Saved], list[str]]:
    """Names that have no place there do not count towards giving up on the others."""
    mirror, targets = Mirror(root, note), [(one, root / os.fsdecode(one.name)) for one in items]

    async def save(item: Item, path: Path, show: OnProgress) -> bool:
        await mirror.check_again(path)
        try:
            return await _save(fetcher, item, path, show)
        except SppdaError:
            await mirror.check_again(path)  # which can name what was in the way
            raise

    try:
        ready, refusals = await mirror.prepare(path for _, path in targets)
        saved, problems = await _save_all(save, [one for one in targets if one[1] in ready])
    finally:
        mirror.remove_unused_folders()
    return saved, refusals + problems


async def _save_all(
    save: Callable[[Item, Path, OnProgress], Awaitable[bool]], targets: list[tuple[Item, Path]]
) -> tuple[list[Saved], list[str]]:
    saved: list[Saved] = []
    problems: list[str] = []
    load, finished = 0, asyncio.Event()

    async def work(item: Item, path: Path, weight: int) -> None:
        nonlocal load
        counted = 0

        def show(done: int) -> None:
            nonlocal counted
            bars.advance(task, done - counted)
            counted = done

        try:
            saved.append(Saved(item, path, await save(item, path, show)))
        except SppdaError as error:
            problems.append(str(error))
        load -= weight
        finished.set()

    with progress_bars() as bars:
        label = shown(targets[0][0].name)[-40:] if len(targets) == 1 else f"{len(targets)} files"
        task = bars.add_task(label, total=sum(item.size for item, _ in targets))
        async with task_group() as group:
            for item, path in targets:
                weight = weight_of(item.size)
                while load + weight > AT_ONCE:
                    finished.clear()
                    await finished.wait()
                if len(problems) >= _MOST_FAILURES:
                    break
                load += weight
                group.create_task(work(item, path, weight))
    if untried := len(targets) - len(saved) - len(problems):
        problems.append(f"Gave up with {untried} files untried.")
    return sorted(saved), list(dict.fromkeys(problems))


async def _save(fetcher: Fetcher, item: Item, path: Path, show: OnProgress) -> bool:
    """Whether the file was there already."""
    if path is _STANDARD_OUTPUT:
        await fetcher.copy(item.name, sys.stdout.buffer, show)
    elif is_special(path):
        with path.open("wb") as device:
            await fetcher.copy(item.name, device, show)
    elif await fetcher.keep(item, path):
        show(item.size)
        return True
    else:
        await fetcher.save(item.name, path, show)
    return False
