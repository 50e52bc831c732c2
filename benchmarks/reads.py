"""Small files and ranges, against nginx. Needs root, nginx, curl and ffmpeg.

python -m benchmarks.reads [tiny folder ranges player]

No file is fetched twice by one user in a row, so a case starts with none of it in memory.
"""

import filecmp
import random
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from benchmarks.peers import Arena, Run, arena, medians
from benchmarks.releases import CURRENT
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.samples import write_random

MIB = 1 << 20
SHARED = (Transport.RELAY, Transport.MULTICAST)
Ranges = list[tuple[int, int]]


def _satellite(transport: Transport, sizes: dict[str, int]) -> AbstractContextManager[Arena]:
    def stock(library: Path) -> None:
        for seed, (name, size) in enumerate(sizes.items(), 100):
            (library / name).parent.mkdir(exist_ok=True)
            write_random(library / name, size, seed)

    return arena(example(), 1, transport, delay=0.6, stock=stock)


def _timed(here: Arena, command: Sequence[str]) -> Run:
    before, started = here.network.sent_bytes(), time.perf_counter()
    here.run_as_user(command)
    return Run(time.perf_counter() - started, here.network.sent_bytes() - before)


def _compared(here: Arena, command: Sequence[str], copies: Path, names: Sequence[str]) -> Run:
    ran, library = _timed(here, command), here.files[0].parent
    if filecmp.cmpfiles(library, copies, names, shallow=False)[0] != list(names):
        raise SystemExit("A download's bytes differ.")
    return ran


def _race(score: Score, what: str, target: float, *contenders: Callable[[], Run]) -> None:
    ours, theirs = medians(3, *contenders)
    detail = f"{ours.seconds:.2f} s against {theirs.seconds:.2f} s"
    score.at_most(what, ours.seconds / theirs.seconds, target, detail)


def tiny(score: Score) -> None:
    def fetch(here: Arena, url: str, numbers: Iterator[int]) -> Run:
        name, copies = f"tiny-{next(numbers)}", here.network.folder
        return _compared(here, here.curl("-o", f"{copies / name}", f"{url}/{name}"), copies, [name])

    for transport in SHARED:
        with _satellite(transport, {f"tiny-{n}": 1000 for n in range(6)}) as here:
            here.network.shape(50e6, delay=0.6)
            numbers = iter(range(6))
            both = [partial(fetch, here, url, numbers) for url in (here.files_url, here.nginx_url)]
            _race(score, f"{transport}, one 1 kB file at 600 ms: time / curl's", 0.7, *both)


def folder(score: Score) -> None:
    def fetch(here: Arena, numbers: Iterator[int], *, ours: bool) -> Run:
        name = str(next(numbers))
        copies = here.network.folder / f"copies-{name}"
        copies.mkdir()
        get = [*CURRENT.sppda, "get", name, "--client", here.network.site.url("user-1")]
        curl = here.curl("-Z", "--parallel-immediate", "--parallel-max", "16", "--create-dirs")
        curl += [f"{here.nginx_url}/{name}/[0-99]", "-o", f"{copies}/{name}/#1"]
        command = [*get, "-o", str(copies)] if ours else curl
        return _compared(here, command, copies, [f"{name}/{n}" for n in range(100)])

    for transport in SHARED:
        sizes = {f"{turn}/{n}": 60_000 for turn in range(6) for n in range(100)}
        with _satellite(transport, sizes) as here:
            here.network.shape(50e6, delay=0.6)
            numbers = iter(range(6))
            both = [partial(fetch, here, numbers, ours=ours) for ours in (True, False)]
            _race(score, f"{transport}, 100 files of 60 kB at 600 ms: time / curl -Z", 1, *both)


def _patterns(size: int) -> dict[str, Ranges]:
    dice, step = random.Random(1), 64 << 10
    scattered = [(start := dice.randrange(size - 4096), start + 4096) for _ in range(100)]
    steps = [(start, start + step) for start in range(0, size, step)]
    return {
        "100 of 4 KiB at random": scattered,
        "64 KiB steps, forward": steps,
        "64 KiB steps, backward": steps[::-1],
        "64 KiB steps, shuffled, twice": 2 * dice.sample(steps, len(steps)),
        "from 8 places to the end": [(dice.randrange(size), size) for _ in range(8)],
    }


def _read(here: Arena, file: Path, ranges: Ranges, flags: Sequence[str]) -> Run:
    copies, command = here.network.folder, ["curl", *flags]
    for n, (start, end) in enumerate(ranges):
        own = ["-r", f"{start}-{end - 1}", "-o", f"{copies}/range-{n}"]
        command += [*here.curl(*own, f"{here.files_url}/{file.name}")[1:], "--next"]
    ran, data = _timed(here, command[:-1]), file.read_bytes()
    for n, (start, end) in enumerate(ranges):
        if (copies / f"range-{n}").read_bytes() != data[start:end]:
            raise SystemExit("A range's bytes differ.")
    return ran


def ranges(score: Score) -> None:
    """Each pattern has a file of its own, and the others' have pushed it out of memory."""
    for transport in SHARED:
        with arena(example(), 32 * MIB, transport) as here:
            here.network.shape(100e6)
            whole = here.sppda([1]).kernel_bytes
            for flags in ([], ["-Z", "--parallel-max", "8"]):
                for file, (name, one) in zip(here.files, _patterns(here.size).items(), strict=True):
                    cost = _read(here, file, one, flags).kernel_bytes / whole
                    what = f"{transport}, {name}{', 8 at once' * bool(flags)}"
                    score.at_most(f"{what}: bytes", cost, 1.1)


def player(score: Score) -> None:
    """One frame from each of three places in a video of a minute, by a user each."""
    ffmpeg = ["ffmpeg", "-nostdin", "-v", "error", "-y"]

    def stock(library: Path) -> None:
        source = ["-f", "lavfi", "-i", "testsrc2=640x360:25:60,noise=alls=20:allf=t"]
        subprocess.run(
            [*ffmpeg, *source, "-c:v", "mpeg4", "-b:v", "8M", library / "v.mp4"], check=True
        )

    def seek(here: Arena, url: str, second: int) -> Run:
        frames = [here.network.folder / name for name in ("theirs.png", "ours.png")]
        bearer = f"Authorization: Bearer {here.network.site.access.token}\r\n"
        reads = (
            ["-i", f"{here.files[0].parent}/v.mp4"],
            ["-headers", bearer, "-i", f"{url}/v.mp4"],
        )
        for read, frame in zip(reads, frames, strict=True):
            ran = _timed(here, [*ffmpeg, "-ss", str(second), *read, "-frames:v", "1", str(frame)])
        if not filecmp.cmp(frames[0], frames[1], shallow=False):
            raise SystemExit("A frame differs.")
        return ran

    for delay in (0, 0.6):
        with arena(example(), 1, Transport.RELAY, delay=delay, stock=stock) as here:
            here.network.shape(50e6, delay=delay)
            ours, theirs = [], []
            for user, second in enumerate((10, 30, 50), 1):
                ours.append(seek(here, f"{here.network.site.url(f'user-{user}')}/files", second))
                theirs.append(seek(here, here.nginx_url, second))
            a, b = medians(3, ours.pop, theirs.pop)
            detail = f"{a.seconds:.1f} s; nginx {b.kernel_bytes / 1e6:.1f} MB, {b.seconds:.1f} s"
            score.show(f"ffmpeg, one frame, {1000 * delay:g} ms: MB", a.kernel_bytes / 1e6, detail)


if __name__ == "__main__":
    run(tiny, folder, ranges, player)
