"""What sized caches take on disk, and what a full partition costs the link. `full` needs root.

    python -m benchmarks.disks [tiny coded full]

Disk is what `du` counts under STATE/cache, folders included, on the file system of TMPDIR. Link
bytes are the kernel's count, while nobody reads.
"""

import contextlib
import errno
import http.client
import itertools
import os
import random
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from benchmarks.scoring import Score, run
from sppda import SPPDA
from sppda_lab.config.deployment import Deployment, ServerOptions, Transport
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch
from sppda_server.caching.sizing import Sizing, bare_array

MIB = 1 << 20
Shortage = Literal["bytes", "inodes", "read-only"]
_TRIO = SPPDA([[0, 0, 1], [0, 0, 2], [0, 1, 0], [1, 0, 0], [0, 2, 0], [2, 0, 0]], (2, 1), 2)
_SETTLING_SECONDS, _IDLE_SECONDS = 6, 20


class Usage(NamedTuple):
    file_bytes: int
    disk_bytes: int


def usage(folder: Path) -> Usage:
    """Two looks that agree, since a listing is not taken in one instant."""

    def look() -> Usage | None:
        with contextlib.suppress(FileNotFoundError):
            paths = [folder, *folder.rglob("*")] if folder.exists() else []
            found = [(path.is_file(), path.stat()) for path in paths]
            files = sum(stat.st_size for is_file, stat in found if is_file)
            return Usage(files, sum(512 * stat.st_blocks for _, stat in found))
        return None

    while not (first := look()) or first != look():
        pass
    return first


class Partition:
    """A small tmpfs, which another program fills and frees."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __enter__(self) -> "Partition":
        self.folder.mkdir(exist_ok=True)
        self._mount("size=64m,nr_inodes=200", "-t", "tmpfs", "tmpfs")
        return self

    def __exit__(self, *failure: object) -> None:
        subprocess.run(["umount", "--lazy", self.folder], check=True)

    def fill(self, shortage: Shortage, stripes_left: int = 0) -> None:
        """What is left holds so many entries of 1 MiB, and the node's other state."""
        if shortage == "read-only":
            return self._mount("remount,ro")
        disk = os.statvfs(self.folder)
        if shortage == "inodes":
            for n in range(disk.f_ffree - (stripes_left and stripes_left + 6)):
                (self.folder / f"filler-{n}").touch()
            return None
        left = stripes_left and stripes_left * MIB + (200 << 10)
        try:
            (self.folder / "filler").write_bytes(bytes(disk.f_bfree * disk.f_frsize - left))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        return None

    def free(self) -> None:
        self._mount("remount,rw")
        for filler in self.folder.glob("filler*"):
            filler.unlink()

    def _mount(self, options: str, *source: str) -> None:
        subprocess.run(["mount", "-o", options, *source, self.folder], check=True)


def _write(library: Path, sizes: Iterable[int]) -> list[str]:
    names = []
    for n, size in enumerate(sizes):
        names.append(f"f{n}")
        (library / names[-1]).write_bytes(n.to_bytes(4, "little")[:size] + os.urandom(size)[4:])
    return names


def _read(network: LabNetwork, library: Path, user: int, names: Iterable[str]) -> None:
    with contextlib.closing(http.client.HTTPConnection(urlsplit(network.url(user)).netloc)) as to:
        for name in names:
            to.request("GET", f"/files/{name}", headers={"Cache-Control": "no-store"})
            assert to.getresponse().read() == (library / name).read_bytes()


@contextlib.contextmanager
def _watching(score: Score, what: str, network: LabNetwork, sizing: Sizing) -> Iterator[None]:
    """Scores the fullest that any cache was seen, during the block or at its end."""
    helpers = sizing.helpers(network.site.deployment.array.profile)
    sizes = dict(zip(network.helpers, helpers, strict=True))
    sizes |= dict.fromkeys(network.users, sizing.private)
    files, disk, done = [0.0], [0.0], threading.Event()

    def look() -> None:
        for node, size in sizes.items():
            found = usage(network.state(node) / "cache")
            files.append(found.file_bytes / max(1, size))
            disk.append(found.disk_bytes / max(1, size))

    def watch() -> None:
        while not done.wait(0.05):
            look()

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    status = network.wait_ready()
    look()
    held = status["helpers"][0]["cache_bytes"] / helpers[0]
    kept = usage(network.state("helper-1")).disk_bytes
    beside = kept - usage(network.state("helper-1") / "cache").disk_bytes
    detail = f"payload {held:.2f} of the helper; {beside / 1e3:.0f} kB of other state"
    score.at_most(f"{what}: disk / size", max(disk), 1.15, detail)
    score.at_most("  files' sizes / size", max(files), 1)


def _mixes() -> dict[str, list[int]]:
    dice = random.Random(0)
    return {
        "300 bytes": [300] * 5000,
        "1 to 4 bytes": [1] * 256 + [4] * 4744,
        "4,097 bytes": [4097] * 1000,
        "heavy tails": [1 + int(dice.lognormvariate(7.5, 2)) % MIB for _ in range(1000)],
    }


