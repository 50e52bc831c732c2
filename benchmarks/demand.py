"""Real demand: tiers against ordinary caches, on generated traces.

python -m benchmarks.demand [given table learned viewers nginx agreement workloads million chart]
"""

import contextlib
import io
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.proxies import through_nginx
from benchmarks.releases import CURRENT, Release, latest
from benchmarks.scoring import Score, run
from benchmarks.traces import (
    heavy_tailed,
    write_folders,
    write_trace,
    write_viewing,
    write_weights,
    zipf,
)
from benchmarks.usage import usage_of
from sppda import plan
from sppda.arrays.network import as_profile
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.scheme import Flags, choose, example
from sppda_lab.replay.run import Replay, replay
from sppda_lab.testbed.workspace import scratch

_FILE_BYTES = 1_000_000
_CHART = Path(__file__).parent.parent / "docs/images/demand.png"


class Site(NamedTuple):
    """The caches' sizes are shares of the library."""

    profile: str
    files: int
    helper: float
    private: float

    @property
    def users(self) -> int:
        return sum(as_profile(self.profile))

    def sized(
        self, library: int, weights: Path | None = None, active: int | None = None
    ) -> Deployment:
        helper, private = (str(round(share * library)) for share in self[2:])
        with contextlib.redirect_stderr(io.StringIO()):
            return choose(Flags(None, self.profile, None, None, helper, private, weights, active))


_CAMPUS = Site("3x8", 200, 0.2, 0.05)
_SITES = [_CAMPUS, Site("3,2", 60, 1 / 2, 1 / 6), Site("10,4,2,2,2,2,1,1", 400, 0.1, 0.02)]


def _quietly(deployment: Deployment, trace: Path, *, simulate: bool = True) -> Replay:
    with contextlib.redirect_stderr(io.StringIO()):
        return replay(deployment, trace, simulate=simulate)


@cache
def _shares(site: Site) -> Deployment:
    """As 8b3e91c would have it: the same share of every file."""
    return Deployment(
        plan(site.profile, helper_memory=site.helper, private_memory=site.private).array
    )


@contextlib.contextmanager
def _steady(
    site: Site, exponent: float, active: int, rounds: int
) -> Iterator[tuple[Deployment, Path]]:
    """Equal files, with the weights and the active users given."""
    weights, sizes = zipf(site.files, exponent), [_FILE_BYTES] * site.files
    with scratch() as folder:
        trace = write_trace(
            folder / "trace.csv", sizes, weights, users=site.users, active=active, rounds=rounds
        )
        yield site.sized(sum(sizes), write_weights(folder / "weights.csv", weights), active), trace


def _popular(result: Replay) -> int:
    return result.baselines["most_popular"] - result.most_popular_placement


