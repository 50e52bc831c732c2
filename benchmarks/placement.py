"""What placement, publishing and repair cost by the kernel's count. Needs root and curl.

    python -m benchmarks.placement [placing many publishing yielding repair away caps shallow]
    python -m benchmarks.placement [lookups lost_state]

The link is 20 Mbit/s, and every daemon has its default settings unless a case is about a flag.
The last two cases run the latest release first, so they need git too.
"""

import contextlib
import http.client
import json
import math
import os
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

import sppda
from benchmarks.peers import Request, Run, fetch, offered_bytes
from benchmarks.releases import CURRENT, Release, latest
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.hosts import SealedHosts
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch
from sppda_server.caching.sizing import bare_array

MIB = 1 << 20
BITS = 20e6
SHARED = (Transport.RELAY, Transport.MULTICAST)
_MOST_SECONDS = 60
"""For what may never end."""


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
    release: Release | None = None,
) -> Iterator[Bench]:
    """A network with an empty library, of which no daemon is started yet."""
    with scratch() as folder:
        (library := folder / "library").mkdir()
        deployment = Deployment(array or example(), library, transport)
        with LabNetwork(deployment, sealed=True, start=False) as network:
            network.flags["server"] += flags
            if release:
                network.programs = dict.fromkeys(network.nodes, release.sppda)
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


def _judge(
    score: Score, release: Release, what: str, value: float, target: float, detail: str
) -> None:
    """Only the present code is held to the target."""
    if release is CURRENT:
        score.at_most(what, value, target, detail)
    else:
        score.show(f"{what}, {release.name}", value, detail)


@contextlib.contextmanager
def _looking_up(gateway: str, file: Path) -> Iterator[None]:
    """Ten HEAD requests a second, each on time however long the others take."""
    done = threading.Event()

    def head() -> int:
        connection = http.client.HTTPConnection(urlsplit(gateway).netloc, timeout=30)
        with contextlib.closing(connection):
            connection.request("HEAD", f"/files/{file.name}")
            return connection.getresponse().status

    def keep_asking() -> set[int]:
        started, asked = time.monotonic(), []
        for n in range(20 * _MOST_SECONDS):
            if done.wait(max(0, started + n / 10 - time.monotonic())):
                break
            asked.append(pool.submit(head))
        return {one.result() for one in asked}

    with ThreadPoolExecutor(32) as pool:
        answers = pool.submit(keep_asking)
        try:
            yield
        finally:
            done.set()
        if answers.result() != {200}:
            raise SystemExit(f"The lookups were answered with {answers.result()}.")


def lookups(score: Score) -> None:
    """The time runs from the file's appearance. One that is cut off gives a lower bound: the time
    so far, and the rest of the file at the link's full rate."""
    size = 20 * MIB
    limit = 8 * size / BITS
    for transport in SHARED:
        for release in (latest(), CURRENT):
            with bench(transport, release=release) as here:
                (small,) = here.publish(1, 1000, "small")
                here.start()
                before = here.network.status()["placement_bytes"]
                with _looking_up(here.network.url(1), small):
                    here.publish(1, size)
                    started = time.perf_counter()
                    try:
                        here.network.wait_ready(_MOST_SECONDS)
                    except sppda.SppdaError:
                        if time.perf_counter() - started < _MOST_SECONDS:
                            raise
                    seconds, status = time.perf_counter() - started, here.network.status()
            detail = f"{seconds:.1f} s; one copy takes {limit:.1f} s"
            if not status["ready"]:
                sent = min(1, (status["placement_bytes"] - before) / size)
                pace = seconds / sent / limit if sent else math.inf
                detail = f"at least: {sent:.1%} sent in {seconds:.0f} s; {pace:.0f} at that pace"
                seconds += (1 - sent) * limit
            what = f"{transport}, amid lookups: time over the limit"
            _judge(score, release, what, seconds / limit, 1.7, detail)


