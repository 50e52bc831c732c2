"""The files that an operator has pinned to each helper."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sppda.arrays.network import Profile
from sppda.wire.globs import NameIndex
from sppda.wire.names import shown
from sppda_server.caching.sizing import Sizing
from sppda_server.library.names import is_temporary
from sppda_server.library.snapshot import Snapshot


class Pinned(NamedTuple):
    """At one helper."""

    files: list[bytes]
    """Those that fit."""
    stripes: dict[bytes, int]
    """Their stripes' sizes."""
    wanted: int
    """The bytes of all that its pins match."""


NOTHING = Pinned([], {}, 0)


def matching(patterns: Sequence[bytes], index: NameIndex) -> list[bytes]:
    names = dict.fromkeys(name for pattern in patterns for name in index.select(pattern))
    return [name for name in names if not is_temporary(name)]


def pinned(
    names: Sequence[bytes], snapshot: Snapshot, room: int, held: Collection[bytes]
) -> Pinned:
    """If the files have outgrown the room, those stay whose first stripes are `held` already."""
    files = {name: dict(snapshot.stripes_of(snapshot.files[name])) for name in names}
    kept, stripes = [], dict[bytes, int]()
    for name in sorted(files, key=lambda name: next(iter(files[name]), b"") not in held):
        if (size := sum(n for one, n in files[name].items() if one not in stripes)) <= room:
            room -= size
            stripes |= files[name]
            kept.append(name)
    wanted = {digest: size for own in files.values() for digest, size in own.items()}
    return Pinned(kept, stripes, sum(wanted.values()))


def misfit(helper: str, wanted: int, size: int) -> str:
    return (
        f"The pins of helper {helper} match {wanted:,} bytes, but its size is {size:,} bytes; "
        "pin less, or give it a larger size."
    )


def check(
    sizing: Sizing, profile: Profile, helpers: Sequence[str], sizes: Mapping[bytes, int]
) -> tuple[list[str], list[str]]:
    """For a library of these sizes: why the pins must be refused, and what to warn of."""
    index, errors, warnings = NameIndex(sizes), [], []
    for helper, patterns, size in zip(helpers, sizing.pins, sizing.helpers(profile), strict=True):
        if (wanted := sum(sizes[name] for name in matching(patterns, index))) > size:
            errors.append(misfit(helper, wanted, size))
        warnings += [
            f"The pin {shown(pattern)!r} of helper {helper} matches no file yet."
            for pattern in patterns
            if not index.select(pattern)
        ]
    return errors, warnings
