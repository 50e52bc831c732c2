"""The coding gain on folders and on video. Needs root; some cases need nginx, ffmpeg or git.

    python -m benchmarks.viewers [folders players thin four_each one_title one_file ffmpeg
        six_users twelve_users multicast round_trip hashed numbered dash ranges
        skewed skewed_larger hopping lone joining joining_files]

Unless a case says otherwise: Example 1, 20 Mbit/s, and players of 2 Mbit/s that start within 4 s.
Segments last half a second and titles a minute. Bytes are the kernel's count, and theory is S/F
times the largest user's bytes. A stall limit bounds the sum of each player's stalls.
`benchmarks.workloads` lists the settings that shorten a run or add baselines.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

import numpy as np

import sppda
from benchmarks.ffmpeg import encode_titles, watch_with_ffmpeg
from benchmarks.releases import both_releases, install
from benchmarks.scoring import Score, run
from benchmarks.workloads import (
    BASELINES,
    FRAMING,
    LINK_BITS,
    PLAYER_BITS,
    SCALE,
    START_SECONDS,
    TITLE_SECONDS,
    judge_memory,
    largest_daemon,
    limited,
    one_each,
    placed,
    skewed_demand,
    write_titles,
)
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import example
from sppda_lab.terminal.display import spell_tiers
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch
from sppda_lab.workloads.deliveries import Traffic
from sppda_lab.workloads.folders import fetch_folders, write_folder
from sppda_lab.workloads.players import Playback
from sppda_lab.workloads.titles import Form, Title
from sppda_lab.workloads.viewers import Viewer, staggered, watch

EARLIER = "213f79e"
_STARTS = 41
"""A time to start is tens of milliseconds, so it is the median of up to this many."""


def _kernel(traffic: Traffic) -> int:
    assert traffic.kernel_bytes is not None
    return traffic.kernel_bytes


def _over_theory(network: LabNetwork, traffic: Traffic) -> float:
    return _kernel(traffic) / (float(network.site.deployment.array.rate) * traffic.user_bytes)


def _stalled(playbacks: Sequence[Playback]) -> float:
    return max(one.stalled_seconds for one in playbacks)


def _judge_playing(
    score: Score, what: str, network: LabNetwork, playbacks: Sequence[Playback], limit: float
) -> None:
    longest = max(one.longest_stall_seconds for one in playbacks)
    detail = f"{sum(one.stalls for one in playbacks)} stalls in all, the longest {longest:.2f} s"
    score.at_most(f"{what}: seconds stalled, worst player", _stalled(playbacks), limit, detail)
    judge_memory(score, what, largest_daemon(network))


def _play(
    score: Score,
    what: str,
    audience: Callable[[Path], list[Viewer]] = lambda library: one_each(write_titles(library, 5)),
    *,
    array: sppda.SPPDA | None = None,
    transport: Transport = Transport.RELAY,
    bits: float = LINK_BITS,
    delay: float = 0,
    target: float = 1.35,
    stall_limit: float = 1,
    start_limit: float | None = None,
) -> None:
    """`audience` writes the titles into the library, and says who plays them."""
    with scratch() as library:
        viewers = audience(library)
        with placed(Deployment(array or example(), library, transport), delay) as network:
            for kind in ("coded", *BASELINES):
                with limited(network, kind, bits, delay) as source:
                    traffic, playbacks = watch(source, viewers)
                cost = _over_theory(network, traffic)
                start = max(one.first_segment_seconds for one in playbacks)
                detail = f"all start within {start:.2f} s"
                if kind != "coded":
                    detail += f"; stalled {_stalled(playbacks):.1f} s"
                    score.show(f"{what}, {kind}: bytes / theory", cost, detail)
                    continue
                score.at_most(f"{what}: bytes / theory", cost, target, detail)
                if start_limit:
                    score.at_most(f"{what}: seconds to start, worst player", start, start_limit)
                _judge_playing(score, what, network, playbacks, stall_limit)


def folders(score: Score) -> None:
    with scratch() as library:
        size = int((24 << 20) * SCALE)
        wanted = [write_folder(library, f"folder-{n}", size=size, seed=n) for n in range(5)]
        with placed(Deployment(example(), library)) as network:
            for kind in ("coded", *BASELINES):
                with limited(network, kind) as source:
                    traffic = fetch_folders(source, wanted)
                cost = _over_theory(network, traffic)
                detail = f"{len(traffic.requests)} files in {traffic.seconds:.1f} s"
                if kind == "coded":
                    score.at_most("five folders: bytes / theory", cost, 1.25, detail)
                    judge_memory(score, "five folders", largest_daemon(network))
                else:
                    score.show(f"five folders, {kind}: bytes / theory", cost, detail)


def players(score: Score) -> None:
    _play(score, "five players")


def thin(score: Score) -> None:
    _play(score, "on 1.5 Mbit/s", bits=1.5e6, target=1.25, stall_limit=2)


def four_each(score: Score) -> None:
    def audience(library: Path) -> list[Viewer]:
        return staggered([1, 2, 3, 4, 5] * 4, write_titles(library, 20), START_SECONDS, seed=0)

    _play(score, "four players a daemon", audience)


def one_title(score: Score) -> None:
    _play(score, "one title", lambda library: one_each(write_titles(library, 1) * 5))


def one_file(score: Score) -> None:
    def audience(library: Path) -> list[Viewer]:
        return one_each(write_titles(library, 5, 2 * TITLE_SECONDS, "file"), within=8)

    _play(score, "one file each", audience, start_limit=2)


def ffmpeg(score: Score) -> None:
    """90 s of HLS in segments of 2 s. ffmpeg cannot be given nginx's free share of a segment."""
    with scratch() as folder:
        viewers = one_each(encode_titles(folder, 5, 90 * SCALE, PLAYER_BITS))
        with placed(Deployment(example(), folder / "library")) as network:
            with limited(network) as source:
                traffic, stalled = watch_with_ffmpeg(source, viewers)
            detail = f"{traffic.user_bytes / 1e6:.1f} MB a title"
            score.at_most("ffmpeg: bytes / theory", _over_theory(network, traffic), 1.4, detail)
            score.at_most("ffmpeg: seconds stalled, worst player", max(stalled), 1)
            judge_memory(score, "ffmpeg", largest_daemon(network))
            if BASELINES:
                with limited(network, "uncoded") as source:
                    traffic, _ = watch_with_ffmpeg(source, viewers)
                score.show("ffmpeg, uncoded: bytes / theory", _over_theory(network, traffic))


