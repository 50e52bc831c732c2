"""What listings, changes and backups cost as a library grows.

Run `python -m benchmarks.large_libraries [CASE...]`. It needs Linux, and `listings` needs root.
Give `--release` first to measure the latest release in the same way.
"""

import contextlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from benchmarks.releases import CURRENT, latest
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_server.library.versions import Digester, OpenFile

RELEASE = CURRENT
_FILES_A_FOLDER, _ADDED, _WINDOW_SECONDS = 100, 5, 4
_READING_SECONDS = 60


@contextlib.contextmanager
def _serving(library: Path, *, sealed: bool = False) -> Iterator[LabNetwork]:
    """The daemons are programs of their own, so that no memory of this one counts as theirs."""
    deployment = Deployment(example(), library, Transport.RELAY)
    with LabNetwork(deployment, sealed=sealed, start=False) as network:
        network.programs = dict.fromkeys(network.nodes, RELEASE.sppda)
        network.start()
        network.wait_ready(1800)
        yield network


@contextlib.contextmanager
def _small_files(count: int) -> Iterator[Path]:
    chance = random.Random(count)
    with tempfile.TemporaryDirectory() as folder:
        for n in range(count):
            unit = n // _FILES_A_FOLDER
            path = Path(folder, f"course-{unit % 20}/unit-{unit}/page-{n:06}.html")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(chance.randbytes(chance.randrange(50, 500)).hex())
        Path(folder, "syllabus.pdf").write_bytes(b"%PDF")
        yield Path(folder)


def _get(network: LabNetwork, path: str, user: int = 1) -> bytes:
    with urllib.request.urlopen(f"{network.url(user)}/files/{path}") as response:
        return bytes(response.read())


def _megabytes(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def listings(score: Score) -> None:
    """Link bytes are the kernel's count. The memory is that of the same runs."""
    for count in (5_000, 100_000):
        with _small_files(count) as library, _serving(library, sealed=True) as network:
            before = network.sent_bytes()
            assert b"syllabus.pdf" in _get(network, "")
            size = (network.sent_bytes() - before) / 1e3
            score.at_most(f"{count:,} files: kB for the top page", size, 20)
            url, before = network.site.url("user-1"), network.sent_bytes()
            network.run({"user-1": ["ls", "*.pdf", "--client", url]})
            size = (network.sent_bytes() - before) / 1e3
            score.at_most(f"{count:,} files: kB for a glob that matches one", size, 20)
            for what in ("?json", "?json again"):
                before, started = network.sent_bytes(), time.monotonic()
                assert _get(network, "?json").count(b'"name"') == count + 1
                size, detail = network.sent_bytes() - before, f"{time.monotonic() - started:.1f} s"
                score.show(f"{count:,} files: kB for {what}", size / 1e3, detail)
            if count == 100_000:
                server, user = network.pids["server"], network.pids["user-1"]
                detail = f"peak {_megabytes(server, 'VmHWM'):.0f}"
                score.at_most("100,000 files: server MB", _megabytes(server, "VmRSS"), 200, detail)
                score.at_most("100,000 files: user's peak MB", _megabytes(user, "VmHWM"), 100)


def changes(score: Score) -> None:
    """All of the server's time counts, from the writing until the file is placed and read.

    Each window lasts equally long at least, so both sizes pay for the same idle seconds.
    """
    spent = []
    for count in (10_000, 100_000):
        with _small_files(count) as library, _serving(library) as network:
            server, seconds = psutil.Process(network.pids["server"]), []
            for n in range(_ADDED):
                before, started = sum(server.cpu_times()[:2]), time.monotonic()
                name, data = f"course-1/unit-1/new-{n}", os.urandom(300)
                (library / name).write_bytes(data)
                assert _get(network, name) == data
                network.wait_ready(600)
                time.sleep(max(0, started + _WINDOW_SECONDS - time.monotonic()))
                seconds.append(sum(server.cpu_times()[:2]) - before)
            spent.append(statistics.mean(seconds))
    detail = f"{spent[1]:.3f} s against {spent[0]:.3f} s"
    score.at_most("Adding a file: processor, 100,000 over 10,000", spent[1] / spent[0], 1.5, detail)


def backups(score: Score) -> None:
    """The library's large files are sparse, so they take long to read and little room."""
    with tempfile.TemporaryDirectory() as folder:
        (library := Path(folder, "library")).mkdir()
        films = {f"film-{n}": os.urandom(24 << 20) for n in range(5)}
        for name, data in films.items():
            (library / name).write_bytes(data)
        for n in range(3):
            _write_sparse(library / f"archive-{n}", _READING_SECONDS / 3)
        started = time.monotonic()
        with _serving(library) as network:
            score.show("Seconds to read the library at the start", time.monotonic() - started)
            backup, place = f"{folder}/backup", str(library)
            for command in (["cp", "-al", place, backup], ["chmod", "-R", "o-r", place]):
                failed, asked, slowest = _disturbed(network, films, command)
                detail = f"of {asked}; slowest first byte {slowest:.1f} s"
                score.at_most(f"{command[0]} in mid-download: failed requests", failed, 0, detail)


def _write_sparse(path: Path, seconds: float) -> None:
    """As large as this machine reads in that time, in the way that the server does."""
    path.touch()
    os.truncate(path, size := 1 << 30)
    file, started = OpenFile.at(os.fsencode(path)), time.process_time()
    Digester(2 << 20).read(b"sample", file, file.signature())
    os.truncate(path, int(size * seconds / (time.process_time() - started)))


def _disturbed(
    network: LabNetwork, films: dict[str, bytes], command: list[str]
) -> tuple[int, int, float]:
    """Each user is midway through a film as the command runs, and then asks on for a minute."""

    def disturb() -> None:
        subprocess.run(command, check=True)

    midway = threading.Barrier(len(films), disturb)

    def read(user: int, name: str, data: bytes, pause: bool = False) -> tuple[bool, float]:
        headers = {"Cache-Control": "no-store", "Range": f"bytes=0-{len(data) - 1}"}
        request = urllib.request.Request(f"{network.url(user)}/files/{name}", headers=headers)
        started = time.monotonic()
        try:
            with urllib.request.urlopen(request) as response:
                head, waited = response.read(1000), time.monotonic() - started
                if pause:
                    midway.wait()
                return head + response.read() == data, waited
        except Exception:
            return False, 0

    def use(user: int) -> list[tuple[bool, float]]:
        film = f"film-{user - 1}"
        results = [read(user, film, films[film], pause=True)]
        until = time.monotonic() + _READING_SECONDS
        while time.monotonic() < until:
            results.append(read(user, f"archive-{user % 3}", bytes(1 << 20)))
            results.append(read(user, film, films[film][: 1 << 20]))
            time.sleep(1)
        return results

    with ThreadPoolExecutor(len(films)) as pool:
        results = [one for own in pool.map(use, range(1, len(films) + 1)) for one in own]
    return sum(not ok for ok, _ in results), len(results), max(waited for _, waited in results)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--release"]:
        RELEASE, sys.argv[1:] = latest(), sys.argv[2:]
    run(listings, changes, backups)
