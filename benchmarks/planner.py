"""The planner's rates, and the speed and memory of the array library, against their targets.

Run `python benchmarks/planner.py`. Every case is a fresh process, so times include start-up.
Exits with 1 if a target is missed.
"""

import json
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple

SKEWED = "10,4,2,2,2,2,1,1"
# Private memory, most subfiles, and the rate to beat, at helper memory 1/2.
SKEWED_TARGETS = [
    ("0", 8, 6.000),
    ("1/20", 80, 2.767),
    ("1/10", 360, 1.741),
    ("3/20", 960, 1.166),
    ("1/5", 1680, 0.800),
    ("1/4", 2016, 0.556),
    ("3/10", 1680, 0.381),
    ("2/5", 360, 0.149),
]
# 500 users on 20 helpers.
LARGE = [
    ("25x20", "1/4", "1/10"),
    ("25x20", "1/20", "1/100"),
    ("100,80,60,50,40,30,25,20,18,15,12,11,10,8,7,5,4,2,2,1", "1/2", "1/10"),
]
HUNDRED = "30,20,12,8,6,5,4,3,2x4,1x4"
# Profile, average helper memory, private memory, most subfiles, and the rate to beat.
SIZED = [
    (SKEWED, "1/4", "0", 256, 4.81),
    (SKEWED, "1/2", "0", 3000, 1.70),
    (SKEWED, "1/4", "1/10", 4096, None),
    (HUNDRED, "1/4", "0", 4096, None),
    (HUNDRED, "1/4", "1/20", 4096, None),
]
BUILD = f"import sppda; array = sppda.scheme_2({SKEWED!r}, 4, 5).build()"
# The peer: C3 checked pair by pair, as its definition reads.
AGAINST_PAIRWISE = f"""{BUILD}
import collections, itertools, time
start = time.perf_counter()
sppda.PDA(array.cells)
middle = time.perf_counter()
grid, places = array.cells.tolist(), collections.defaultdict(list)
for j, k in zip(*(axis.tolist() for axis in array.cells.nonzero())):
    places[grid[j][k]].append((j, k))
for same in places.values():
    for (j1, k1), (j2, k2) in itertools.combinations(same, 2):
        assert grid[j1][k2] == grid[j2][k1] == 0
print((time.perf_counter() - middle) / (middle - start))
"""


class Run(NamedTuple):
    output: str
    seconds: float
    megabytes: float


def python(*arguments: str) -> Run:
    start = time.perf_counter()
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(arguments)} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(output, time.perf_counter() - start, peak / 1e6)


def plan(profile: str, helper: str, private: str, max_subfiles: int, *more: str) -> tuple[Any, Run]:
    flags = f"--helper-memory {helper} --private-memory {private} --max-subfiles {max_subfiles}"
    run = python("-m", "sppda_lab", "plan", "--json", "--profile", profile, *flags.split(), *more)
    return json.loads(run.output), run


def describe(result: Any) -> str:
    paper = result["paper"]["rate"]
    return (
        f"rate {result['rate']:.4f} at F={result['F']}, {result['rate'] / paper:.2f} of the "
        f"paper's {paper:.3f}, bound {result['bounds']['array']:.3f}"
    )


def report(name: str, figures: str, *limits: tuple[float, float, str]) -> bool:
    """Print a case with each (value, target, unit), and say whether all are under target."""
    met = all(value < target for value, target, _ in limits)
    against = "; ".join(f"{value:.4g} < {target:g} {unit}" for value, target, unit in limits)
    print(f"{'ok  ' if met else 'MISS'} {name}: {figures} [{against}]", flush=True)
    return met


def main() -> int:
    met = []
    for private, max_subfiles, target in SKEWED_TARGETS:
        result, run = plan(SKEWED, "1/2", private, max_subfiles)
        limits = (result["rate"], target, "rate"), (run.seconds, 5, "s")
        met.append(report(f"Mp={private}, F<={max_subfiles}", describe(result), *limits))
    for profile, helper, private in LARGE:
        result, run = plan(profile, helper, private, 4096)
        name = f"{profile[:9]} Mh={helper} Mp={private}"
        met.append(report(name, describe(result), (run.seconds, 30, "s")))
    for profile, helper, private, max_subfiles, wanted in SIZED:
        equal = plan(profile, helper, private, max_subfiles)[0]["rate"]
        result, run = plan(profile, helper, private, max_subfiles, "--size-helpers")
        limits = (result["rate"], wanted or equal, "rate"), (run.seconds, 15, "s")
        name = f"{profile[:9]} sized, Mh={helper} Mp={private}, F<={max_subfiles}"
        met.append(report(name, f"{describe(result)}, equal helpers {equal:.3f}", *limits))

    ratio = float(python("-c", AGAINST_PAIRWISE).output)
    figures = f"built and checked; the check is {ratio:.0f} times as fast as pairwise Python"
    met.append(report("17,640 x 24", figures, (python("-c", BUILD).seconds, 1, "s")))
    run = python("-m", "sppda_lab", "array", "man", "20", "10")
    figures = f"{len(run.output.splitlines()):,} rows built, checked and printed"
    met.append(report("MaN(20,10)", figures, (run.seconds, 5, "s"), (run.megabytes, 500, "MB")))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
