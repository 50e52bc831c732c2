"""One delivery on a running network: users ask together, and every byte is compared."""

import asyncio
import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from sppda.errors import InputError, SppdaError
from sppda.wire.dial import new_session
from sppda.wire.names import composed, shown
from sppda_client.get.fetcher import Fetcher
from sppda_lab.config.deployment import Deployment
from sppda_lab.testbed.probe import array_of
from sppda_lab.testbed.site import Site
from sppda_server.library.names import is_temporary

Demand = tuple[int, bytes]
OnProgress = Callable[[Demand, int], None]


@dataclass(frozen=True)
class Delivered:
    user: int
    name: bytes
    size: int
    problem: str
    """Empty if the user's bytes equal the library's."""


@dataclass(frozen=True)
class Trial:
    files: list[Delivered]
    seconds: float
    payload_bytes: int
    link_bytes: int
    repair_bytes: int
    uncoded_bytes: int
    placement_bytes: int
    kernel_bytes: int | None
    helper_bytes: int
    relay_bytes: int
    links: dict[str, int]
    paths: list[str]
    array: dict[str, Any]
    """Its `parameters`, as the server has them."""
    tiers: dict[str, Any] | None = None
    cold_bytes: int = 0

    @property
    def ok(self) -> bool:
        return not any(file.problem for file in self.files)

    @property
    def file_bytes(self) -> int:
        """The unit of a rate: the most that one user asked for."""
        asked: Counter[int] = Counter()
        for file in self.files:
            asked[file.user] += file.size
        return max(asked.values(), default=0)


class _Comparison:
    """A sink that compares what it is given with a file."""

    def __init__(self, original: BinaryIO) -> None:
        self._original = original

    def write(self, data: bytes, /) -> None:
        if self._original.read(len(data)) != data:
            raise SppdaError("Its bytes differ from the library's.")

    def flush(self) -> None:
        if self._original.read(1):
            raise SppdaError("It is shorter than the library's file.")


def choose_demands(deployment: Deployment, sizes: dict[bytes, int]) -> list[Demand]:
    """Without demands, user k asks for the k-th file, hidden and temporary ones last."""
    names = sorted(sizes, key=lambda name: (is_temporary(name), b"/." in b"/" + name, name))
    if not deployment.demands:
        return [(k + 1, names[k % len(names)]) for k in range(deployment.array.users)]
    demands = []
    for user, name in deployment.parse_demands(deployment.demands):
        matches = [name] if name in sizes else [n for n in names if composed(n) == composed(name)]
        if inside := [n for n in names if n.startswith(name.rstrip(b"/") + b"/")]:
            raise InputError(f"{shown(name)} is a folder; name a file, such as {shown(inside[0])}.")
        if len(matches) != 1:
            problem = "has several spellings in" if matches else "is not in"
            raise InputError(f"{shown(name)} {problem} the library; try {shown(names[0])!r}.")
        demands.append((user, matches[0]))
    return demands


def run_trial(
    site: Site,
    demands: Sequence[Demand],
    out: Path | None = None,
    on_progress: OnProgress = lambda demand, done: None,
) -> Trial:
    """With `out`, the files are kept as out/user-<k>/<NAME>.

    Bytes are checked against the server's digest, and also against the library if it is here.
    """
    before, served = site.status(), _served(site)
    kernel = site.hosts.sent_bytes()
    started = time.perf_counter()
    with site.hosts.inside("user-1"):
        files = asyncio.run(_deliver(site, demands, out, on_progress))
    seconds = time.perf_counter() - started
    if kernel is not None:
        kernel = (site.hosts.sent_bytes() or 0) - kernel
    site.check_alive()
    after = site.status()
    helper_bytes, relay_bytes = (
        now - then for now, then in zip(_served(site), served, strict=True)
    )
    return Trial(
        files,
        seconds,
        payload_bytes=after["payload_bytes"] - before["payload_bytes"],
        link_bytes=after["link_bytes"] - before["link_bytes"],
        repair_bytes=after["repair_bytes"] - before["repair_bytes"],
        uncoded_bytes=after["uncoded_bytes"] - before["uncoded_bytes"],
        placement_bytes=after["placement_bytes"],
        kernel_bytes=kernel,
        helper_bytes=helper_bytes,
        relay_bytes=relay_bytes,
        links=dict(Counter(after["links"]) - Counter(before["links"])),
        paths=[user["path"] for user in after["users"]],
        array=array_of(after),
        tiers=after["tiers"] if site.deployment.sizing else None,
        cold_bytes=after.get("cold_bytes", 0) - before.get("cold_bytes", 0),
    )


def _served(site: Site) -> tuple[int, int]:
    def total(nodes: Sequence[str], role: str) -> int:
        return sum(int(site.metrics(node)[f"sppda_{role}_served_bytes_total"]) for node in nodes)

    return total(site.deployment.helpers, "helper"), total(site.deployment.relays, "relay")


async def _deliver(
    site: Site, demands: Sequence[Demand], out: Path | None, on_progress: OnProgress
) -> list[Delivered]:
    library = site.deployment.library
    slots: dict[int, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(8))

    async def fetch(user: int, name: bytes, progress: Callable[[int], None]) -> None:
        fetcher, path = Fetcher(http, site.url(f"user-{user}"), afresh=True), os.fsdecode(name)
        if library is None:
            with open(os.devnull, "wb") as nowhere:
                return await fetcher.copy(name, nowhere, progress)
        with (library / path).open("rb") as original:
            if out is None:
                return await fetcher.copy(name, _Comparison(original), progress)
            await fetcher.save(name, out / f"user-{user}" / path, progress)
            await asyncio.to_thread(_compare, out / f"user-{user}" / path, _Comparison(original))
        return None

    async def deliver(user: int, name: bytes) -> Delivered:
        size = 0

        def progress(done: int) -> None:
            nonlocal size
            size = done
            on_progress((user, name), done)

        try:
            async with slots[user]:
                await fetch(user, name, progress)
        except (SppdaError, OSError) as error:
            return Delivered(user, name, size, str(error))
        return Delivered(user, name, size, "")

    async with new_session(site.access) as http:
        return await asyncio.gather(*(deliver(user, name) for user, name in demands))


def _compare(path: Path, sink: _Comparison) -> None:
    with path.open("rb") as file:
        while data := file.read(1 << 20):
            sink.write(data)
    sink.flush()
