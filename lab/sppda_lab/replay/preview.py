"""The tiers that a server would start with, from the files' sizes alone."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sppda import InputError, UnevenSPPDA
from sppda.arrays.network import Profile
from sppda.coding.plain import Peer
from sppda_lab.terminal.notes import note
from sppda_server.caching.forecast import unmatched_warning, weigh
from sppda_server.caching.policy import Policy, TierSizes
from sppda_server.caching.review import Reviews
from sppda_server.caching.sizing import STRIPE_BYTES, Sizing, bare_array
from sppda_server.caching.state import CacheSettings, next_state
from sppda_server.library.folder import Library
from sppda_server.library.snapshot import FileEntry, Signature, Snapshot
from sppda_server.library.walk import file_sizes

_ANY_DIGEST = bytes(32)


class Preview(NamedTuple):
    array: UnevenSPPDA
    tiers: TierSizes
    cost: float
    """The expected link bytes for each byte that is asked for."""
    ordinary_cost: float
    """The same with caches of these sizes that hold the most popular files."""
    helper_bytes: list[int]


def stand_in(sizes: Mapping[bytes, int], stripe_size: int) -> Snapshot:
    """A library of these sizes, with numbers for digests."""
    numbers, files = itertools.count(), {}
    for name, size in sizes.items():
        digests = (b"\1" + next(numbers).to_bytes(30) + b"\0" for _ in range(0, size, stripe_size))
        files[name] = FileEntry(name, Signature(size, 0, 0, 0), _ANY_DIGEST, b"".join(digests))
    return Snapshot(files, stripe_size)


def preview(profile: Profile, sizing: Sizing, library: Path) -> Preview:
    sizes = file_sizes(Library(library))
    if not sizing.weights:
        note("With no --popularity, all files are taken to be equally popular.")
    if not sizing.active:
        note("With no --active-users, all users are taken to download at once.")
    weights, active = sizing.weights or dict.fromkeys(sizes, 1.0), sizing.active or sum(profile)
    given = dataclasses.replace(sizing, weights=weights, active=active)
    settings = CacheSettings(array=bare_array(profile), sizing=given)
    policy, snapshot = Policy(settings, next_state(None, settings)), stand_in(sizes, STRIPE_BYTES)
    policy.follow(snapshot, 0)
    verdict = (reviews := Reviews(policy)).review()
    if split := reviews.other_split(verdict):
        policy = Policy(settings, policy.state().with_array(*split))
        policy.follow(snapshot, 0)
    reviews.adopt(verdict, policy)
    if verdict.unmatched:
        note(unmatched_warning(verdict.unmatched))
    if verdict.rated is None:
        raise InputError(f"The library {library} has no file with any bytes and a weight.")
    array = policy.split.array
    held = [policy.full_bytes(Peer("helper", n)) for n in range(1, len(profile) + 1)]
    ordinary = _ordinary_cost(profile, given, sizes)
    return Preview(array, policy.tier_sizes(), float(verdict.rated.cost), ordinary, held)


def _ordinary_cost(profile: Profile, sizing: Sizing, sizes: Mapping[bytes, int]) -> float:
    """The mean over the users. A cache holds as much as fits of the last file that it takes."""
    weights = weigh(sizing.weights, list(sizes), list(sizes.values())).files
    ranked = sorted(weights, key=weights.__getitem__, reverse=True)
    stored = np.cumsum([0, *(sizes[name] for name in ranked)])
    asked = np.cumsum([0, *(sizes[name] * weights[name] for name in ranked)])
    hits = np.interp([size + sizing.private for size in sizing.helpers(profile)], stored, asked)
    return float(np.average(1 - hits / asked[-1], weights=profile))
