"""Folders whose file sizes are heavy-tailed, and their delivery to all users at once."""

import asyncio
import filecmp
import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sppda import SppdaError
from sppda.daemon.tasks import task_group
from sppda.wire.dial import new_session
from sppda_client.get.concurrency import AT_ONCE, weight_of
from sppda_lab.testbed.samples import write_random
from sppda_lab.workloads.deliveries import Source, Traffic, counted
from sppda_lab.workloads.reading import get, lacking
from sppda_lab.workloads.traces import Request

_SIGMA = 1.4
"""Of the sizes' logarithms, as on a web server. One file in twenty is ten times the median."""


@dataclass(frozen=True)
class Folder:
    library: Path
    name: str
    sizes: dict[str, int]
    """By each file's name from the top of the library."""


def write_folder(
    library: Path, name: str, *, size: int, median: int = 100_000, seed: int
) -> Folder:
    """Files of log-normal sizes. The last is cut short, so that they add up to `size`."""
    random, sizes = np.random.default_rng(seed), dict[str, int]()
    (library / name).mkdir(parents=True, exist_ok=True)
    while size:
        file = f"{name}/{random.bytes(6).hex()}.bin"
        sizes[file] = min(size, math.ceil(random.lognormal(math.log(median), _SIGMA)))
        write_random(library / file, sizes[file], int(random.integers(1 << 62)))
        size -= sizes[file]
    return Folder(library, name, dict(sorted(sizes.items())))


def fetch_folders(source: Source, folders: Sequence[Folder]) -> Traffic:
    """User k fetches the k-th folder, and every byte is compared."""
    now = time.monotonic()
    traffic = (_from_nginx if source.kind == "nginx" else _with_get)(source, folders)
    for user, folder in enumerate(folders, 1):
        traffic.requests += [(user, Request(now, *file)) for file in folder.sizes.items()]
    return traffic


def _with_get(source: Source, folders: Sequence[Folder]) -> Traffic:
    network = source.network
    wanted = dict(zip(network.users, folders, strict=False))
    with tempfile.TemporaryDirectory(dir=network.folder) as out:
        commands = {
            user: ["get", folder.name, "--client", network.site.url(user), "-o", f"{out}/{user}/"]
            for user, folder in wanted.items()
        }
        with counted(source) as traffic:
            network.run(commands)
        for user, folder in wanted.items():
            _, *bad = filecmp.cmpfiles(Path(out, user), folder.library, folder.sizes, shallow=False)
            if names := [name for some in bad for name in some]:
                raise SppdaError(f"The bytes of {names[0]} differ from the library's, at {user}.")
    return traffic


def _from_nginx(source: Source, folders: Sequence[Folder]) -> Traffic:
    """The client is given the listing, and writes nothing to disk."""

    async def together() -> None:
        async with task_group() as group:
            for folder, url, cached in zip(folders, source.files_urls, source.cached, strict=False):
                group.create_task(_fetch_lacking(source, folder, url, cached))

    with counted(source) as traffic, source.network.site.hosts.inside("user-1"):
        asyncio.run(together())
    return traffic


async def _fetch_lacking(source: Source, folder: Folder, url: str, cached: float) -> None:
    """As many files at once as `sppda get` takes, on connections that are kept alive."""
    load, finished = 0, asyncio.Event()

    async def fetch(name: str, size: int, weight: int) -> None:
        nonlocal load
        if size:
            async with get(http, url, folder.library, name, 0, size) as body:
                await body.compare(size)
        load -= weight
        finished.set()

    async with new_session(source.network.site.access) as http, task_group() as group:
        for name, size in folder.sizes.items():
            while load + weight_of(size) > AT_ONCE:
                finished.clear()
                await finished.wait()
            load += weight_of(size)
            group.create_task(fetch(name, lacking(size, cached), weight_of(size)))
