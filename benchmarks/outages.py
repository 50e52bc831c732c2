"""Downloads across an outage of the link, or a drop of its rate. Needs root, nginx and curl.

    python -m benchmarks.outages [target lengths cuts satellite slowdown]

The five users of the paper's Example 1 each fetch a file of 72 MiB at 50 Mbit/s. The fault begins
when 40% of the payload has left. Bytes are the kernel's count, so what was lost counts as sent.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.peers import Arena, arena
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.hosts import Cut

MIB = 1 << 20
SHARED = (Transport.RELAY, Transport.MULTICAST)
BITS, SIZE = 50e6, 72 * MIB
_RESUMED_BYTES = 512 << 10
"""The link counts as idle until it has carried this much, which greetings alone do not reach."""

Fault = Callable[[], contextlib.AbstractContextManager[None]]


@contextlib.contextmanager
def _shaped(transport: Transport, delay: float = 0) -> Iterator[Arena]:
    with arena(example(), SIZE, transport, delay=delay) as here:
        here.network.shape(BITS, delay=delay)
        yield here


def _across(
    score: Score, what: str, here: Arena, fault: Fault, seconds: float, most_idle: float = 2
) -> None:
    network = here.network
    repair = network.wait_ready()["repair_bytes"]
    with ThreadPoolExecutor(1) as pool:

        def wait_for(size: float) -> float:
            started, goal = time.monotonic(), network.sent_bytes() + size
            while network.sent_bytes() < goal and not delivery.done():
                time.sleep(0.05)
            return time.monotonic() - started

        delivery = pool.submit(here.sppda)
        wait_for(0.4 * float(here.array.rate) * here.size)
        with fault():
            time.sleep(seconds)
        idle = wait_for(_RESUMED_BYTES)
        whole = delivery.result()
    repair = network.status()["repair_bytes"] - repair
    detail = f"{repair / 1e6:.1f} MB of repair; {whole.seconds:.1f} s in all"
    score.at_most(f"{what}: bytes / (S/F)", here.overhead(whole.kernel_bytes), 1.3, detail)
    score.at_most(f"{what}: idle, s", idle, most_idle)


def _outage(
    score: Score, here: Arena, seconds: float, cut: Cut = "both ways", most_idle: float = 2
) -> None:
    what = f"{here.network.site.deployment.transport}, {seconds} s, {cut}"
    _across(score, what, here, partial(here.hosts.outage, cut), seconds, most_idle)


def target(score: Score) -> None:
    for transport in SHARED:
        with _shaped(transport) as here:
            _outage(score, here, 45)


def lengths(score: Score) -> None:
    """Connections survive the first two, and some of them the third."""
    for transport in SHARED:
        with _shaped(transport) as here:
            for seconds in (3, 8, 11, 14, 20, 90):
                _outage(score, here, seconds)


def cuts(score: Score) -> None:
    for transport in SHARED:
        with _shaped(transport) as here:
            for cut in ("from the server", "to the server", "interface"):
                for seconds in (8, 20):
                    _outage(score, here, seconds, cut)


def satellite(score: Score) -> None:
    """With a round trip of 600 ms, connecting and starting slowly take about eight of them."""
    for transport in SHARED:
        with _shaped(transport, 0.6) as here:
            for seconds in (3, 8, 45):
                _outage(score, here, seconds, most_idle=2 + 8 * 0.6)


@contextlib.contextmanager
def _slowed(here: Arena, delay: float) -> Iterator[None]:
    here.network.shape(BITS / 10, delay=delay)
    yield
    here.network.shape(BITS, delay=delay)


def slowdown(score: Score) -> None:
    for transport in SHARED:
        for delay in (0, 0.6):
            with _shaped(transport, delay) as here:
                what = f"{transport}, {1000 * delay:g} ms, a tenth for 15 s"
                _across(score, what, here, partial(_slowed, here, delay), 15)


if __name__ == "__main__":
    run(target, lengths, cuts, satellite, slowdown)
