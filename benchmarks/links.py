"""Long and thin links, against nginx with the same caches. Needs root, nginx and curl.

    python -m benchmarks.links [satellite nearer thin narrowband loss modem modem_loss modems]

Placement runs with the delay but with no limit on the rate, so no delivery knows the rate from it.
Bytes are the kernel's count, and what the link's queue dropped counts as sent.
The `modem` cases have the queue beyond the delay, and run an earlier release in turn with this one.
"""

import contextlib
from collections.abc import Iterator
from functools import partial
from statistics import median

from benchmarks.peers import Arena, Run, arena, medians, offered_bytes, peak_megabytes
from benchmarks.releases import both_releases, install
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Transport
from sppda_lab.config.links import LINKS, NamedLink, describe
from sppda_lab.config.scheme import example

MIB = 1 << 20
SHARED = (Transport.RELAY, Transport.MULTICAST)
EARLIER = "213f79e"
CONTROLS = {"CUBIC": "cubic", "CUBIC only": "lock cubic", "BBR": "bbr"}
"""The hosts' congestion control. With "CUBIC only" the kernel refuses a socket any other."""


def _deliver(here: Arena) -> Run:
    before, seconds = offered_bytes(here.hosts), here.sppda().seconds
    return Run(seconds, offered_bytes(here.hosts) - before)


def _race(score: Score, what: str, here: Arena, target: float, repeats: int = 3) -> None:
    """The first of our runs is shown too, as it meets a link of which nothing is known."""
    runs: list[Run] = []

    def deliver() -> Run:
        runs.append(_deliver(here))
        return runs[-1]

    ours, theirs = medians(repeats, deliver, lambda: here.nginx(cached=True))
    detail = f"{ours.seconds:.2f} s (first {runs[0].seconds:.2f}) against {theirs.seconds:.2f} s"
    score.at_least(f"{what}: speed-up", theirs.seconds / ours.seconds, target, detail)
    worst = max(run.kernel_bytes for run in runs)
    score.at_most(f"{what}: bytes / (S/F), worst run", here.overhead(worst), 1.08)


def _memory(score: Score, what: str, here: Arena) -> None:
    peak, node = max((peak_megabytes(here.network, node), node) for node in here.network.nodes)
    score.at_most(f"{what}: peak memory, MB", peak, 200, node)


def _limit(here: Arena, bits: float, round_trip: float) -> float:
    """The link's limit is the time of the bare payload, and one round trip."""
    return 8 * float(here.array.rate) * here.size / bits + round_trip


def _first_delivery(score: Score, what: str, here: Arena, bits: float, round_trip: float) -> None:
    ours, limit = _deliver(here), _limit(here, bits, round_trip)
    score.at_most(f"{what}: bytes / (S/F)", here.overhead(ours.kernel_bytes), 1.15)
    score.at_most(f"{what}: time / limit", ours.seconds / limit, 1.5, f"{ours.seconds:.2f} s")


def satellite(score: Score) -> None:
    for transport in SHARED:
        with arena(example(), 48 * MIB, transport, delay=0.6) as here:
            here.network.shape(50e6, delay=0.6)
            _race(score, what := f"{transport}, 50 Mbit/s, 600 ms", here, 3.0)
            here.network.shape(50e6, delay=0.6, queue=0.05)
            _race(score, f"{what}, short queue", here, 3.0, 1)
            _memory(score, what, here)


def nearer(score: Score) -> None:
    for transport in SHARED:
        for delay, target in ((0.06, 2.8), (0, 3.0)):
            with arena(example(), 48 * MIB, transport, delay=delay) as here:
                here.network.shape(100e6, delay=delay)
                _race(score, f"{transport}, 100 Mbit/s, {1000 * delay:g} ms", here, target)


def thin(score: Score) -> None:
    for delay, short in ((0, False), (0, True), (0.6, False), (0.6, True)):
        with arena(example(), 6 * MIB, Transport.MULTICAST, delay=delay) as here:
            here.network.shape(8e6, delay=delay, queue=0.05 if short else None)
            what = f"multicast, 8 Mbit/s, {1000 * delay:g} ms{', short queue' * short}"
            _first_delivery(score, what, here, 8e6, delay)


