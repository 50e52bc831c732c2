"""200 readers through one user daemon. Needs root.

    python -m benchmarks.readers [--seconds 600] [--memory SIZE] [CASE...]

Most readers fetch distinct large files again and again, and the others fetch small files with
short pauses. Every byte is compared. The case `mixed` is run if none is named.
"""

import argparse
import asyncio
import contextlib
import os
import random
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import aiohttp
import numpy as np

from benchmarks.peers import peak_megabytes
from benchmarks.scoring import Score
from sppda.wire.auth import Access
from sppda_client.core.budget import DEFAULT_MEMORY
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.scheme import Flags, choose
from sppda_lab.config.units import parse_size
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.samples import write_random
from sppda_lab.testbed.workspace import scratch

_LARGE_READERS, _SMALL_READERS = 180, 20
_LARGE_BYTES, _SMALL_FILES = 8 << 20, 400
_LEAST_SMALL_BYTES, _MOST_SMALL_BYTES = 2_000, 600_000
_PAUSE_SECONDS = 2.0
"""A small reader's mean pause. Together they ask for about 8 Mbit/s."""
_PLAYER_RATE = 250e3


class Case(NamedTuple):
    caches: str
    """`cold` and `hot` are sized in bytes, and hold nothing or all. `shares` are coded."""
    bits: float | None
    rates: tuple[float | None, ...]
    """Bytes a second, for the large readers in turn. None is unlimited, and 0 stalls."""


CASES = {
    "mixed": Case("cold", 50e6, (_PLAYER_RATE, None, _PLAYER_RATE, 0)),
    "thin": Case("cold", 20e6, (None,)),
    "coded": Case("shares", 20e6, (None,)),
    "players": Case("shares", None, (_PLAYER_RATE,)),
    "stalled": Case("shares", None, (0, 0, 0, _PLAYER_RATE)),
    "fast-cold": Case("cold", None, (None,)),
    "fast-coded": Case("shares", None, (None,)),
    "fast-hot": Case("hot", None, (None,)),
}


@dataclass
class Readers:
    url: str
    library: Path
    small_waits: list[float] = field(default_factory=list)
    large_bytes: list[int] = field(default_factory=lambda: [0] * _LARGE_READERS)
    failures: list[str] = field(default_factory=list)
    megabytes: list[float] = field(default_factory=list)

    async def run(self, case: Case, seconds: float, pid: int) -> None:
        connector, forever = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout()
        async with aiohttp.ClientSession(connector=connector, timeout=forever) as http:
            rates = case.rates * _LARGE_READERS
            jobs = [self._large(http, n, rates[n]) for n in range(_LARGE_READERS)]
            jobs += [self._small(http, n) for n in range(_SMALL_READERS)]
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds), asyncio.TaskGroup() as group:
                    for job in (*jobs, self._watch(pid)):
                        group.create_task(job)

    async def _large(self, http: aiohttp.ClientSession, number: int, rate: float | None) -> None:
        """One that stalls takes a piece and hangs up after 500 s, before the daemon would."""
        path = self.library / f"large-{number}"
        while True:
            with self._noting_failure(), path.open("rb") as file:
                async with http.get(f"{self.url}/{path.name}", raise_for_status=True) as response:
                    while piece := await response.content.read(64 << 10 if rate else 1 << 20):
                        if piece != file.read(len(piece)):
                            raise SystemExit("A download's bytes differ.")
                        self.large_bytes[number] += len(piece)
                        if rate is not None:
                            await asyncio.sleep(len(piece) / rate if rate else 500)
                        if rate == 0:
                            break
                continue
            await asyncio.sleep(1)

    async def _small(self, http: aiohttp.ClientSession, seed: int) -> None:
        """`no-store` keeps a file from coming out of the daemon's recent stripes."""
        dice, headers = random.Random(seed), {"Cache-Control": "no-store"}
        while True:
            await asyncio.sleep(dice.uniform(0, 2 * _PAUSE_SECONDS))
            name, began = f"small-{dice.randrange(_SMALL_FILES)}", time.monotonic()
            url, first = f"{self.url}/{name}", b""
            with self._noting_failure():
                try:
                    async with http.get(url, headers=headers, raise_for_status=True) as response:
                        first = await response.content.read(1)
                        self.small_waits.append(time.monotonic() - began)
                        data = first + await response.content.read()
                finally:
                    if not first:  # a wait that the end cuts short counts as far as it went
                        self.small_waits.append(time.monotonic() - began)
                if data != (self.library / name).read_bytes():
                    raise SystemExit("A download's bytes differ.")

    async def _watch(self, pid: int) -> None:
        while True:
            status = Path(f"/proc/{pid}/status").read_text()
            self.megabytes.append(int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) * 1024 / 1e6)
            await asyncio.sleep(0.5)

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except aiohttp.ClientError as error:
            self.failures.append(str(error))


