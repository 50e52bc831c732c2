"""From the names on a command line to files on disk."""

import asyncio
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from sppda import InputError, SppdaError
from sppda.atomic import is_special
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda.wire.names import shown
from sppda_client.get.fetcher import Fetcher, OnProgress
from sppda_client.get.selection import Item, tidy
from sppda_lab.terminal.display import progress_bars

_AT_ONCE = 8
_MOST_FAILURES = 10
_STANDARD_OUTPUT = Path("-")


async def list_files(url: str, access: Access, patterns: Sequence[bytes]) -> list[Item]:
    async with new_session(access) as http:
        fetcher = Fetcher(http, url)
        return sorted({item for one in patterns for item in await _matches(fetcher, tidy(one))})


async def get_files(
    url: str, access: Access, patterns: Sequence[bytes], output: str | None
) -> tuple[list[tuple[Item, Path]], list[str]]:
    """What was saved where, and what failed. Nothing is written unless every name is known."""
    async with new_session(access) as http:
        fetcher = Fetcher(http, url)
        items: dict[Item, None] = {}
        for pattern in map(tidy, patterns):
            file = await fetcher.find_file(pattern)
            items |= dict.fromkeys([file] if file else await _matches(fetcher, pattern))
        targets = _targets(list(items), output, one_file=len(patterns) == 1 and file is not None)
        return await _save_all(fetcher, targets)


async def _matches(fetcher: Fetcher, pattern: bytes) -> list[Item]:
    items = await fetcher.find_all(pattern)
    if pattern and not items:
        raise SppdaError(f"Nothing in the library matches {shown(pattern)}.")
    return items


def _targets(items: list[Item], output: str | None, *, one_file: bool) -> list[tuple[Item, Path]]:
    """One named file goes to `output` itself, unless that is a folder. Others keep their paths."""
    path = Path(output or ".")
    if one_file and output and (output == "-" or not (output.endswith("/") or path.is_dir())):
        if path.is_symlink() and not is_special(path):
            path = Path(os.path.realpath(path))  # write through the link, as cp does
        return [(items[0], _STANDARD_OUTPUT if output == "-" else path)]
    if output == "-" or (path.exists() and not path.is_dir()):
        raise InputError(f"Several files need a folder, and {output} is not one.")
    return [(item, path / os.fsdecode(item.name)) for item in items]


async def _save_all(
    fetcher: Fetcher, targets: list[tuple[Item, Path]]
) -> tuple[list[tuple[Item, Path]], list[str]]:
    saved: list[tuple[Item, Path]] = []
    problems: list[str] = []
    queue = iter(targets)

    async def work() -> None:
        for item, path in queue:
            counted = 0

            def show(done: int) -> None:
                nonlocal counted
                bars.advance(task, done - counted)
                counted = done

            try:
                await _save(fetcher, item, path, show)
                saved.append((item, path))
            except SppdaError as error:
                problems.append(str(error))
            if len(problems) >= _MOST_FAILURES:
                return

    with progress_bars() as bars:
        label = shown(targets[0][0].name)[-40:] if len(targets) == 1 else f"{len(targets)} files"
        task = bars.add_task(label, total=sum(item.size for item, _ in targets))
        await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
    if untried := len(targets) - len(saved) - len(problems):
        problems.append(f"Gave up with {untried} files untried.")
    return sorted(saved), list(dict.fromkeys(problems))


async def _save(fetcher: Fetcher, item: Item, path: Path, show: OnProgress) -> None:
    if path is _STANDARD_OUTPUT:
        await fetcher.copy(item.name, sys.stdout.buffer, show)
    elif is_special(path):
        with path.open("wb") as device:
            await fetcher.copy(item.name, device, show)
    else:
        await fetcher.save(item.name, path, show)
