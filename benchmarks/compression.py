"""What cold files cost on the link, beside `gzip -1` of each file. Needs root.

    python -m benchmarks.compression [text folders singly thin subfiles incompressible fast]

The text is the source of this Python's standard library. Link bytes are all that the server wrote,
with every header and manifest.
"""

import contextlib
import gzip
import sysconfig
import time
import urllib.request
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np
import psutil

import sppda
from benchmarks.scoring import Score, run
from sppda.coding.compression import compress
from sppda.coding.layout import Span, Stripe
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch
from sppda_lab.workloads.deliveries import Traffic, counted, serving
from sppda_lab.workloads.folders import Folder, fetch_folders
from sppda_server.caching.sizing import Sizing, bare_array

MIB = 1 << 20
_TARGET = 1.1
_SMALL_BYTES = 4000

Folders = Mapping[str, list[bytes]]


@cache
def _sources() -> list[bytes]:
    paths = sorted(Path(sysconfig.get_path("stdlib")).rglob("*.py"))
    return [data for one in paths if "site-packages" not in one.parts if (data := one.read_bytes())]


def _text(size: int) -> bytes:
    """Repeats lie much further apart than a stripe."""
    once = b"".join(_sources())
    return (once * -(-size // len(once)))[:size]


def _small_sources() -> list[bytes]:
    return [one for one in _sources() if len(one) < _SMALL_BYTES]


class _Served:
    def __init__(self, network: LabNetwork, library: Path, folders: Folders) -> None:
        self.network, self.folders, self._library = network, folders, library

    def publish(self) -> None:
        for name, files in self.folders.items():
            (self._library / name).mkdir(parents=True)
            for file, data in zip(self._names(name), files, strict=True):
                (self._library / file).write_bytes(data)

    def fetch(self, name: str, rate: str | None = None) -> Traffic:
        """The first user runs `sppda get`, and every byte is compared."""
        sizes = dict(zip(self._names(name), map(len, self.folders[name]), strict=True))
        self.network.shape(rate)
        with serving(self.network, "coded", restart=False) as source:
            return fetch_folders(source, [Folder(self._library, name, sizes)])

    def fetch_singly(self, name: str) -> Traffic:
        """Each file is asked for once the one before has come, so no two share a round."""
        with serving(self.network, "coded", restart=False) as source, counted(source) as traffic:
            for file, data in zip(self._names(name), self.folders[name], strict=True):
                with urllib.request.urlopen(f"{self.network.url(1)}/files/{file}") as response:
                    assert response.read() == data
        return traffic

    def judge(
        self, score: Score, what: str, name: str, rate: str | None = None, *, singly: bool = False
    ) -> None:
        files = self.folders[name]
        traffic = self.fetch_singly(name) if singly else self.fetch(name, rate)
        zipped = sum(len(gzip.compress(one, 1)) for one in files)
        assert traffic.link_bytes and traffic.kernel_bytes
        detail = (
            f"kernel {traffic.kernel_bytes / zipped:.2f}, plain {sum(map(len, files)) / zipped:.2f}"
            f", {traffic.seconds:.1f} s"
        )
        score.at_most(f"{what} / gzip -1", traffic.link_bytes / zipped, _TARGET, detail)

    def _names(self, name: str) -> list[str]:
        return [f"{name}/module_{n}.py" for n in range(len(self.folders[name]))]


@contextlib.contextmanager
def _cold(transport: Transport, folders: Folders) -> Iterator[_Served]:
    """Two users, whose caches have no room."""
    with scratch() as folder:
        library = folder / "library"
        library.mkdir()
        deployment = Deployment(bare_array((2,)), library, transport, sizing=Sizing(0, 0))
        served = _Served(LabNetwork(deployment, sealed=True), library, folders)
        served.publish()
        with served.network:
            yield served


def text(score: Score) -> None:
    for transport in Transport:
        with _cold(transport, {"text": [_text(16 * MIB)]}) as served:
            served.judge(score, f"{transport}, one file of 16 MiB", "text")


def folders(score: Score) -> None:
    every, small = _sources()[::4], _small_sources()[1::2]
    for transport in Transport:
        with _cold(transport, {"every": every, "small": small}) as served:
            served.judge(score, f"{transport}, {len(every)} source files", "every")
            served.judge(score, f"{transport}, {len(small)} files under 4 kB", "small")


def singly(score: Score) -> None:
    files = _sources()[::10]
    for transport in Transport:
        with _cold(transport, {"every": files}) as served:
            what = f"{transport}, {len(files)} source files, one at a time"
            served.judge(score, what, "every", singly=True)


def thin(score: Score) -> None:
    content = {"text": [_text(2 * MIB)], "every": _sources()[::20], "small": _small_sources()[1::3]}
    for transport in Transport:
        with _cold(transport, content) as served:
            for name, what in (
                ("text", "one file of 2 MiB"),
                ("every", f"{len(content['every'])} source files"),
                ("small", f"{len(content['small'])} files under 4 kB"),
            ):
                served.judge(score, f"{transport}, 2 Mbit/s, {what}", name, "2mbit")


def subfiles(score: Score) -> None:
    """With many rows, a piece is short fragments of its stripe.

    The caches here are fixed shares, so the text goes plainly while it is placed and, with the
    helper gone, as repair.
    """
    rows, data = 4000, _text(4 * MIB)
    array = sppda.SPPDA([[0]] * (rows - 1) + [[1]], (1,), rows - 1)
    zipped = len(gzip.compress(data, 1))
    with scratch() as folder:
        library = folder / "library"
        library.mkdir()
        network = LabNetwork(Deployment(array, library), sealed=True)
        with network:
            network.shape("4mbit")
            (served := _Served(network, library, {"text": [data]})).publish()
            placed = network.wait_ready()["placement_bytes"]
            score.show(f"F = {rows}, 4 Mbit/s, placement / gzip -1", placed / zipped)
            network.kill("helper-1")
            served.judge(score, f"F = {rows}, 4 Mbit/s, a reader", "text", "4mbit")


def incompressible(score: Score) -> None:
    """The sample is all that random bytes pay. It weighs most on a reader's smallest pieces."""
    size, piece = 64 * MIB, 256 << 10
    data = np.random.default_rng(1).bytes(size)
    spans, began = [Span(Stripe(bytes(32), piece), 0, piece)], time.process_time()
    for start in range(0, size, piece):
        assert compress(spans, memoryview(data)[start : start + piece], 6) is None
    sampling = time.process_time() - began
    with _cold(Transport.RELAY, {"random": [data]}) as served:
        server = psutil.Process(served.network.pids["server"])
        before, traffic = sum(server.cpu_times()[:2]), served.fetch("random")
        spent = sum(server.cpu_times()[:2]) - before
    assert traffic.link_bytes
    score.at_most("random: link bytes / file size", traffic.link_bytes / size, 1.001)
    detail = f"{sampling / size * 1e9:.3f} s of {spent / size * 1e9:.2f} s a GB"
    score.at_most("random: sampling / the server's CPU", sampling / spent, 0.05, detail)


def fast(score: Score) -> None:
    """Random bytes stand for text that is not compressed."""
    size, runs, dice = 30 * MIB, 3, np.random.default_rng(1)
    for rate in ("1gbit", None):
        content = {f"text{n}": [bytes(n + 1) + _text(size - n - 1)] for n in range(runs)}
        content |= {f"random{n}": [dice.bytes(size)] for n in range(runs)}
        with _cold(Transport.RELAY, content) as served:
            pairs = [
                [served.fetch(f"{kind}{n}", rate).seconds for kind in ("text", "random")]
                for n in range(runs)
            ]
        ours, plain = map(median, zip(*pairs, strict=True))
        what, detail = "time of text / of random bytes", f"{ours:.2f} s against {plain:.2f} s"
        if rate:
            score.at_most(f"1 Gbit/s: {what}", ours / plain, 1.1, detail)
        else:
            score.show(f"unshaped: {what}", ours / plain, detail)


if __name__ == "__main__":
    run(text, folders, singly, thin, subfiles, incompressible, fast)