class _Planned:
    """Example 1's members, by name, under a server that plans from a network file.

    A fourth user of the first helper may join.
    """

    ARRAY = bare_array((4, 2))
    SHARES = 'helper_memory = "1/2"\nprivate_memory = "1/6"'
    SIZES = 'helper_size = "12MB"\nprivate_size = "5MB"'

    def __init__(self, here: Bench) -> None:
        self.network = here.network
        self.files = here.publish(24, 1_000_000)
        self._path = here.network.folder / "planned.toml"
        self._users = dict(zip("abcfde", here.network.users, strict=True))
        for name, node in self._users.items():
            here.network.flags[node] += ["--id", name]
        here.network.flags["server"] += ["--config", str(self._path)]

    def shares(self) -> None:
        self._start(self.SHARES)

    def grown(self) -> None:
        self._start(self.SHARES)
        self._write(self.SHARES, "abcf")
        os.kill(self.network.pids["server"], signal.SIGHUP)
        self._await(lambda: self.network.status()["K"] == 6, "take up the new user")
        self.network.start(self._users["f"])
        self.settle()

    def given(self) -> None:
        """Two favourites, and even demand for the rest."""
        rows = (f"{file.name},{30 if n < 2 else 1}\n" for n, file in enumerate(self.files))
        self._path.with_name("weights.csv").write_text("".join(rows))
        self._start(f'{self.SIZES}\npopularity = "weights.csv"\nactive_users = 5')
        if not self._uses_both_tiers():
            raise SystemExit("The given popularity did not put both tiers to use.")

    def learned(self) -> None:
        """Likewise, as five users show it by asking at once."""
        self._start(self.SIZES)
        favourites, others = self.files[:2], self.files[2:]
        for turn in range(300):
            for file in favourites:
                self.fetch([file] * 5)
            self.fetch([others[(5 * turn + k) % len(others)] for k in range(5)])
            if turn % 10 == 9 and turn > 20 and self._uses_both_tiers():
                return
        raise SystemExit("The server did not learn to use both tiers.")

    def fetch(self, files: Sequence[Path]) -> None:
        site = self.network.site
        gateways = (site.url(self._users[name]) for name in "abcde")
        urls = (f"{url}/files/{file.name}" for url, file in zip(gateways, files, strict=True))
        fetch(site.hosts, list(map(Request, urls, files)))

    def settle(self) -> None:
        """Until the server is ready, and no cache has changed for three seconds."""

        def rests() -> bool:
            before = self.network.site.wait_ready()["placement_bytes"], self.cached()
            time.sleep(3)
            status = self.network.status()
            busy = status["tiers"]["planning"] or not status["ready"]
            return not busy and before == (status["placement_bytes"], self.cached())

        self._await(rests, "come to rest")

    def cached(self) -> set[tuple[Path, int, int]]:
        """Each cache file with its time and size. One that is written again is another."""
        found = set()
        for node in (*self.network.helpers, *self.network.users):
            for path in self.network.state(node).glob("cache/*/*"):
                with contextlib.suppress(FileNotFoundError):
                    found.add((path, (stat := path.stat()).st_mtime_ns, stat.st_size))
        return found

    def _uses_both_tiers(self) -> bool:
        self.settle()
        tiers = self.network.status()["tiers"]
        return bool(tiers["hot"]["stripes"] and tiers["coded"]["stripes"])

    def _start(self, scheme: str) -> None:
        self._write(scheme, "abc")
        self.network.start(*(node for node in self.network.nodes if node != self._users["f"]))
        self.settle()

    def _write(self, scheme: str, first: str) -> None:
        helpers = (f"[[helpers]]\nusers = {json.dumps([*users])}" for users in (first, "de"))
        self._path.write_text("\n".join(["[scheme]", scheme, *helpers]))

    @staticmethod
    def _await(condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + _MOST_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                raise SystemExit(f"The network did not {what}.")
            time.sleep(0.05)


def _cut_in_half(folder: Path) -> None:
    for path in folder.rglob("*"):
        if path.is_file():
            os.truncate(path, path.stat().st_size // 2)


def _lose_state(site: _Planned, damage: Callable[[Path], None]) -> tuple[float, float, str]:
    """The bytes that are sent and those that are dropped, over the caches' contents."""
    network, before = site.network, site.cached()
    network.stop("server")
    damage(network.state("server"))
    sent = network.sent_bytes()
    network.start("server")
    try:
        site.settle()
    except sppda.SppdaError as error:
        if not network.ended():
            raise
        return math.inf, math.nan, str(error)
    sent, placed = network.sent_bytes() - sent, network.status()["placement_bytes"]
    held, dropped = (sum(size for *_, size in one) for one in (before, before - site.cached()))
    site.fetch(site.files[:5])  # whatever was kept must still give the right bytes
    detail = f"{placed / 1e6:.1f} MB placed, {dropped / 1e6:.1f} dropped, of {held / 1e6:.1f}"
    return sent / held, dropped / held, detail


def lost_state(score: Score) -> None:
    """The caches are whole, and the stopped server's state is deleted or cut short.

    The figure is all that the restarted server sends, over what the caches held. It is infinite
    if the server does not start. With learned popularity nothing is placed unasked, so there the
    loss shows in what the caches drop. The link is not shaped, since only bytes count.
    """
    for prepare in (_Planned.shares, _Planned.grown, _Planned.given, _Planned.learned):
        for how, damage in (("deleted", shutil.rmtree), ("cut short", _cut_in_half)):
            for release in (latest(), CURRENT):
                with bench(Transport.RELAY, _Planned.ARRAY, bits=None, release=release) as here:
                    prepare(site := _Planned(here))
                    sent, dropped, detail = _lose_state(site, damage)
                what = f"{prepare.__name__}, state {how}"
                _judge(score, release, f"{what}: placed again", sent, 0.02, detail)
                if prepare is _Planned.learned:
                    score.show(f"{what}: dropped, {release.name}", dropped)


if __name__ == "__main__":
    run(placing, many, publishing, yielding, repair, away, caps, shallow, lookups, lost_state)