def narrowband(score: Score) -> None:
    for transport in SHARED:
        with arena(example(), 6 * MIB, transport, delay=1.2) as here:
            here.network.shape(1e6, delay=1.2)
            _first_delivery(score, what := f"{transport}, 1 Mbit/s, 1.2 s", here, 1e6, 1.2)
            network = here.network
            dialled = (
                network.metrics(node)["sppda_connections_total"] for node in network.nodes[1:]
            )
            score.at_most(f"{what}: nodes given up", sum(count > 1 for count in dialled), 0)


def loss(score: Score) -> None:
    with arena(example(), 48 * MIB, Transport.MULTICAST, lossy=True, delay=0.6) as here:
        for share, target in ((0.01, 1.10), (0.05, 1.18)):
            here.network.shape(50e6, share, 0.6)
            (ours,) = medians(3, lambda: _deliver(here))
            what = f"multicast, 50 Mbit/s, 600 ms, {share:.0%} loss: bytes / (S/F)"
            score.at_most(what, here.overhead(ours.kernel_bytes), target, f"{ours.seconds:.2f} s")
        _memory(score, "with loss", here)


@contextlib.contextmanager
def _behind(
    link: NamedLink, size: int, transport: Transport, control: str, program: list[str]
) -> Iterator[Arena]:
    with arena(
        example(),
        size,
        transport,
        lossy=link.loss > 0,
        delay=link.round_trip,
        congestion_control=CONTROLS[control],
        program=program,
    ) as here:
        here.network.shape(link.bits, link.loss, link.round_trip, queue=link.queue)
        yield here


def _three_each(both: list[Arena]) -> list[tuple[Run, ...]]:
    return list(zip(*([_deliver(here) for here in both] for _ in range(3)), strict=True))


def _behind_modem(
    score: Score,
    link: NamedLink,
    size: int,
    transport: Transport,
    control: str,
    targets: tuple[float, float] | None = None,
) -> None:
    assert link.bits
    print(f"{transport}, {control}, {describe(link)}", flush=True)
    with both_releases(partial(_behind, link, size, transport, control), install(EARLIER)) as both:
        here, runs = both[0], _three_each(both)
    limit = _limit(here, link.bits, link.round_trip)
    costs = [[here.overhead(run.kernel_bytes) for run in own] for own in runs]
    times = [[run.seconds / limit for run in own] for own in runs]
    worst, middle = [max(own) for own in costs], [median(own) for own in times]
    figures = ("  bytes / (S/F), worst", worst, costs), ("  time / limit, median", middle, times)
    for n, (what, (ours, theirs), each) in enumerate(figures):
        detail = f"of {_listed(each[0])}; {EARLIER} {theirs:.3f} of {_listed(each[1])}"
        if targets:
            score.at_most(what, ours, targets[n], detail)
        else:
            score.show(what, ours, detail)


def _listed(values: list[float]) -> str:
    return " ".join(f"{value:.2f}" for value in values)


def modem(score: Score) -> None:
    link = LINKS["geostationary"]
    for control in CONTROLS:
        _behind_modem(score, link, 48 * MIB, Transport.RELAY, control, (1.08, 1.4))
    _behind_modem(score, link, 48 * MIB, Transport.MULTICAST, "CUBIC", (1.08, 1.4))


def modem_loss(score: Score) -> None:
    """nginx has the same caches, and 16 connections for each user."""
    link = LINKS["geostationary"]._replace(loss=0.01)
    for control in CONTROLS:
        start = partial(_behind, link, 48 * MIB, Transport.RELAY, control)
        with both_releases(start, install(EARLIER)) as both:
            ours, theirs = (median(run.seconds for run in own) for own in _three_each(both))
            peer = both[0].nginx(cached=True, connections=16).seconds
        detail = f"{ours:.2f} s against {peer:.2f} s; {EARLIER} {theirs:.2f} s"
        score.at_least(f"relay, {control}, 1% loss: speed-up", peer / ours, 1, detail)


def modems(score: Score) -> None:
    """Other rates, round trips and depths, so that nothing is tuned to one link."""
    for link, size in (
        (NamedLink(50e6, 0.6, queue=0.05), 48),
        (NamedLink(50e6, 0.6, queue=1.0), 48),
        (NamedLink(100e6, 0.06, queue=0.02), 48),
        (NamedLink(8e6, 0.6, queue=0.2), 12),
        (LINKS["narrowband"], 3),
    ):
        _behind_modem(score, link, size * MIB, Transport.RELAY, "CUBIC only")


if __name__ == "__main__":
    run(satellite, nearer, thin, narrowband, loss, modem, modem_loss, modems)
