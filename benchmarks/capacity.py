"""Large files, many files, many users and late users, on loopback. Needs curl and 25 GB of disk.

python -m benchmarks.capacity [large small users staggered]
"""

import contextlib
import filecmp
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import psutil

import sppda
from benchmarks.peers import Request, arena, fetch, peak_megabytes
from benchmarks.releases import CURRENT
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.samples import make_library, write_random
from sppda_lab.testbed.trial import run_trial
from sppda_lab.testbed.workspace import scratch

MIB = 1 << 20


@contextlib.contextmanager
def _placed(deployment: Deployment) -> Iterator[tuple[LabNetwork, float]]:
    """A ready network, and the seconds from starting its processes until then.

    Each daemon is started as in a deployment. A fork would seem to take less memory.
    """
    network, started = LabNetwork(deployment), time.perf_counter()
    network.programs = dict.fromkeys(network.nodes, CURRENT.sppda)
    with network:
        yield network, time.perf_counter() - started


def _one_file(size: int) -> tuple[float, float, dict[str, float]]:
    """Seconds to place a file and for user 1 to get it, and each daemon's peak memory."""
    with scratch() as folder:
        (library := folder / "library").mkdir()
        write_random(library / "big", size, 0)
        with _placed(Deployment(example(), library)) as (network, placing):
            request = Request(f"{network.url('user-1')}/files/big", library / "big")
            seconds = fetch(network.site.hosts, [request]).seconds
            return (
                placing,
                seconds,
                {node: peak_megabytes(network, node) for node in network.nodes},
            )


def _small_files(count: int) -> tuple[float, float, float]:
    """Seconds to place files of 4 KiB, and to fetch a tenth by `sppda get` and one by one."""
    with scratch() as folder:
        for n in range(count):
            (library := folder / "library" / str(n % 10)).mkdir(parents=True, exist_ok=True)
            write_random(library / str(n), 4096, n)
        with _placed(Deployment(example(), folder / "library")) as (network, placing):
            url, started = network.url("user-1"), time.perf_counter()
            get = ["get", "0", "--client", url, "-o", str(folder / "get")]
            subprocess.run([*CURRENT.sppda, *get], check=True, capture_output=True)
            between = time.perf_counter()
            curl = ["curl", "-sSf", "--create-dirs", "-o", f"{folder}/curl/1/#1"]
            subprocess.run([*curl, f"{url}/files/1/[1-{count}:10]"], check=True)
            ended = time.perf_counter()
        for n in range(0, count, 10):
            for copy in (f"get/0/{n}", f"curl/1/{n + 1}"):
                if not filecmp.cmp(
                    folder / copy, folder / "library" / copy.partition("/")[2], False
                ):
                    raise SystemExit(f"{copy} has wrong bytes.")
    return placing, between - started, ended - between


def large(score: Score) -> None:
    tenth, (placing, seconds, peaks) = _one_file(512 * MIB), _one_file(5120 * MIB)
    detail = ", ".join(f"{n} {peaks[n]:.0f}" for n in ("server", "relay", "helper-1", "user-1"))
    score.at_most("5 GiB file: most memory of any daemon, MB", max(peaks.values()), 200, detail)
    for what, big, little in (("place", placing, tenth[0]), ("deliver", seconds, tenth[1])):
        detail = f"{big:.1f} s against {little:.1f} s"
        score.at_most(
            f"  time to {what} it / 10 x that of 512 MiB", big / little / 10, 1.25, detail
        )


def small(score: Score) -> None:
    usual = _small_files(10_000)
    labels = ("place 10,000 files", "sppda get 1,000", "curl 1,000 in turn")
    for label, seconds, target in zip(labels, usual, (30, 10, 10), strict=True):
        score.at_most(f"{label}, seconds", seconds, target)
    for label, many, few in zip(labels, _small_files(100_000), usual, strict=True):
        score.at_most(f"  ten times as many / 10 x {label}", many / few / 10, 1.25, f"{many:.1f} s")


def users(score: Score) -> None:
    for each in (1, 2, 5, 10):
        array = sppda.plan([each] * 10, helper_memory="1/5", private_memory="1/10").array
        with scratch() as folder:
            names = make_library(folder / "library", array.users, 4 * MIB)
            deployment = Deployment(array, folder / "library").with_window(2)
            with _placed(deployment) as (network, _):
                server = psutil.Process(network.pids["server"])
                cpu = sum(server.cpu_times()[:2])
                trial = run_trial(
                    network.site, [(k, name.encode()) for k, name in enumerate(names, 1)]
                )
                cpu, rounds = sum(server.cpu_times()[:2]) - cpu, network.status()["rounds"]
                if not trial.ok:
                    raise SystemExit("A user did not get its file.")
                detail = (
                    f"F={array.subfiles}, S/F={float(array.rate):.2f}, {rounds} rounds in "
                    f"{trial.seconds:.1f} s; server {1000 * cpu / rounds:.0f} ms CPU a round, "
                    f"peak {peak_megabytes(network, 'server'):.0f} MB"
                )
        ratio = trial.link_bytes / (float(array.rate) * 4 * MIB)
        score.show(f"{array.users} users on 10 helpers: written / (S/F x file size)", ratio, detail)


def staggered(score: Score) -> None:
    """Needs root and nginx, for the shaped link."""
    with arena(example(), 48 * MIB, Transport.RELAY) as here:

        def download(n: int) -> float:
            time.sleep(0.2 * n)
            return here.sppda([n + 1]).seconds

        here.network.shape(10.5e6)
        with ThreadPoolExecutor(5) as pool:
            seconds = max(pool.map(download, range(5)))
        ratio = here.network.status()["link_bytes"] / (here.size / 2)
        what = "five users 0.2 s apart: written / (S/F x file size)"
        score.at_most(what, ratio, 1.1, f"downloads of {seconds:.0f} s")


if __name__ == "__main__":
    run(large, small, users, staggered)