def tiny(score: Score) -> None:
    """Caches are filled by given weights. Then, with none, two sets of favourites take turns."""
    for (mix, sizes), helper in itertools.product(_mixes().items(), (1_000_000, 70_000)):
        with scratch() as library:
            names = _write(library, sizes)
            weights = {name.encode(): 1 / rank for rank, name in enumerate(names, 1)}
            for how, given in (("placed", weights), ("churn", {})):
                sizing = Sizing(helper, helper // 2, given, 1)
                options = ServerOptions(window=0)
                deployment = Deployment(bare_array((1,)), library, sizing=sizing, server=options)
                what = f"{mix}, {helper // 1000:,} kB, {how}"
                with LabNetwork(deployment) as network, _watching(score, what, network, sizing):
                    totals = itertools.accumulate(size + 44 for size in sizes)
                    count = min(len(names) // 2, sum(total < 2 * helper for total in totals))
                    for favourites in () if given else (names[:count], names[-count:] * 3):
                        _read(network, library, 1, favourites)


def coded(score: Score) -> None:
    """Three users ask together for equally popular files, so the caches hold rows."""
    for mix, sizes in _mixes().items():
        with scratch() as library:
            weights = dict.fromkeys(map(str.encode, _write(library, sizes)), 1.0)
            size = max(100_000, sum(sizes) // 4)
            sizing = Sizing(size, size, weights, 3)
            with LabNetwork(Deployment(bare_array((2, 1)), library, sizing=sizing)) as network:
                stripes = network.status()["tiers"]["coded"]["stripes"]
                with _watching(score, f"{mix}, {stripes:,} coded", network, sizing):
                    pass


def _idle_bytes(network: LabNetwork) -> int:
    time.sleep(_SETTLING_SECONDS)
    before = network.sent_bytes()
    time.sleep(_IDLE_SECONDS)
    return network.sent_bytes() - before


def _seconds_until(condition: Callable[[], object]) -> float:
    started = time.monotonic()
    while not condition() and time.monotonic() < started + 60:
        time.sleep(0.05)
    return time.monotonic() - started


def _full(
    score: Score, by: str, transport: Transport, nodes: Sequence[str], shortage: Shortage
) -> None:
    """The same network is then measured healthy, once space is freed and the caches have filled."""
    with scratch() as library, contextlib.ExitStack() as stack:
        names = _write(library, [3 * MIB] * 12)
        weights = {name.encode(): 1 / rank for rank, name in enumerate(names, 1)}
        sizing = Sizing(12 * MIB, 12 * MIB, weights, 1) if by == "sizes" else None
        deployment = Deployment(_TRIO, library, transport, sizing=sizing)
        network = stack.enter_context(LabNetwork(deployment, sealed=True, start=False))
        partitions = [stack.enter_context(Partition(network.state(node))) for node in nodes]
        if shortage == "read-only":  # a node writes its state folder at its first start
            network.start(*nodes)
            _seconds_until(lambda: all(any(one.folder.glob("*.json")) for one in partitions))
        for partition in partitions:
            partition.fill(shortage, 4)
        network.start(*(node for node in network.nodes if node not in network.pids))
        network.site.wait_listening("server")

        def failing() -> int:
            return sum(one["path"] == "cache" for one in network.status()["degraded"])

        def is_filled() -> bool:
            status = network.status()
            held = [one["cache_bytes"] for one in (*status["helpers"], *status["users"])]
            return not failing() and status["ready"] and min(held) >= 12 * MIB

        assert _seconds_until(lambda: failing() == len(nodes)) < 60
        idle = _idle_bytes(network)
        _read(network, library, 1, names)
        for partition in partitions:
            partition.free()
        seconds = _seconds_until(is_filled)
        healthy = _idle_bytes(network)
    detail = f"{idle:,} against {healthy:,} bytes in {_IDLE_SECONDS} s"
    what = f"{by}, {transport}, {shortage}: idle link / healthy"
    score.at_most(what, idle / healthy, 2, detail)
    score.at_most("  full again after space is freed, s", seconds, 10)


def full(score: Score) -> None:
    """A helper and a user have room for four stripes, which is a third of what they should hold."""
    cases: list[tuple[str, Transport, Shortage]] = [
        ("shares", Transport.RELAY, "bytes"),
        ("shares", Transport.MULTICAST, "inodes"),
        ("shares", Transport.DIRECT, "read-only"),
        ("sizes", Transport.RELAY, "inodes"),
        ("sizes", Transport.MULTICAST, "bytes"),
        ("sizes", Transport.DIRECT, "bytes"),
    ]
    for by, transport, shortage in cases:
        _full(score, by, transport, ("helper-1", "user-1"), shortage)


if __name__ == "__main__":
    run(tiny, coded, full)