def _deployment(caches: str, library: Path) -> Deployment:
    if caches == "shares":
        flags = Flags(None, "2", "1/4", "1/4")
    elif caches == "cold":
        flags = Flags(None, "1", None, None, "0", "1MB")
    else:
        weights = library.with_name("weights.csv")
        weights.write_text("".join(f"{file.name},1\n" for file in library.iterdir()))
        flags = Flags(None, "1", None, None, "0", "4GB", weights)
    return replace(choose(flags), library=library)


def _stock(library: Path) -> None:
    library.mkdir()
    for n in range(_LARGE_READERS):
        write_random(library / f"large-{n}", _LARGE_BYTES, n)
    for n, size in enumerate(np.geomspace(_LEAST_SMALL_BYTES, _MOST_SMALL_BYTES, _SMALL_FILES)):
        write_random(library / f"small-{n}", int(size), _LARGE_READERS + n)


def measure(score: Score, name: str, library: Path, seconds: float, memory: int) -> None:
    case = CASES[name]
    network = LabNetwork(_deployment(case.caches, library), Access(), sealed=True)
    network.flags["user-1"] += ["--memory", str(memory)] * (memory != DEFAULT_MEMORY)
    with network:
        os.sync()  # writing back the caches would compete for the processor
        network.shape(case.bits)
        before = network.sent_bytes()
        readers = Readers(f"{network.site.url('user-1')}/files", library)
        with network.site.hosts.inside("user-1"):
            asyncio.run(readers.run(case, seconds, network.pids["user-1"]))
        peak = peak_megabytes(network, "user-1")
        crossed = network.sent_bytes() - before
    waits, sizes, served = readers.small_waits, readers.megabytes, readers.large_bytes
    detail = f"median {np.median(waits):.2f} s, most {max(waits):.2f} s, of {len(waits)}"
    worst = float(np.percentile(waits, 99))
    score.at_most(f"{name}: a small file's first byte, 99th percentile", worst, 1, detail)
    score.at_most(f"{name}: refused or broken", len(readers.failures), 0, *readers.failures[:1])
    score.at_most(f"{name}: peak memory, MB", peak, round(memory / 1e6), f"{sizes[0]:.0f} MB idle")
    third = len(sizes) // 3
    growth = max(sizes[-third:]) / max(sizes[third:-third])
    score.at_most(f"{name}: memory, last third / second third", growth, 1.1)
    detail = f"{8 * sum(served) / seconds / 1e6:.0f} Mbit/s; link {8 * crossed / seconds / 1e6:.0f}"
    score.show(f"{name}: large readers that got bytes", sum(map(bool, served)), detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=" ".join(CASES))
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--memory", type=parse_size, default=DEFAULT_MEMORY)
    given, score = parser.parse_args(), Score()
    if not set(given.cases) <= set(CASES):
        sys.exit(f"The cases are: {' '.join(CASES)}")
    with scratch() as folder:
        _stock(library := folder / "library")
        for name in given.cases or ["mixed"]:
            measure(score, name, library, given.seconds, given.memory)
    sys.exit(score.missed)


if __name__ == "__main__":
    main()
