"""Files that a site holds: the time of a hit against nginx's, and what pinned files cost the link.

    python -m benchmarks.hits [fresh pinned]

Needs root, nginx and curl.
"""

import contextlib
import os
import random
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

from benchmarks.peers import Request, fetch
from benchmarks.scoring import Score, run
from sppda_lab.config.deployment import Deployment
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.nginx import file_server, nginx
from sppda_lab.testbed.workspace import scratch
from sppda_server.caching.sizing import Sizing, bare_array

MIB = 1 << 20
_REPEATS, _PORT = 100, 8081
_PROXY = """proxy_cache_path {folder}/proxied keys_zone=site:1m; proxy_temp_path {folder}/temp;
server {{ listen {host}:{port};
location / {{ proxy_pass {origin}; proxy_cache site; proxy_cache_valid 200 1h; }} }}"""


@contextlib.contextmanager
def _site(
    sizes: dict[str, int], sizing: Sizing, flags: Sequence[str] = (), delay: float = 0
) -> Iterator[tuple[LabNetwork, Path]]:
    with scratch() as library:
        for name, size in sizes.items():
            (library / name).parent.mkdir(exist_ok=True)
            (library / name).write_bytes(os.urandom(size))
        deployment = Deployment(bare_array((2, 1)), library, sizing=sizing)
        with LabNetwork(deployment, sealed=True, start=False, delay=delay) as network:
            network.flags["user-1"] += flags
            network.start()
            network.wait_ready()
            yield network, library


def _seconds(network: LabNetwork, url: str, *options: str) -> float:
    """As curl times it, from connecting to the last byte."""
    command = ["curl", "-sSf", "--noproxy", "*", "-o", os.devnull, "-w", "%{time_total}", url]
    with network.site.hosts.inside("user-1"):
        return float(subprocess.run([*command, *options], capture_output=True, check=True).stdout)


def fresh(score: Score) -> None:
    """A file of 3 MiB behind a round trip of 600 ms. nginx is a proxy cache that has it."""
    no_store = ("-H", "Cache-Control: no-store")
    for cache, sizes in (("its helper", (4 * MIB, 0)), ("its own cache", (0, 4 * MIB))):
        sizing = Sizing(*sizes, {b"hot": 1}, 1)
        with _site({"hot": 3 * MIB}, sizing, ["--max-age", "1h"], 0.6) as (network, library):
            hosts, ours = network.site.hosts, f"{network.site.url('user-1')}/files/hot"
            host = hosts.address("user-1")
            with file_server(hosts, "server", library) as origin:
                proxy = _PROXY.format(folder=network.folder, host=host, port=_PORT, origin=origin)
                with nginx(hosts, "user-1", proxy, _PORT):
                    theirs = f"http://{host}:{_PORT}/hot"
                    fetch(hosts, [Request(url, library / "hot") for url in (ours, theirs)])
                    asked = [(ours,), (ours, *no_store), (theirs,)]
                    runs = [[_seconds(network, *one) for one in asked] for _ in range(_REPEATS)]
        again, read, peer = map(median, zip(*runs, strict=True))
        detail = f"{1000 * again:.1f} ms against {1000 * peer:.1f} ms"
        score.at_most(f"a hit in {cache}, read again: over nginx's time", again / peer, 2, detail)
        score.show(
            "  read from the disk and checked each time", read / peer, f"{1000 * read:.1f} ms"
        )


def pinned(score: Score) -> None:
    """The pins take half of the helper. Its users then read three times its size, five times."""
    pins = {f"course/{n}": 2 * MIB for n in range(5)}
    others = {f"news/{n}": 2 * MIB for n in range(30)}
    sizing = Sizing(20 * MIB, 0, pins=((b"course/**",), ()))
    with _site(pins | others, sizing) as (network, library):

        def read(user: int, name: str) -> int:
            url = f"{network.site.url(f'user-{user}')}/files/{name}"
            return fetch(network.site.hosts, [Request(url, library / name)]).kernel_bytes

        for turn, name in enumerate(random.Random(0).sample([*others] * 5, 5 * len(others))):
            read(1 + turn % 2, name)
        share = sum(read(2, name) for name in pins) / sum(pins.values())
    score.at_most("pinned files: share that crosses the link", share, 0.02, f"{share:.5f}")


if __name__ == "__main__":
    run(fresh, pinned)
