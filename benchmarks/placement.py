"""What placement, publishing and repair cost by the kernel's count. Needs root and curl.

    python -m benchmarks.placement [placing many publishing yielding repair away caps shallow]

The link is 20 Mbit/s, and every daemon has its default settings unless a case is about a flag.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import sppda
from benchmarks.peers import Request, Run, fetch, offered_bytes
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.hosts import SealedHosts
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch

MIB = 1 << 20
BITS = 20e6
SHARED = (Transport.RELAY, Transport.MULTICAST)


class Bench:
    def __init__(self, network: LabNetwork, library: Path) -> None:
        assert isinstance(network.site.hosts, SealedHosts)
        self.network, self.library, self.hosts = network, library, network.site.hosts

    def offered_bytes(self) -> int:
        return offered_bytes(self.hosts)

    def publish(self, count: int, size: int, stem: str = "file") -> list[Path]:
        """Each file appears whole, by a rename."""
        files = [self.library / f"{stem}-{n}" for n in range(1, count + 1)]
        for file in files:
            (staged := self.library.with_name(file.name)).write_bytes(os.urandom(size))
        for file in files:
            staged.with_name(file.name).rename(file)
        return files

    def start(self) -> None:
        self.network.start()
        self.network.wait_ready()

    def fetch(self, files: Sequence[Path]) -> Run:
        """User k fetches the k-th of the files."""
        site = self.network.site
        urls = (f"{site.url(f'user-{k}')}/files/{file.name}" for k, file in enumerate(files, 1))
        return fetch(site.hosts, list(map(Request, urls, files)))

    def cost(self, action: Callable[[], object]) -> Run:
        """From the action's start until every cache is placed."""
        before, started = self.offered_bytes(), time.perf_counter()
        action()
        self.network.wait_ready()
        return Run(time.perf_counter() - started, self.offered_bytes() - before)

    def await_placing(self) -> None:
        """Until placement is at its full pace."""
        before = self.network.sent_bytes()
        for _ in range(600):
            if self.network.sent_bytes() - before > 2 * MIB:
                return
            time.sleep(0.05)
        raise SystemExit("Placement did not begin.")

    def bitrate(self, seconds: float = 10) -> float:
        before, started = self.network.sent_bytes(), time.perf_counter()
        time.sleep(seconds)
        return 8 * (self.network.sent_bytes() - before) / (time.perf_counter() - started)


@contextlib.contextmanager
def bench(
    transport: Transport,
    array: sppda.SPPDA | None = None,
    *flags: str,
    bits: float | None = BITS,
) -> Iterator[Bench]:
    """A network with an empty library, of which no daemon is started yet."""
    with scratch() as folder:
        (library := folder / "library").mkdir()
        deployment = Deployment(array or example(), library, transport)
        with LabNetwork(deployment, sealed=True, start=False) as network:
            network.flags["server"] += flags
            network.shape(bits)
            yield Bench(network, library)


def _copies(score: Score, what: str, cost: Run, size: int, target: float) -> None:
    detail = f"{cost.seconds:.1f} s; one copy takes {8 * size / BITS:.1f} s"
    score.at_most(f"{what}: copies", cost.kernel_bytes / size, target, detail)


def _placing(score: Score, name: str, array: sppda.SPPDA, first: float) -> None:
    for transport in SHARED:
        with bench(transport, array) as here:
            here.start()
            cost = here.cost(lambda: here.publish(5, 8 * MIB))
            _copies(score, f"{name}, {transport}, connected first", cost, 40 * MIB, first)
        with bench(transport, array) as here:
            here.publish(5, 8 * MIB)
            cost = here.cost(here.start)
            _copies(score, f"{name}, {transport}, started together", cost, 40 * MIB, 1.15)


def placing(score: Score) -> None:
    _placing(score, "placing", example(), 1.08)


def many(score: Score) -> None:
    _placing(score, "24 users", sppda.scheme_2("3x8", 4, 1).build(), 1.15)


