"""The thinnest link on which all viewers play: nginx's over ours. Needs root and nginx.

    python -m benchmarks.thinnest [five many three_of_five half skewed one_daemon]

A rate is enough if no player's stalls add up to more than 2 s. A limit on single stalls would not
do: on a link of half the rate that it needs, a player stalls briefly at every segment.

Each search starts from the rate that the bytes predict, and ends when a rate that is enough lies
within 4% of one that is not. A try ends at the first player over the limit, and the daemons start
again before the next. nginx has the same caches, and is tried meanwhile on links of its own.
The players and the settings are those of `benchmarks.viewers`. Short titles flatter both sides.
"""

import dataclasses
import math
import sys
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import sppda
from benchmarks.scoring import Score, run
from benchmarks.workloads import (
    FRAMING,
    PLAYER_BITS,
    START_SECONDS,
    judge_memory,
    largest_daemon,
    limited,
    placed,
    skewed_demand,
    write_titles,
)
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.scheme import example
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch
from sppda_lab.workloads.deliveries import Source, cached_shares
from sppda_lab.workloads.players import Stalled
from sppda_lab.workloads.viewers import Viewer, staggered, watch

_STALL_SECONDS = 2
_FIRST_STEP, _MOST_STEP, _PRECISION, _MOST_TRIES = 1.08, 1.5, 1.04, 14
_EMPTY_SEATS = 1.08
"""The first guess at our bytes over theory on a thin link."""

_CONTROLS = ("cubic", "")
"""nginx gets the better of CUBIC and the host's own choice. BBR shares a thin link less evenly."""


class Bracket(NamedTuple):
    too_thin: float
    enough: float

    def __str__(self) -> str:
        return f"{self.enough / 1e6:.2f} Mbit/s (not {self.too_thin / 1e6:.2f})"


def search(is_enough: Callable[[float], bool], guess: float) -> Bracket:
    """Steps grow until the outcome changes. Then the gap is halved."""
    too_thin, enough, rate, step = 0.0, math.inf, guess, _FIRST_STEP
    for _ in range(_MOST_TRIES):
        too_thin, enough = (too_thin, rate) if is_enough(rate) else (rate, enough)
        if enough <= _PRECISION * too_thin:
            return Bracket(too_thin, enough)
        if too_thin and enough < math.inf:
            rate = math.sqrt(too_thin * enough)
        else:
            rate, step = rate * step if too_thin else rate / step, min(step**2, _MOST_STEP)
    raise SystemExit(f"The search did not end; it got to {Bracket(too_thin, enough)}.")


def _plays(who: str, source: Source, viewers: Sequence[Viewer], bits: float) -> bool:
    try:
        _, playbacks = watch(source, viewers, stall_limit=_STALL_SECONDS)
        stalled = max(one.stalled_seconds for one in playbacks)
        start = max(one.first_segment_seconds for one in playbacks)
        outcome = f"stalled {stalled:.1f} s, and all start within {start:.1f} s"
    except Stalled:
        playbacks, outcome = [], "too thin"
    print(f"  {who} on {bits / 1e6:.2f} Mbit/s: {outcome}", file=sys.stderr, flush=True)
    return bool(playbacks)


def _coded_rate(array: sppda.UnevenSPPDA, viewers: Sequence[Viewer]) -> float:
    """In titles. Viewers of one daemon are one column, so they take turns."""
    counts = Counter(viewer.user - 1 for viewer in viewers)
    turns = ([k for k in counts if counts[k] > turn] for turn in range(max(counts.values())))
    return sum(np.count_nonzero(np.unique(array.cells[:, one])) for one in turns) / array.subfiles


def _ours(
    deployment: Deployment, viewers: Sequence[Viewer], titles: float
) -> tuple[Bracket, tuple[float, str]]:
    peaks: list[tuple[float, str]] = []

    def is_enough(bits: float) -> bool:
        with limited(network, "coded", bits, restart=bool(peaks)) as source:
            plays = _plays("sppda", source, viewers, bits)
        peaks.append(largest_daemon(network))
        return plays

    with placed(deployment) as network:
        return search(is_enough, titles * PLAYER_BITS * FRAMING * _EMPTY_SEATS), max(peaks)


def _nginx(
    deployment: Deployment,
    viewers: Sequence[Viewer],
    favourites: bool,
    ended: threading.Event,
    control: str,
) -> Bracket:
    def is_enough(bits: float) -> bool:
        if ended.is_set():
            raise SystemExit
        with limited(network, "nginx", bits) as source:
            who = f"nginx ({control or 'the default'})"
            return _plays(who, dataclasses.replace(source, cached=cached), viewers, bits)

    with LabNetwork(deployment, sealed=True, start=False, congestion_control=control) as network:
        cached = [0.0] * len(network.users) if favourites else cached_shares(network)
        titles = sum(1 - cached[viewer.user - 1] for viewer in viewers)
        return search(is_enough, titles * PLAYER_BITS * FRAMING)


def _compare(
    score: Score,
    what: str,
    deployment: Deployment,
    viewers: Sequence[Viewer],
    titles: float,
    target: float | None = None,
    missing: Sequence[Viewer] | None = None,
) -> None:
    """`titles` is our rate in theory. With `missing`, nginx's caches serve all the others whole."""
    ended = threading.Event()
    peer = partial(_nginx, deployment, missing or viewers, missing is not None, ended)
    with ThreadPoolExecutor(len(_CONTROLS)) as pool:
        brackets = pool.map(peer, _CONTROLS)
        try:
            ours, largest = _ours(deployment, viewers, titles)
            theirs = min(brackets, key=lambda one: one.enough)
        finally:
            ended.set()
    label, detail = f"{what}: thinnest link, nginx's over ours", f"{theirs} against {ours}"
    if target:
        score.at_least(label, theirs.enough / ours.enough, target, detail)
    else:
        score.show(label, theirs.enough / ours.enough, detail)
    judge_memory(score, what, largest)


def _own_titles(
    score: Score, what: str, array: sppda.SPPDA, users: Sequence[int], target: float | None = None
) -> None:
    with scratch() as library:
        viewers = staggered(users, write_titles(library, len(users)), START_SECONDS, seed=0)
        titles = _coded_rate(array, viewers)
        _compare(score, what, Deployment(array, library), viewers, titles, target)


def _campus() -> sppda.SPPDA:
    """24 users and F=210. A helper holds half of the library, and a user a sixth."""
    return sppda.scheme_2("3x8", 4, 1).build()


def five(score: Score) -> None:
    _own_titles(score, "5 users", example(), range(1, 6), 2.8)


def many(score: Score) -> None:
    _own_titles(score, "24 users", _campus(), range(1, 25), 7)


def three_of_five(score: Score) -> None:
    _own_titles(score, "3 of 5 users", example(), [1, 3, 5])


def half(score: Score) -> None:
    users = (np.random.default_rng(0).permutation(24)[:12] + 1).tolist()
    _own_titles(score, "12 of 24 users", _campus(), users)


def skewed(score: Score) -> None:
    """The caches are as large as in `many`. nginx's hold the favourites whole; ours are sized."""
    with scratch() as library:
        deployment, viewers, missing = skewed_demand(library, "3x8", 24, helper=12, private=4)
        titles = float(_campus().rate)
        _compare(score, "24 users, skewed", deployment, viewers, titles, missing=missing)


def one_daemon(score: Score) -> None:
    _own_titles(score, "5 viewers, one daemon", example(), [1] * 5)


if __name__ == "__main__":
    run(five, many, three_of_five, half, skewed, one_daemon)
