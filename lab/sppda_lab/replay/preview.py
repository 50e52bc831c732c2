"""The tiers that a server would start with, from the files' sizes alone."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path

from sppda import InputError, UnevenSPPDA
from sppda.arrays.network import Profile
from sppda_lab.terminal.notes import note
from sppda_server.library.folder import Library
from sppda_server.library.snapshot import Snapshot
from sppda_server.library.versions import FileEntry, Signature
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.forecast import unmatched_warning
from sppda_server.tiers.review import Reviews
from sppda_server.tiers.sizing import STRIPE_BYTES, Sizing, Tier
from sppda_server.tiers.tally import Tally, tally


def stand_in(sizes: Mapping[bytes, int], stripe_size: int) -> Snapshot:
    """A library of these sizes, with numbers for digests."""
    numbers, files = itertools.count(), {}
    for name, size in sizes.items():
        digests = (b"\1" + next(numbers).to_bytes(30) + b"\0" for _ in range(0, size, stripe_size))
        files[name] = FileEntry(name, Signature(size, 0, 0, 0), b"?", b"".join(digests))
    return Snapshot(files, stripe_size)


def preview(
    profile: Profile, sizing: Sizing, library: Path
) -> tuple[UnevenSPPDA, Tally, float, list[int]]:
    """The array, the tiers, the expected link bytes for each byte that is asked for, and the
    bytes in each helper."""
    sizes = {name: signature.size for name, signature in Library(library).walk()[0].items()}
    if not sizing.weights:
        note("With no --popularity, all files are taken to be equally popular.")
    if not sizing.active:
        note("With no --active-users, all users are taken to download at once.")
    weights, active = sizing.weights or dict.fromkeys(sizes, 1.0), sizing.active or sum(profile)
    curator = Curator(dataclasses.replace(sizing, weights=weights, active=active), profile, 0)
    curator.follow(stand_in(sizes, STRIPE_BYTES), 0)
    reviews = Reviews(curator)
    reviews.adopt(verdict := reviews.review())
    if verdict.unmatched:
        note(unmatched_warning(verdict.unmatched))
    if verdict.rated is None:
        raise InputError(f"The library {library} has no file with any bytes and a weight.")
    array, (hot, coded) = (
        curator.split.array,
        (curator.shelves[one].used for one in (Tier.IN_HELPERS, Tier.CODED)),
    )
    held = [
        hot * bool(users) + rows * coded
        for rows, users in zip(array.rows_by_helper, profile, strict=True)
    ]
    return array, tally(curator), float(verdict.rated.cost), held
