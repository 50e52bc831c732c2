"""What the benchmarks of folders and players share: their settings, titles and networks.

The environment changes every case:

    TITLE_SECONDS=20   shortens the titles and the folders, in proportion to the usual 60
    BASELINES=1        also runs uncoded delivery and nginx, where a case does not need them
    RELEASE=213f79e    runs that release's daemons

Each case has a sealed network of its own, so cases can run side by side in separate processes.
"""

import contextlib
import os
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.peers import peak_megabytes
from benchmarks.releases import install
from benchmarks.scoring import Score
from benchmarks.traces import zipf
from sppda.arrays.network import as_profile
from sppda.wire.auth import Access
from sppda_lab.config.deployment import Deployment
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.workloads.deliveries import Kind, Source, serving
from sppda_lab.workloads.titles import Form, Title, write_title
from sppda_lab.workloads.viewers import Viewer, staggered
from sppda_server.caching.sizing import Sizing, bare_array

TITLE_SECONDS = float(os.environ.get("TITLE_SECONDS", 60))
SCALE = TITLE_SECONDS / 60
BASELINES: tuple[Kind, ...] = ("uncoded", "nginx") if os.environ.get("BASELINES") else ()
PLAYER_BITS, LINK_BITS, START_SECONDS = 2e6, 20e6, 4
FRAMING = 1.046
"""The kernel's bytes for each byte that nginx sends, at an MTU of 1500."""
_ZIPF = 0.8


def write_titles(
    library: Path, count: int, seconds: float = TITLE_SECONDS, form: Form = "hls", first: int = 0
) -> list[Title]:
    """Their numbers, which are their seeds too, begin with `first`."""
    return [
        write_title(library, f"title-{n}", seconds=seconds, bits=PLAYER_BITS, form=form, seed=n)
        for n in range(first, first + count)
    ]


def one_each(titles: Sequence[Title], within: float = START_SECONDS) -> list[Viewer]:
    """User k plays the k-th title."""
    return staggered(range(1, len(titles) + 1), titles, within, seed=0)


class Skewed(NamedTuple):
    deployment: Deployment
    viewers: list[Viewer]
    missing: list[Viewer]
    """Those whose titles are not among the favourites that ordinary caches would hold whole."""


def skewed_demand(library: Path, profile: str, titles: int, helper: int, private: int) -> Skewed:
    """Every user plays one title, by Zipf's law. The server is given the weights.

    The caches' sizes are in titles. Each viewer draws from its own equal part of the distribution,
    so that so few draws still follow the weights.
    """
    catalogue, weights = write_titles(library, titles), zipf(titles, _ZIPF)
    array, random = bare_array(as_profile(profile)), np.random.default_rng(0)
    quantiles = (random.permutation(array.users) + random.random(array.users)) / array.users
    ranks = np.searchsorted(weights.cumsum(), quantiles).tolist()
    viewers = one_each([catalogue[rank] for rank in ranks])
    by_name = {
        part.name.encode(): float(weight)
        for title, weight in zip(catalogue, weights, strict=True)
        for part in title.parts
    }
    size = max(title.size for title in catalogue)
    sizing = Sizing(helper * size, private * size, by_name, array.users)
    missing = [one for one, rank in zip(viewers, ranks, strict=True) if rank >= helper + private]
    return Skewed(Deployment(array, library, sizing=sizing), viewers, missing)


def placed(deployment: Deployment, delay: float = 0, program: Sequence[str] = ()) -> LabNetwork:
    """Every daemon runs with its default settings, and is placed before any rate is set."""
    network = LabNetwork(deployment, Access(secrets.token_urlsafe()), sealed=True, delay=delay)
    if not program and (release := os.environ.get("RELEASE")):
        program = install(release).sppda
    network.programs = dict.fromkeys(network.nodes, program)
    return network


@contextlib.contextmanager
def limited(
    network: LabNetwork,
    kind: Kind = "coded",
    bits: float = LINK_BITS,
    delay: float = 0,
    *,
    restart: bool = False,
) -> Iterator[Source]:
    """A second coded delivery on one network needs `restart`. Uncoded delivery restarts anyway."""
    with serving(network, kind, restart=restart) as source:
        network.shape(bits, delay=delay)
        try:
            yield source
        finally:
            network.shape(delay=delay)


def largest_daemon(network: LabNetwork) -> tuple[float, str]:
    """The peak in MB since its last start, and the node."""
    return max((peak_megabytes(network, node), node) for node in network.nodes)


def judge_memory(score: Score, what: str, largest: tuple[float, str]) -> None:
    score.at_most(f"{what}: peak memory, MB", largest[0], 200, largest[1])
