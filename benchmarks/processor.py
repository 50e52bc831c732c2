"""What a delivery costs the processor, beside the latest release. Needs root, nginx, curl and git.

    python -m benchmarks.processor [gigabit unshaped small]

With every role on one machine, a time against nginx on so fast a link measures the machine. So
these figures have no target of their own: none may be more than 10% worse than that release's. Both
networks run at once and take turns, so that a machine's moods fall on all alike.

In a profile, half of the time is copying, XORing and hashing, a quarter is Python, and a quarter is
curl and cmp. Reading disks in threads, so that a slow one cannot silence a daemon, costs up to a
seventh of a role's time. uvloop, huge pages and corked sockets gain nothing measurable. Stripes of
4 MiB gain a tenth at most, and would double what a late user costs.
"""

import filecmp
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from benchmarks.peers import Arena, arena
from benchmarks.releases import RELEASES, both_releases, latest
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.samples import write_random
from sppda_lab.testbed.workspace import scratch

_SIZE = 48 << 20
_SMALL_FILES, _SMALL_BYTES = 200, 4 << 10
_RUNS = 30
_MOST_WORSE = 1.1


def _cpu_seconds(here: Arena) -> dict[str, float]:
    """User and system time, summed over the daemons of each role."""
    spent: dict[str, float] = {}
    for node, pid in here.network.pids.items():
        role = node.partition("-")[0]
        spent[role] = spent.get(role, 0) + sum(psutil.Process(pid).cpu_times()[:2])
    return spent


class _Cost(NamedTuple):
    seconds: list[float]
    cpu: Counter[str]


def _in_turns(arenas: list[Arena], work: Callable[[Arena, int], float]) -> list[_Cost]:
    """`work` is given the number of the run, and returns its seconds."""
    costs = {here: _Cost([], Counter()) for here in arenas}
    for n in range(_RUNS):
        for here in arenas if n % 2 else reversed(arenas):
            before = _cpu_seconds(here)
            costs[here].seconds.append(work(here, n))
            costs[here].cpu.update({k: v - before[k] for k, v in _cpu_seconds(here).items()})
    return list(costs.values())


def _judge(score: Score, costs: list[_Cost], amount: float, unit: str) -> None:
    """`amount` is what one run delivers, in the denominator of the `unit`."""
    (new, old), last = costs, RELEASES[-1]
    ours, theirs = median(new.seconds), median(old.seconds)
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    score.at_most(f"  time over {last}'s", ours / theirs, _MOST_WORSE, detail)
    for role, spent in new.cpu.items():
        detail = f"{spent / _RUNS / amount:.2f} {unit} against {old.cpu[role] / _RUNS / amount:.2f}"
        score.at_most(f"  {role}: CPU over {last}'s", spent / old.cpu[role], _MOST_WORSE, detail)


def _compare(score: Score, link: str, transport: Transport, bits: float | None) -> None:
    nginx: list[float] = []

    def deliver(here: Arena, _: int) -> float:
        nginx.append(here.nginx(cached=bits is not None).seconds)
        return here.sppda().seconds

    with both_releases(
        lambda one: arena(example(), _SIZE, transport, program=one), latest()
    ) as arenas:
        for here in arenas:
            here.network.shape(bits)
            here.sppda()  # the multicast sender finds its pace
        costs = _in_turns(arenas, deliver)
    speeds = [median(nginx) / median(cost.seconds) for cost in costs]
    score.show(f"{link}, {transport}: speed over nginx's", speeds[0], f"{speeds[1]:.3f} then")
    _judge(score, costs, len(arenas[0].files) * _SIZE / 1e9, "s/GB")


def gigabit(score: Score) -> None:
    """nginx has the same caches."""
    for transport in (Transport.RELAY, Transport.MULTICAST):
        _compare(score, "1 Gbit/s", transport, 1e9)


def unshaped(score: Score) -> None:
    """With no bottleneck a cache is of no use, so nginx serves whole files."""
    _compare(score, "no shaping", Transport.RELAY, None)


def small(score: Score) -> None:
    """One user fetches small files that it has not read before, with no limit on the link."""

    def stock(library: Path) -> None:
        for seed, (tool, n, file) in enumerate(product(tools, range(_RUNS), range(_SMALL_FILES))):
            (folder := library / f"{tool}-{n}").mkdir(exist_ok=True)
            write_random(folder / str(file), _SMALL_BYTES, seed)

    def curl(here: Arena, folder: str, into: Path) -> list[str]:
        url = f"{here.files_url}/{folder}/[0-{_SMALL_FILES - 1}]"
        return here.curl("--create-dirs", "-o", f"{into}/{folder}/#1", url)

    def get(here: Arena, folder: str, into: Path) -> list[str]:
        url = here.network.site.url("user-1")
        return [*here.network.programs["user-1"], "get", folder, "--client", url, "-o", str(into)]

    def fetch_folder(tool: str, here: Arena, n: int) -> float:
        folder, names = f"{tool}-{n}", [str(file) for file in range(_SMALL_FILES)]
        with scratch() as into:
            started = time.perf_counter()
            here.run_as_user(tools[tool](here, folder, into))
            seconds, library = time.perf_counter() - started, here.files[0].parent
            if filecmp.cmpfiles(into / folder, library / folder, names, shallow=False)[0] != names:
                raise SystemExit("A download failed, or its bytes differ.")
        return seconds

    tools = {"curl": curl, "get": get}
    with both_releases(
        lambda one: arena(example(), _SMALL_BYTES, Transport.RELAY, program=one, stock=stock),
        latest(),
    ) as arenas:
        for tool, how in zip(tools, ("curl, one after another", "sppda get"), strict=True):
            print(f"{_SMALL_FILES} files of {_SMALL_BYTES >> 10} KiB by {how}", flush=True)
            costs = _in_turns(arenas, partial(fetch_folder, tool))
            _judge(score, costs, _SMALL_FILES / 1000, "ms a file")


if __name__ == "__main__":
    run(gigabit, unshaped, small)
