"""What a delivery costs the processor, beside the latest release. Needs root, nginx, curl and git.

    python -m benchmarks.processor [gigabit unshaped]

With every role on one machine, a time against nginx on so fast a link measures the machine. So
these figures have no target of their own: none may be more than 10% worse than that release's. Both
networks run at once and take turns with nginx, so that a machine's moods fall on all alike.
"""

import contextlib
import sys
from collections import Counter
from statistics import median

import psutil

from benchmarks.peers import Arena, arena
from benchmarks.releases import CURRENT, RELEASES, install, why_missing
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Transport
from sppda_lab.config.scheme import example

_SIZE = 48 << 20
_RUNS = 30
_MOST_WORSE = 1.1


def _cpu_seconds(here: Arena) -> dict[str, float]:
    """User and system time, summed over the daemons of each role."""
    spent: dict[str, float] = {}
    for node, pid in here.network.pids.items():
        role = node.partition("-")[0]
        spent[role] = spent.get(role, 0) + sum(psutil.Process(pid).cpu_times()[:2])
    return spent


def _compare(score: Score, link: str, transport: Transport, bits: float | None) -> None:
    last = RELEASES[-1]
    with contextlib.ExitStack() as stack:
        new, old = arenas = [
            stack.enter_context(arena(example(), _SIZE, transport, program=release.sppda))
            for release in (CURRENT, install(last))
        ]
        for here in arenas:
            here.network.shape(bits)
            here.sppda()  # the multicast sender finds its pace
        seconds: dict[Arena | None, list[float]] = {new: [], old: [], None: []}
        cpu: dict[Arena, Counter[str]] = {new: Counter(), old: Counter()}
        for n in range(_RUNS):
            for here in arenas if n % 2 else reversed(arenas):
                before = _cpu_seconds(here)
                seconds[here].append(here.sppda().seconds)
                cpu[here].update({k: v - before[k] for k, v in _cpu_seconds(here).items()})
            seconds[None].append(new.nginx(cached=bits is not None).seconds)

    ours, theirs, nginx = (median(seconds[one]) for one in (new, old, None))
    what = f"{link}, {transport}"
    score.show(f"{what}: speed over nginx's", nginx / ours, f"{ours:.2f} s against {nginx:.2f} s")
    score.at_most(f"  time over {last}'s", ours / theirs, _MOST_WORSE, f"{nginx / theirs:.3f} then")
    gigabytes = _RUNS * len(new.files) * _SIZE / 1e9
    for role, spent in cpu[new].items():
        detail = f"{spent / gigabytes:.2f} s/GB against {cpu[old][role] / gigabytes:.2f}"
        score.at_most(f"  {role}: CPU over {last}'s", spent / cpu[old][role], _MOST_WORSE, detail)


def gigabit(score: Score) -> None:
    """nginx has the same caches."""
    for transport in (Transport.RELAY, Transport.MULTICAST):
        _compare(score, "1 Gbit/s", transport, 1e9)


def unshaped(score: Score) -> None:
    """With no bottleneck a cache is of no use, so nginx serves whole files."""
    _compare(score, "no shaping", Transport.RELAY, None)


if __name__ == "__main__":
    if reason := why_missing():
        sys.exit(f"Cannot compare: {reason}.")
    run(gigabit, unshaped)
