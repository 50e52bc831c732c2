"""The tools that people would use instead, and curl as everybody's client."""

import contextlib
import filecmp
import shlex
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from sppda import SPPDA
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.measure.meter import Link, placed
from sppda_lab.testbed.cluster import Cluster
from sppda_lab.testbed.hosts import LINK, Hosts, SealedNetwork
from sppda_lab.testbed.samples import make_library
from sppda_lab.testbed.workspace import scratch

_NGINX = """
daemon off; user root; worker_processes auto; pid {folder}/nginx.pid; error_log stderr;
events {{}}
http {{ access_log off; sendfile on; tcp_nopush on; server {{ listen {host}:8080; root {root}; }} }}
"""
Sink = Literal["pipe", "file", "nothing"]
_SINKS: dict[Sink, str] = {
    "pipe": "{curl} | {cmp} -",
    "file": "{curl} -o {file} && {cmp} {file}",
    "nothing": "{curl} -o /dev/null",
}


class Request(NamedTuple):
    url: str
    original: Path
    start: int = 0
    """The bytes before this are in the client's caches."""


class Run(NamedTuple):
    seconds: float
    kernel_bytes: int


def fetch(hosts: Hosts, requests: Sequence[Request], token: str = "", into: Sink = "pipe") -> Run:
    """One curl a request, all at once. Timed until cmp has agreed with the last byte of each."""
    with tempfile.TemporaryDirectory(prefix="sppda-") as folder:
        before, started, processes = hosts.sent_bytes() or 0, time.perf_counter(), []
        for n, (url, original, start) in enumerate(requests):
            curl = ["curl", "-sSf", "-H", f"Authorization: Bearer {token}", url]
            curl += ["-r", f"{start}-"] if start else []
            command = _SINKS[into].format(
                curl=shlex.join(curl),
                cmp=shlex.join(["cmp", "-i", f"{start}:0", str(original)]),
                file=shlex.quote(f"{folder}/{n}"),
            )
            processes.append(subprocess.Popen(command, shell=True))
        codes = [process.wait() for process in processes]
        seconds = time.perf_counter() - started
    if any(codes):
        raise SystemExit("A download failed, or its bytes differ.")
    return Run(seconds, (hosts.sent_bytes() or 0) - before)


class Arena:
    """sppda and nginx on the same host, behind the same link, serving the same files."""

    def __init__(self, cluster: Cluster, hosts: SealedNetwork, files: list[Path]) -> None:
        self.cluster, self.hosts, self.files = cluster, hosts, files
        self.size = files[0].stat().st_size
        self.array = cluster.deployment.array

    def sppda(self, into: Sink = "pipe") -> Run:
        urls = [self.cluster.url(user) for user in self.cluster.users]
        requests = [
            Request(f"{u}/files/{f.name}", f) for u, f in zip(urls, self.files, strict=True)
        ]
        return fetch(self.hosts, requests, self.cluster.access.token, into)

    def nginx(self, *, cached: bool, into: Sink = "pipe") -> Run:
        """With caches, a client asks for the one range that it lacks and is given the rest free."""
        start = self.size * self.array.stars // self.array.subfiles if cached else 0
        base = f"http://{self.hosts.address('server')}:8080"
        requests = [Request(f"{base}/{file.name}", file, start) for file in self.files]
        return fetch(self.hosts, requests, into=into)

    def udpcast(self, bits: float) -> float:
        """Kernel-counted bytes for each byte of one file that udpcast sends to all the users."""
        common = ["--interface", LINK, "--nokbd"]
        copies = [self.cluster.folder / f"{user}.copy" for user in self.cluster.users]
        sender = ["udp-sender", *common, "--file", str(self.files[0])]
        sender += ["--min-receivers", str(len(copies)), "--max-bitrate", f"{0.95 * bits:.0f}"]
        commands = {"server": sender} | {
            user: ["udp-receiver", *common, "--file", str(copy)]
            for user, copy in zip(self.cluster.users, copies, strict=True)
        }
        before = self.hosts.sent_bytes()
        with contextlib.ExitStack() as stack:
            processes = [
                stack.enter_context(_running(self.hosts, node, command))
                for node, command in commands.items()
            ]
            processes[0].wait(120)
            for process in processes[1:]:  # one whose goodbye was lost would wait for ever
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(3)
        if not all(filecmp.cmp(copy, self.files[0], shallow=False) for copy in copies):
            return float("nan")
        return (self.hosts.sent_bytes() - before) / self.size


@contextlib.contextmanager
def arena(array: SPPDA, size: int, transport: Transport, *, lossy: bool = False) -> Iterator[Arena]:
    """Every daemon runs with its default settings."""
    with scratch() as folder:
        library = folder / "library"
        files = [library / name for name in make_library(library, array.users, size)]
        with placed(Deployment(array, library, transport), Link(loss=float(lossy))) as cluster:
            hosts = cluster.hosts
            assert isinstance(hosts, SealedNetwork)
            config, host = folder / "nginx.conf", hosts.address("server")
            config.write_text(_NGINX.format(folder=folder, host=host, root=library))
            subprocess.run(["sync"], check=True)  # writing back the caches would compete for CPU
            with _running(hosts, "server", ["nginx", "-c", str(config)]):
                _await_port(host, 8080)
                yield Arena(cluster, hosts, files)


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


def _await_port(host: str, port: int) -> None:
    for _ in range(200):
        with contextlib.suppress(ConnectionError), socket.create_connection((host, port)):
            return
        time.sleep(0.05)
    raise SystemExit("nginx did not start.")