def _other_array(score: Score, array: sppda.SPPDA) -> None:
    what = f"{array.users} users, F={array.subfiles}"
    _play(score, what, lambda library: one_each(write_titles(library, array.users)), array=array)


def six_users(score: Score) -> None:
    _other_array(score, sppda.scheme_2("2x3", 1, 1).build())


def twelve_users(score: Score) -> None:
    _other_array(score, sppda.scheme_2("3x4", 2, 1).build())


def multicast(score: Score) -> None:
    _play(score, "multicast", transport=Transport.MULTICAST)


def round_trip(score: Score) -> None:
    _play(score, "a round trip of 100 ms", delay=0.1, stall_limit=2)


def _other_form(score: Score, what: str, form: Form) -> None:
    _play(score, what, lambda library: one_each(write_titles(library, 5, form=form)))


def hashed(score: Score) -> None:
    _other_form(score, "names in no order", "hashed")


def numbered(score: Score) -> None:
    _other_form(score, "no playlist", "numbered")


def dash(score: Score) -> None:
    _other_form(score, "DASH", "dash")


def ranges(score: Score) -> None:
    _other_form(score, "byte ranges", "ranges")


def _skewed(score: Score, helper: int, private: int) -> None:
    """Twelve viewers and 20 titles. A helper's cache and a user's have room for so many."""
    with scratch() as library:
        deployment, viewers, missing = skewed_demand(library, "3x4", 20, helper, private)
        with placed(deployment) as network, limited(network) as source:
            traffic, playbacks = watch(source, viewers)
            theirs = FRAMING * sum(viewer.title.size for viewer in missing)
            detail = f"they miss {len(missing)} of 12; {spell_tiers(network.status()['tiers'])}"
            what = f"skewed, caches of {helper} and {private}"
            score.at_most(
                f"{what}: bytes over the favourites'", _kernel(traffic) / theirs, 0.8, detail
            )
            _judge_playing(score, what, network, playbacks, 2)


def skewed(score: Score) -> None:
    _skewed(score, 4, 1)


