"""Bytes on the wire and time, against nginx and udpcast. Needs root, nginx, curl and udpcast.

    python -m benchmarks.network [wire loss speed many]

Each figure is the median of several runs, which alternate between sppda and its peer. udpcast has
one run, since it often hangs under loss. nginx gets the same caches for nothing: each client asks
for the one range that it lacks and checks only that, while sppda's clients check whole files.
"""

import sppda
from benchmarks.peers import Arena, arena, medians
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Transport
from sppda_lab.config.scheme import example

MIB = 1 << 20
SHARED = (Transport.RELAY, Transport.MULTICAST)


def _race(score: Score, what: str, here: Arena, bits: float, target: float, repeats: int) -> None:
    here.network.shape(bits)
    ours, theirs = medians(repeats, here.sppda, lambda: here.nginx(cached=True))
    detail = f"{ours.seconds:.2f} s against {theirs.seconds:.2f} s"
    score.at_least(f"{what}: speed-up over nginx", theirs.seconds / ours.seconds, target, detail)


def wire(score: Score) -> None:
    for transport in SHARED:
        with arena(example(), 48 * MIB, transport) as here:
            here.network.shape(200e6)
            ours, theirs = medians(3, here.sppda, lambda: here.nginx(cached=True))
            framing = theirs.kernel_bytes / (5 * here.size / 3)
            what = f"{transport}: kernel bytes / (S/F x file size)"
            score.at_most(
                what, here.overhead(ours.kernel_bytes), 1.06, f"nginx {framing:.3f} of its payload"
            )


def loss(score: Score) -> None:
    with arena(example(), 48 * MIB, Transport.MULTICAST, lossy=True) as here:
        for share, target in ((0, 1.06), (0.01, 1.10), (0.05, 1.18)):
            here.network.shape(200e6, share)
            (ours,) = medians(3, here.sppda)
            detail = f"{ours.seconds:.2f} s; udpcast {here.udpcast(200e6):.3f} of its payload"
            what = f"multicast, {share:.0%} loss: kernel bytes / (S/F x file size)"
            score.at_most(what, here.overhead(ours.kernel_bytes), target, detail)


def speed(score: Score) -> None:
    for transport in SHARED:
        with arena(example(), 48 * MIB, transport) as here:
            _race(score, f"Example 1, {transport}, 50 Mbit/s", here, 50e6, 3.0, 3)
            _race(score, f"Example 1, {transport}, 200 Mbit/s", here, 200e6, 3.0, 5)


def many(score: Score) -> None:
    for transport in SHARED:
        with arena(sppda.scheme_2("3x8", 4, 1).build(), 16 * MIB, transport) as here:
            _race(score, f"24 users, {transport}, 50 Mbit/s", here, 50e6, 8.5, 3)


if __name__ == "__main__":
    run(wire, loss, speed, many)
