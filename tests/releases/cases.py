"""Which releases a test is for, and the networks that several tests use."""

import pytest

from benchmarks.releases import RELEASES
from sppda import UnevenSPPDA
from sppda_server.caching.sizing import Sizing
from tests.support import distinct_files

first_release = pytest.mark.parametrize("release", RELEASES[:1], indirect=True)
later_releases = pytest.mark.parametrize("release", RELEASES[1:], indirect=True)
"""Those that know tiers, uneven arrays and growth."""

UNEVEN = UnevenSPPDA([[0, 0, 1], [0, 0, 2], [1, 2, 0]], (2, 1))

SIZE = 240_000
SMALL_FILES = distinct_files(16, SIZE)
WEIGHTS = {"f1": 40, "f2": 40} | {f"f{n}": 3 - n / 100 for n in range(3, 13)}
SKEWED = Sizing(4 * SIZE, 4 * SIZE, {name.encode(): w for name, w in WEIGHTS.items()}, 3, 12)
"""For three users: two files are hot, those with a low weight coded, and the last ones cold."""


def run_as(net, release, who):
    """At their next start, the "server", the other "nodes" or "all" are of that release."""
    nodes = {"server": net.nodes[:1], "nodes": net.nodes[1:], "all": net.nodes}[who]
    net.programs = dict.fromkeys(nodes, release.sppda)
