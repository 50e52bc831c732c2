"""Prints each figure beside its target, and remembers whether any was missed."""

import sys
from collections.abc import Callable


class Score:
    def __init__(self) -> None:
        self.missed = False

    def at_most(self, what: str, value: float, target: float, detail: str = "") -> None:
        self._judge(what, value, f"<= {target:g}", value <= target, detail)

    def at_least(self, what: str, value: float, target: float, detail: str = "") -> None:
        self._judge(what, value, f">= {target:g}", value >= target, detail)

    def show(self, what: str, value: float, detail: str = "") -> None:
        print(f"{what:<58}{value:>9.3f}{'':<18}{detail}", flush=True)

    def _judge(self, what: str, value: float, target: str, met: bool, detail: str) -> None:
        self.missed |= not met
        verdict = "met" if met else "MISSED"
        print(f"{what:<58}{value:>9.3f}  {target:<9}{verdict:<7}{detail}", flush=True)


def run(*cases: Callable[[Score], None]) -> None:
    """Run the cases named on the command line, or all. Exits with 1 if a target is missed."""
    by_name, score = {case.__name__: case for case in cases}, Score()
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"The cases are: {' '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        by_name[name](score)
    sys.exit(score.missed)