def publishing(score: Score) -> None:
    for transport in SHARED:
        with bench(transport) as here:
            here.start()
            cost = here.cost(lambda: here.fetch(5 * here.publish(1, 24 * MIB)))
            _copies(score, f"{transport}, published and five users ask", cost, 24 * MIB, 1.15)


def yielding(score: Score) -> None:
    for transport in SHARED:
        with bench(transport, bits=None) as here:
            files = here.publish(5, 12 * MIB)
            here.start()
            here.network.shape(BITS)
            idle = median(here.fetch(files).seconds for _ in range(3))
            here.publish(1, 256 * MIB, "large")
            busy = []
            for _ in range(3):
                here.await_placing()
                busy.append(here.fetch(files).seconds)
            what = f"{transport}, delivery amid placement: time over idle"
            score.at_most(what, max(busy) / idle, 1.25, f"worst of three; idle {idle:.2f} s")


def repair(score: Score) -> None:
    for transport in SHARED:
        with bench(transport, bits=None) as here:
            files = here.publish(1, 24 * MIB)
            here.start()
            here.network.shape(BITS)
            here.network.kill("helper-1")
            cost = here.fetch(3 * files)
            _copies(score, f"{transport}, dead helper, its three users", cost, 24 * MIB, 1.1)


def away(score: Score) -> None:
    for transport in SHARED:
        with bench(transport, bits=None) as here:
            here.publish(5, 8 * MIB)
            here.start()
            placed = here.network.status()["placement_bytes"]

            def unmount_and_mount(library: Path = here.library) -> None:
                disk = library.rename(library.with_name("disk"))
                library.mkdir()
                time.sleep(3)
                disk.rename(library)

            cost = here.cost(unmount_and_mount)
            again = here.network.status()["placement_bytes"] - placed
            detail = f"the kernel counted {cost.kernel_bytes:,} bytes of keep-alives"
            score.at_most(f"{transport}, library away for 3 s: bytes sent again", again, 0, detail)


def caps(score: Score) -> None:
    def judge(what: str, rate: float) -> None:
        score.at_most(f"{what}: off the cap", abs(rate / 8e6 - 1), 0.05, f"{rate / 1e6:.2f} Mbit/s")

    for transport in Transport:
        with bench(transport, None, "--placement-rate", "8mbit") as here:
            here.start()
            here.publish(1, 64 * MIB)
            here.await_placing()
            judge(f"{transport}, --placement-rate 8mbit", here.bitrate())
        with bench(transport, bits=None) as here, ThreadPoolExecutor(1) as pool:
            files = here.publish(5, (8 if transport == Transport.DIRECT else 24) * MIB)
            here.start()
            here.network.flags["server"] += ["--max-bitrate", "8mbit"]
            here.network.restart("server")
            here.network.wait_ready()
            here.network.shape(BITS)
            delivery = pool.submit(here.fetch, files)
            time.sleep(1)
            judge(f"{transport}, --max-bitrate 8mbit, delivering", here.bitrate())
            delivery.result()
            here.publish(1, 64 * MIB, "large")
            here.await_placing()
            judge(f"{transport}, --max-bitrate 8mbit, placing", here.bitrate())


def shallow(score: Score) -> None:
    """The link's queue holds only 50 ms, as a router's may. What it drops counts as sent."""
    for transport in SHARED:
        with bench(transport, bits=None) as here:
            here.network.shape(BITS, queue=0.05)
            here.start()
            cost = here.cost(lambda: here.publish(5, 8 * MIB))
            _copies(score, f"{transport}, short queue, placing", cost, 40 * MIB, 1.08)
            cost = here.cost(lambda: here.fetch(5 * here.publish(1, 24 * MIB, "new")))
            _copies(score, f"{transport}, short queue, publishing", cost, 24 * MIB, 1.15)


if __name__ == "__main__":
    run(placing, many, publishing, yielding, repair, away, caps, shallow)
