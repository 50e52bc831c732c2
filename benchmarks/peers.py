"""The tools that people would use instead, and curl as everybody's client."""

import contextlib
import filecmp
import json
import os
import re
import secrets
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from sppda import SPPDA
from sppda.wire.auth import Access
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.testbed.hosts import LINK, Hosts, SealedHosts
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.nginx import file_server
from sppda_lab.testbed.samples import make_library
from sppda_lab.testbed.workspace import scratch


class Request(NamedTuple):
    url: str
    original: Path
    start: int = 0
    """The bytes before this are in the client's caches."""
    end: int | None = None
    """With this, the range stops before that byte."""


class Run(NamedTuple):
    seconds: float
    kernel_bytes: int


def offered_bytes(hosts: SealedHosts) -> int:
    """What left the server, and a full frame for each that a shaper on its interface dropped."""
    queue = json.loads(hosts.run("server", f"tc -s -j qdisc show dev {LINK}"))[0]
    return int(queue["bytes"] + 1514 * queue["drops"])


def peak_megabytes(network: LabNetwork, node: str) -> float:
    """The most that was ever resident, shared libraries included."""
    status = Path(f"/proc/{network.pids[node]}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6


def medians(repeats: int, *contenders: Callable[[], Run]) -> list[Run]:
    """The contenders take turns."""
    runs = zip(*([one() for one in contenders] for _ in range(repeats)), strict=True)
    return [
        Run(median(run.seconds for run in own), int(median(run.kernel_bytes for run in own)))
        for own in runs
    ]


def fetch(hosts: Hosts, requests: Sequence[Request], token: str = "") -> Run:
    """One curl a request, all at once. Timed until cmp has agreed with the last byte of each."""
    before, started, processes = hosts.sent_bytes() or 0, time.perf_counter(), []
    for url, original, start, end in requests:
        curl = ["curl", "-sSf", "--noproxy", "*", "-H", f"Authorization: Bearer {token}", url]
        curl += ["-H", "Cache-Control: no-store"]  # or a repeated run would come from memory
        curl += ["-r", f"{start}-{end - 1 if end else ''}"] if start or end else []
        compare = ["cmp", "-i", f"{start}:0", str(original), "-"]
        compare += ["-n", str(end - start)] if end else []
        command = f"{shlex.join(curl)} | {shlex.join(compare)}"
        with hosts.inside("user-1"):
            processes.append(subprocess.Popen(command, shell=True))
    codes = [process.wait() for process in processes]
    seconds = time.perf_counter() - started
    if any(codes):
        raise SystemExit("A download failed, or its bytes differ.")
    return Run(seconds, (hosts.sent_bytes() or 0) - before)


class Arena:
    """sppda and nginx on the same host, behind the same link, serving the same files."""

    def __init__(self, network: LabNetwork, files: list[Path], nginx_url: str) -> None:
        assert isinstance(network.site.hosts, SealedHosts)
        self.network, self.hosts, self.files = network, network.site.hosts, files
        self.nginx_url = nginx_url
        self.files_url = f"{network.site.url('user-1')}/files"
        self.size = files[0].stat().st_size
        self.array = network.site.deployment.array

    def sppda(self, users: Sequence[int] | None = None) -> Run:
        """These users, or all, each fetch the file of their number."""
        site, files = self.network.site, dict(enumerate(self.files, 1))
        requests = [
            Request(f"{site.url(f'user-{k}')}/files/{files[k].name}", files[k])
            for k in users or files
        ]
        return fetch(self.hosts, requests, site.access.token)

    def nginx(self, *, cached: bool, connections: int = 1) -> Run:
        """With caches, a client asks for the one range that it lacks and is given the rest free.

        It splits that range evenly over its `connections`.
        """
        start = self.size * min(self.array.stars_by_user) // self.array.subfiles if cached else 0
        cuts = [start + (self.size - start) * n // connections for n in range(connections)]
        requests = [
            Request(f"{self.nginx_url}/{file.name}", file, *span)
            for file in self.files
            for span in zip(cuts, [*cuts[1:], None], strict=True)
        ]
        return fetch(self.hosts, requests)

    def curl(self, *arguments: str) -> list[str]:
        bearer = f"Authorization: Bearer {self.network.site.access.token}"
        return ["curl", "-sSf", "--noproxy", "*", "-H", bearer, *arguments]

    def run_as_user(self, command: Sequence[str]) -> None:
        settings = {"SPPDA_TOKEN": self.network.site.access.token, "no_proxy": "*"}
        with self.hosts.inside("user-1"):
            subprocess.run(command, check=True, capture_output=True, env=os.environ | settings)

    def overhead(self, kernel_bytes: int) -> float:
        return kernel_bytes / (float(self.array.rate) * self.size)

    def udpcast(self, bits: float) -> float:
        """Kernel-counted bytes for each byte of one file that udpcast sends to all the users."""
        common = ["--interface", LINK, "--nokbd"]
        copies = [self.network.folder / f"{user}.copy" for user in self.network.users]
        sender = ["udp-sender", *common, "--file", str(self.files[0])]
        sender += ["--min-receivers", str(len(copies)), "--max-bitrate", f"{0.95 * bits:.0f}"]
        commands = {"server": sender} | {
            user: ["udp-receiver", *common, "--file", str(copy)]
            for user, copy in zip(self.network.users, copies, strict=True)
        }
        before = self.network.sent_bytes()
        with contextlib.ExitStack() as stack:
            processes = [
                stack.enter_context(_running(self.hosts, node, command))
                for node, command in commands.items()
            ]
            try:
                processes[0].wait(120)
            except subprocess.TimeoutExpired:  # under loss, it now and then never ends
                return float("nan")
            for process in processes[1:]:  # one whose goodbye was lost would wait for ever
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(3)
        if not all(filecmp.cmp(copy, self.files[0], shallow=False) for copy in copies):
            return float("nan")
        return (self.network.sent_bytes() - before) / self.size


@contextlib.contextmanager
def arena(
    array: SPPDA,
    size: int,
    transport: Transport,
    *,
    lossy: bool = False,
    delay: float = 0,
    congestion_control: str = "",
    program: Sequence[str] = (),
    stock: Callable[[Path], None] = lambda library: None,
) -> Iterator[Arena]:
    """Every daemon runs with its default settings, and is placed before any rate is set.

    `program` is another release's `sppda`. `stock` adds files to the library.
    """
    with scratch() as folder:
        library = folder / "library"
        files = [library / name for name in make_library(library, array.users, size)]
        stock(library)
        deployment, access = Deployment(array, library, transport), Access(secrets.token_urlsafe())
        network = LabNetwork(
            deployment,
            access,
            sealed=True,
            users_apart=lossy,
            delay=delay,
            congestion_control=congestion_control,
        )
        network.programs = dict.fromkeys(network.nodes, program)
        with network:
            hosts = network.site.hosts
            subprocess.run(["sync"], check=True)  # writing back the caches would compete for CPU
            with file_server(hosts, "server", library) as url:
                yield Arena(network, files, url)


@contextlib.contextmanager
def _running(hosts: Hosts, node: str, command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with hosts.inside(node):
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()
