"""A benchmark's figures beside those of the latest release, from one run on one machine.

    python -m benchmarks.beside MODULE [CASE...]

That release runs its own benchmark on its own packages, and then we run ours. Figures are paired by
their labels, so check that both set up the same link. `planner` and `chaos` print in forms of their
own, which are only passed on, and `processor` makes this comparison by itself.
The exit code is that of our benchmark.
"""

import math
import re
import subprocess
import sys
from collections import Counter

from benchmarks.releases import CURRENT, Release, latest

_FIGURE = re.compile(r"(.{58,}?) *(-?\d+\.\d{3}|nan|inf)(?:  [<>]= | {18})")
"""A line as `Score` prints it."""
_FROM_THIS_FOLDER = (
    "import runpy, sys; sys.path.insert(0, '');"
    "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
)

Figures = dict[tuple[str, int], float]
"""By label, and by how often that label has come."""


def measure(release: Release, module: str, cases: list[str]) -> tuple[Figures, int]:
    """Passes the benchmark's output on, and returns its figures and its exit code."""
    print(f"{module}, {release.name}:", flush=True)
    command = [*release.python, "-c", _FROM_THIS_FOLDER, f"benchmarks.{module}", *cases]
    figures: Figures = {}
    seen = Counter[str]()
    with subprocess.Popen(command, cwd=release.source, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout or ():
            print(line, end="", flush=True)
            if found := _FIGURE.match(line):
                seen[label := found[1].rstrip()] += 1
                figures[label, seen[label]] = float(found[2])
    print()
    return figures, run.returncode


def main() -> int:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    last = latest()
    (old, _), (new, code) = (measure(one, sys.argv[1], sys.argv[2:]) for one in (last, CURRENT))
    print(f"{'':<66}{last.name:>10}{CURRENT.name:>10}{'ratio':>10}")
    for key in new | old:
        then, now = old.get(key, math.nan), new.get(key, math.nan)
        values = (then, now, now / then if then else math.nan)
        cells = ("-" if math.isnan(value) else f"{value:.3f}" for value in values)
        print(f"{key[0]:<66}" + "".join(f"{cell:>10}" for cell in cells))
    return code


if __name__ == "__main__":
    sys.exit(main())