def skewed_larger(score: Score) -> None:
    _skewed(score, 6, 2)


def _hopping(title: Title, seed: int) -> Title:
    """A third of its segments: one, two or three in a row, and then a hop to anywhere."""
    random, count = np.random.default_rng(seed), len(title.segments)
    runs = np.split(np.arange(count), random.integers(1, 4, count).cumsum())
    order = np.concatenate([runs[n] for n in random.permutation(len(runs))])[: count // 3]
    return dataclasses.replace(title, segments=tuple(title.segments[n] for n in order))


def hopping(score: Score) -> None:
    with scratch() as library:
        titles = write_titles(library, 5, 3 * TITLE_SECONDS, "numbered")
        viewers = one_each([_hopping(title, seed) for seed, title in enumerate(titles)])
        with placed(Deployment(example(), library)) as network:
            with limited(network) as source:
                ours, playbacks = watch(source, viewers)
            _judge_playing(score, "hopping", network, playbacks, 1)
            with limited(network, "uncoded") as source:
                theirs, _ = watch(source, viewers)
            detail = f"uncoded is {_over_theory(network, theirs):.2f} of theory"
    score.at_most("hopping: bytes over uncoded", _kernel(ours) / _kernel(theirs), 1.15, detail)


def lone(score: Score) -> None:
    """The releases take turns. Each plays one whole title, and then starts many short ones."""
    with scratch() as library:
        (whole,), short = write_titles(library, 1), write_titles(library, _STARTS, 2, first=1)
        deployment = Deployment(example(), library)
        with (
            both_releases(lambda one: placed(deployment, program=one), install(EARLIER)) as both,
            limited(both[0]) as new,
            limited(both[1]) as old,
        ):
            (ours, playbacks), (theirs, _) = (watch(one, [Viewer(1, whole)]) for one in (new, old))
            starts: list[list[float]] = [[], []]
            for n, title in enumerate(short):
                for side in (0, 1) if n % 2 else (1, 0):
                    _, (one,) = watch((new, old)[side], [Viewer(1, title)])
                    starts[side].append(one.first_segment_seconds)
            now, then = map(median, starts)
            what, detail = "a lone player", f"{1000 * now:.0f} ms against {1000 * then:.0f} ms"
            score.at_most(f"{what}: bytes over {EARLIER}'s", _kernel(ours) / _kernel(theirs), 1.05)
            score.at_most(f"{what}: first segment over {EARLIER}'s", now / then, 1.1, detail)
            _judge_playing(score, what, both[0], playbacks, 1)


def _join(score: Score, what: str, form: Form) -> None:
    """User 5 starts short titles, one after another: alone, and then while four others play."""
    length, first, step = 6, START_SECONDS + 2, 3
    count = max(1, min(_STARTS, int((TITLE_SECONDS - first - 4) / step)))
    moments = first + step * np.arange(count) + np.random.default_rng(0).uniform(0, 0.5, count)
    with scratch() as library:
        others = one_each(write_titles(library, 4, form=form))
        short = write_titles(library, count, length, form, first=4)
        joiners = [Viewer(5, *one) for one in zip(short, moments.tolist(), strict=True)]
        with placed(Deployment(example(), library)) as network:
            with limited(network) as source:
                alone = [watch(source, [Viewer(5, title)])[1][0] for title in short]
            with limited(network, restart=True) as source:
                _, playbacks = watch(source, [*joiners, *others])
            idle = median(one.first_byte_seconds for one in alone)
            busy = [one.first_byte_seconds for one in playbacks[:count]]
            detail = f"{1000 * median(busy):.0f} ms (worst {1000 * max(busy):.0f})"
            detail += f" against {1000 * idle:.0f} ms, of {count} starts"
            score.at_most(f"{what}: first byte over idle", median(busy) / idle, 2, detail)
            _judge_playing(score, what, network, playbacks, 1)


def joining(score: Score) -> None:
    _join(score, "joining", "hls")


def joining_files(score: Score) -> None:
    _join(score, "joining, one file each", "file")


if __name__ == "__main__":
    run(
        *(folders, players, thin, four_each, one_title, one_file, ffmpeg),
        *(six_users, twelve_users, multicast, round_trip, hashed, numbered, dash, ranges),
        *(skewed, skewed_larger, hopping, lone, joining, joining_files),
    )
