"""Uneven and growing networks, by the kernel's count. Needs root.

python -m benchmarks.growth [sized joining]
"""

import json
import os
import signal
import time
from collections.abc import Sequence

from benchmarks.scoring import Score, run
from sppda.arrays.network import as_profile
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import Flags, choose
from sppda_lab.measure.meter import Link, measure
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.probe import Status
from sppda_lab.testbed.samples import make_library
from sppda_lab.testbed.workspace import scratch
from sppda_server.caching.sizing import bare_array

MIB = 1 << 20
BITS = 50e6
SHARED = (Transport.RELAY, Transport.MULTICAST)


def sized(score: Score) -> None:
    for memory, most in (("1/4", 256), ("1/2", 3000)):
        flags = Flags(None, "10,4,2,2,2,2,1,1", memory, "0", max_subfiles=most, size_helpers=True)
        array = choose(flags).array
        for transport in SHARED:
            deployment = Deployment(array, transport=transport)
            (point,) = measure(deployment, [array], 4 * MIB, Link(BITS), baselines=False)
            what = f"average memory {memory}, {transport}: kernel over S/F"
            score.at_most(what, point.wire_rate / point.rate, 1.06, f"F={point.F}")


def _join(before: str, after: str, transport: Transport) -> tuple[float, float, Status]:
    """The kernel's count over the newcomers' caches, the seconds until the server has the new
    array, and the status. A newcomer is listed first among its helper's users."""
    old, new = as_profile(before), as_profile(after)
    names = [[f"u{n}-{k}" for k in range(size, 0, -1)] for n, size in enumerate(new)]
    with scratch() as folder:
        make_library(folder / "library", 4, 12 * MIB)
        network = LabNetwork(
            Deployment(bare_array(new), folder / "library", transport), sealed=True, start=False
        )
        nodes = dict(zip((name for own in names for name in own), network.users, strict=True))
        for name, node in nodes.items():
            network.flags[node] += ["--id", name]
        network.flags["server"] += ["--config", str(path := folder / "network.toml")]

        def listed(profile: Sequence[int]) -> set[str]:
            users = [own[-size:] for own, size in zip(names, profile, strict=False)]
            tables = (f"[[helpers]]\nusers = {json.dumps(own)}\n" for own in users)
            path.write_text(
                '[scheme]\nhelper_memory = "1/2"\nprivate_memory = "1/6"\n' + "".join(tables)
            )
            return {
                *network.helpers[: len(profile)],
                *(nodes[name] for own in users for name in own),
            }

        with network:
            network.start("server", *network.site.deployment.relays, *(first := listed(old)))
            network.site.wait_ready()
            network.shape(BITS)
            newcomers, sent, started = listed(new) - first, network.sent_bytes(), time.monotonic()
            os.kill(network.pids["server"], signal.SIGHUP)
            while network.status()["K"] != sum(new):
                time.sleep(0.02)
            seconds = time.monotonic() - started
            network.start(*newcomers)
            status = network.wait_ready()
            files = (one for node in newcomers for one in network.state(node).glob("cache/*/*"))
            return (
                (network.sent_bytes() - sent) / sum(one.stat().st_size for one in files),
                seconds,
                status,
            )


def joining(score: Score) -> None:
    for before, after in (("3,2", "4,2"), ("3,2", "3,2,2"), ("3x8", "4,3x7"), ("4,3x7", "4,4,3x6")):
        for transport in SHARED:
            ratio, seconds, status = _join(before, after, transport)
            rates = f"rate {status['rate']:.3f}, fresh {status['fresh_plan']['rate']:.3f}"
            detail = f"F={status['F']}, {rates}, {seconds:.1f} s"
            score.at_most(f"{before} to {after}, {transport}: over new caches", ratio, 1.2, detail)
        if before == "3x8":
            score.at_most("its rate, against a greedy column's", status["rate"], 1.075)


if __name__ == "__main__":
    run(sized, joining)
