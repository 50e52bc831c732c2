"""The ways to deliver a workload on a placed network, and what the link carries meanwhile."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.nginx import file_server
from sppda_lab.workloads.traces import Request

Kind = Literal["coded", "uncoded", "nginx"]
_QUIET_SECONDS, _QUIET_BYTES, _MOST_QUIET_WAITS = 0.1, 1500, 100


@dataclass(frozen=True)
class Source:
    """Where the users read. The lists have an entry for each user."""

    network: LabNetwork
    kind: Kind
    files_urls: Sequence[str]
    cached: Sequence[float]
    """The share of each file that the user need not ask for."""


@dataclass
class Traffic:
    """`counted` fills it in at the end of its block."""

    requests: list[tuple[int, Request]]
    """Each with its user's number."""
    seconds: float = 0.0
    kernel_bytes: int | None = None
    link_bytes: int | None = None
    """What the sppda server wrote. nginx has no such count."""

    @property
    def user_bytes(self) -> int:
        """The most that one user read. Theory is S/F times this."""
        read: Counter[int] = Counter()
        for user, request in self.requests:
            read[user] += request.size
        return max(read.values(), default=0)


@contextlib.contextmanager
def serving(network: LabNetwork, kind: Kind, *, restart: bool = True) -> Iterator[Source]:
    """Limit the link inside the block, and lift the limit before the next one.

    The server and the users start again, so that no stripe is in a user's memory and nothing is
    known of the link. Only a network that has delivered nothing can do without that `restart`.
    nginx runs on the server's host, and its clients have the same caches as the users.
    """
    site = network.site
    if kind == "nginx":
        assert site.deployment.library
        with file_server(site.hosts, "server", site.deployment.library) as url:
            yield Source(network, kind, [url] * len(network.users), cached_shares(network))
        return
    flags = [flag for flag in network.flags["server"] if flag != "--uncoded"]
    flags += ["--uncoded"] if kind == "uncoded" else []
    if restart or flags != network.flags["server"]:
        network.flags["server"] = flags
        network.stop(*network.users)
        network.stop("server")
        network.restart("server")
        network.restart(*network.users)
        network.wait_ready()
    urls = [f"{site.url(user)}/files" for user in network.users]
    yield Source(network, kind, urls, [0.0] * len(urls))


def cached_shares(network: LabNetwork) -> list[float]:
    """For each user, the share of the library that fits its own cache and its helper's."""
    deployment = network.site.deployment
    array = deployment.array
    if deployment.sizing is None:
        return [stars / array.subfiles for stars in array.stars_by_user]
    assert deployment.library
    total = sum(path.stat().st_size for path in deployment.library.rglob("*") if path.is_file())
    helpers, private = deployment.cache_sizes(total)
    sizes = [private + helpers[array.helper_of(k) - 1] for k in range(1, array.users + 1)]
    return [min(1.0, size / total) for size in sizes]


@contextlib.contextmanager
def counted(source: Source) -> Iterator[Traffic]:
    """Bytes that are still on their way when the block ends count too, though nobody reads them."""
    site, traffic = source.network.site, Traffic([])
    written = None if source.kind == "nginx" else site.status()["link_bytes"]
    kernel, started = site.hosts.sent_bytes(), time.perf_counter()
    yield traffic
    traffic.seconds = time.perf_counter() - started
    site.check_alive()
    if kernel is not None:
        traffic.kernel_bytes = _sent_once_quiet(source.network) - kernel
    if written is not None:
        traffic.link_bytes = site.status()["link_bytes"] - written


def _sent_once_quiet(network: LabNetwork) -> int:
    sent = network.sent_bytes()
    for _ in range(_MOST_QUIET_WAITS):
        time.sleep(_QUIET_SECONDS)
        before, sent = sent, network.sent_bytes()
        if sent - before < _QUIET_BYTES:
            break
    return sent