def given(score: Score) -> None:
    """Placement is left out on all three sides, as in the steady state."""
    for site in _SITES:
        ratios = {}
        for exponent in (0, 0.4, 0.8, 1.0, 1.4):
            for active in sorted({1, 2, -(-site.users // 3), -(-2 * site.users // 3), site.users}):
                with _steady(site, exponent, active, 12_000 // active) as (deployment, trace):
                    ours, shares = _quietly(deployment, trace), _quietly(_shares(site), trace)
                ratios[exponent, active] = ours.bill.link_bytes / min(
                    _popular(ours), shares.bill.link_bytes
                )
        worst = max(ratios, key=ratios.__getitem__)
        detail = f"at Zipf {worst[0]}, {worst[1]} active; best {min(ratios.values()):.3f}"
        score.at_most(f"{site.profile}: over the better peer, at worst", ratios[worst], 1.1, detail)


def table(score: Score) -> None:
    """In files a round. The targets are computed, and 30% of 24 users are 7.2."""
    for exponent, active, computed in [
        (0.8, 24, 5.33),
        (1.0, 24, 5.01),
        (0.6, 7, 3.21),
        (1.0, 7, 1.68),
    ]:
        with _steady(_CAMPUS, exponent, active, rounds := 3000) as (deployment, trace):
            result = _quietly(deployment, trace)
        unit = rounds * _FILE_BYTES * (1 if active == 24 else 7 / 7.2)
        detail = f"most popular files {_popular(result) / unit:.2f}"
        what = f"Zipf {exponent}, {active} active: files a round"
        score.at_most(what, result.bill.link_bytes / unit, round(1.05 * computed, 2), detail)


@contextlib.contextmanager
def _shifting(
    site: Site, exponent: float, active: int, requests: int, seed: int = 0
) -> Iterator[tuple[Deployment, Path]]:
    """Heavy-tailed sizes, favourites that change midway, and nothing given."""
    sizes, weights = heavy_tailed(site.files, 100_000, 20_000_000, seed), zipf(site.files, exponent)
    shape = {"users": site.users, "active": active, "rounds": requests // active, "seed": seed}
    with scratch() as folder:
        trace = write_trace(
            folder / "trace.csv", sizes, weights, shuffled_midway=True, orders=None, **shape
        )
        yield site.sized(sum(sizes)), trace


def learned(score: Score) -> None:
    for profile, helper, private in [("3x8", 0.2, 0.05), ("3,2", 0.15, 0.05), ("4x4", 0.05, 0.01)]:
        site, ratios = Site(profile, 1000, helper, private), {}
        for seed, exponent in enumerate((0.8, 1.0, 1.2)):
            for active in (1, site.users):
                with _shifting(site, exponent, active, 30_000, seed) as (deployment, trace):
                    result = _quietly(deployment, trace)
                ratios[exponent, active] = result.total_bytes / result.baselines["lru"]
        worst = max(ratios, key=ratios.__getitem__)
        detail = f"at Zipf {worst[0]}, {worst[1]} active; best {min(ratios.values()):.3f}"
        score.at_most(f"{profile}: learned, over LRU, at worst", ratios[worst], 0.8, detail)
    ratios_of_short = []
    for seed in range(5):
        with _shifting(Site("3,2", 300, 0.2, 0.05), 0.8, 1, 3000, seed) as (deployment, trace):
            result = _quietly(deployment, trace)
        ratios_of_short.append(result.total_bytes / result.baselines["lru"])
    detail = f"best {min(ratios_of_short):.3f}"
    score.show("ten requests a file at Zipf 0.8: over LRU, at worst", max(ratios_of_short), detail)


def viewers(score: Score) -> None:
    """Titles of two minutes, back to back. The server is told nothing, and placement counts."""
    five, twelve = Site("3,2", 12, 0.25, 0.08), Site("3x4", 20, 0.2, 0.05)
    for what, site, exponent, in_turn, pays in [
        ("5 viewers, even demand", five, 0, False, True),
        ("12 viewers, Zipf 0.5", twelve, 0.5, False, True),
        ("5 viewers in turn", five, 0, True, False),
        ("5 viewers, Zipf 3", five, 3, False, False),
    ]:
        with scratch() as folder:
            trace = write_viewing(
                folder / "trace.csv",
                zipf(site.files, exponent),
                users=site.users,
                titles_each=30,
                segments=60,
                segment_bytes=500_000,
                segment_seconds=2,
                in_turn=in_turn,
            )
            result = _quietly(site.sized(library := site.files * 60 * 500_000), trace)
        coded, peers = result.bill.tiers["coded"]["bytes"] / library, result.baselines
        if pays:
            score.at_least(f"{what}: share of the library coded", coded, 0.5)
            best = min(peers.values())
            score.at_most("  bytes over the best ordinary cache's", result.total_bytes / best, 1)
        else:
            score.at_most(f"{what}: share of the library coded", coded, 0)
        score.at_most("  bytes over LRU's", result.total_bytes / peers["lru"], 1)


def nginx(score: Score) -> None:
    """Each nginx has the size of a helper and of all its users' caches."""
    site = Site("3x4", 400, 0.1, 0.02)
    with _shifting(site, 1.0, 2, 4000) as (deployment, trace):
        ours, pooled = (
            _quietly(deployment, trace, simulate=False),
            site._replace(helper=0.16, private=0),
        )
        peers = pooled.sized(sum(heavy_tailed(site.files, 100_000, 20_000_000)))
        kernel, _ = through_nginx(peers, trace)
    assert ours.bill.kernel_bytes, "run this as root"
    detail = f"{ours.bill.kernel_bytes / 1e6:.0f} MB against {kernel / 1e6:.0f} MB"
    score.at_most("kernel bytes over nginx's", ours.bill.kernel_bytes / kernel, 1, detail)


def agreement(score: Score) -> None:
    small = Site("3x4", 100, 0.2, 0.05)
    cases = {
        "learned, one at a time": _shifting(small._replace(files=400), 1.0, 1, 3000),
        "learned, all at once": _shifting(small, 0.6, 12, 3000),
        "given, all at once": _steady(small, 0.8, 12, 100),
        "given, a third at once": _steady(small, 0.4, 4, 300),
    }
    cases["shares, in pairs"] = _steady(small, 0.8, 2, 300)
    for what, case in cases.items():
        with case as (deployment, trace):
            deployment = _shares(small) if what.startswith("shares") else deployment
            real, simulated = (_quietly(deployment, trace, simulate=one) for one in (False, True))
        detail = f"{simulated.total_bytes / 1e6:.1f} MB against {real.total_bytes / 1e6:.1f} MB"
        score.at_most(
            f"{what}: simulation is off by",
            abs(simulated.total_bytes / real.total_bytes - 1),
            0.05,
            detail,
        )


def workloads(score: Score) -> None:
    """Example 1. Run it as root, so that the link can be slowed for the folders."""
    with scratch() as folder:
        traces = {
            "folders": write_folders(folder / "a", users=5, files=200, median=40_000, gap=0.003),
            "players": write_viewing(
                folder / "b", None, users=5, segments=60, segment_bytes=125_000
            ),
        }
        for what, trace in traces.items():
            real, simulated = (
                _quietly(Deployment(example()), trace, simulate=one).bill.link_bytes
                for one in (False, True)
            )
            detail = f"{simulated / 1e6:.2f} MB against {real / 1e6:.2f} MB"
            score.at_most(f"{what}: simulation is off by", abs(simulated / real - 1), 0.1, detail)


def million(score: Score) -> None:
    """The whole command. The latest release replays the same trace, so this needs git."""
    last = latest()
    sizes = heavy_tailed(20_000, 100_000, 200_000_000)
    sized = ["--helper-size", str(sum(sizes) // 10), "--private-size", str(sum(sizes) // 50)]
    shares = ["--helper-memory", "0.1", "--private-memory", "0.02"]
    for what, scheme, exponent, active in [
        ("one at a time", sized, 0.9, 1),
        ("all at once", sized, 0.3, 24),
        ("shares, in pairs", shares, 0.9, 2),
    ]:
        with scratch() as folder:
            arguments = {}
            for lines in (100_000, 1_000_000):
                shape = {"users": 24, "active": active, "rounds": lines // active}
                trace = write_trace(
                    folder / f"{lines}.csv",
                    sizes,
                    zipf(len(sizes), exponent),
                    shuffled_midway=True,
                    orders=None,
                    **shape,
                )
                arguments[lines] = ["--profile", "3x8", *scheme, "--trace", str(trace)]
            _, tenth = _timed(CURRENT, arguments[100_000])
            (then, most), (seconds, peak) = (
                _timed(release, arguments[1_000_000]) for release in (last, CURRENT)
            )
        detail = f"{last.name} takes {then:.0f} s"
        score.at_most(f"seconds for a million lines: {what}", seconds, 120, detail)
        detail = f"{peak:.1f} MB against {most:.1f} MB; {tenth:.0f} MB for a tenth"
        score.at_most(f"  memory over {last.name}'s", peak / most, 1, detail)


def _timed(release: Release, arguments: list[str]) -> tuple[float, float]:
    used = usage_of(*release.sppda, "replay", "--simulate", *arguments)
    assert used.code == 0
    return used.seconds, used.megabytes


def chart(score: Score) -> None:
    """Draws the README's picture. sppda is told nothing, and its placement is counted."""
    from sppda_lab.terminal import plots

    actives, rounds = [1, 2, 4, 6, 9, 12, 16, 20, 24], 3000
    figure, panels = plots.new_figure(1)
    for axes, exponent in zip(panels, (0.4, 1.0), strict=True):
        results = []
        for active in actives:
            with _steady(_CAMPUS, exponent, active, rounds) as (_, trace):
                results.append(_quietly(_CAMPUS.sized(_CAMPUS.files * _FILE_BYTES), trace))
        totals = np.array([[*one.baselines.values(), one.total_bytes] for one in results])
        _, lru, frequency, popular, ours = totals.T / rounds / 1e6
        axes.plot(actives, lru, "s-", color=plots.ORANGE, label="LRU at each user and helper")
        axes.plot(actives, frequency, "d-", color=plots.PURPLE, label="LFU at each user and helper")
        axes.plot(
            actives, popular, "^--", color=plots.GREEN, label="most popular files, in hindsight"
        )
        axes.plot(actives, ours, "o-", color=plots.BLUE, label="sppda, learning from empty")
        axes.set(
            title=f"Popularity: Zipf {exponent}",
            xlabel="users downloading at once",
            xlim=0,
            ylim=(0, 20),
            xticks=range(0, 25, 4),
        )
        score.show(
            f"Zipf {exponent}: sppda over LRU, one user active",
            ours[0] / lru[0],
            f"{ours[-1] / lru[-1]:.3f} with all",
        )
    panels[0].set_ylabel("MB on the shared link, a round of requests")
    panels[0].legend(frameon=False)
    figure.suptitle(
        "Generated traces, simulated: 24 users, 200 files of 1 MB, "
        "eight helpers of 40 MB, private caches of 10 MB"
    )
    _CHART.write_bytes(plots.render(figure, "png"))


if __name__ == "__main__":
    run(given, table, learned, viewers, nginx, agreement, workloads, million, chart)
