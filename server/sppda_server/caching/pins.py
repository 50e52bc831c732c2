"""The files that an operator has pinned to each helper."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from sppda.arrays.network import Profile
from sppda.storage.footprint import Footprint
from sppda.wire.globs import NameIndex
from sppda.wire.names import shown
from sppda_server.caching.sizing import Sizing
from sppda_server.library.names import is_temporary
from sppda_server.library.snapshot import Snapshot


class Pinned(NamedTuple):
    """At one helper."""

    stripes: dict[bytes, int]
    """The sizes of those of the files that fit."""
    helper_size: int = 0
    problem: str = ""
    """Says so if some do not fit."""

    @property
    def used(self) -> int:
        return _used(self.stripes.values(), self.helper_size)


NOTHING = Pinned({})


def matching(patterns: Sequence[bytes], index: NameIndex) -> list[bytes]:
    names = dict.fromkeys(name for pattern in patterns for name in index.select(pattern))
    return [name for name in names if not is_temporary(name)]


def pinned(
    helper: str, size: int, names: Sequence[bytes], snapshot: Snapshot, held: Collection[bytes]
) -> Pinned:
    """If the files have outgrown the helper's size, those stay that are `held` already."""
    files = {name: dict(snapshot.stripes_of(snapshot.files[name])) for name in names}
    stripes, room = dict[bytes, int](), Footprint(size).usable_bytes()
    for name in sorted(files, key=lambda name: next(iter(files[name]), b"") not in held):
        more = _used([n for one, n in files[name].items() if one not in stripes], size)
        if more <= room:
            room -= more
            stripes |= files[name]
    wanted = {digest: n for own in files.values() for digest, n in own.items()}
    return Pinned(stripes, size, _misfit(helper, [*wanted.values()], size) * (wanted != stripes))


def _used(stripes: Iterable[int], size: int) -> int:
    return sum(map(Footprint(size).entry_bytes, stripes))


def _misfit(helper: str, stripes: Sequence[int], size: int) -> str:
    wanted, needed = sum(stripes), _used(stripes, size) + size - Footprint(size).usable_bytes()
    on_disk = f" and need {needed:,} on disk" if wanted <= size < needed else ""
    return (
        f"The pins of helper {helper} match {wanted:,} bytes{on_disk}, but its size is {size:,} "
        "bytes; pin less, or give it a larger size."
    )


def check(
    sizing: Sizing, profile: Profile, helpers: Sequence[str], sizes: Mapping[bytes, int]
) -> tuple[list[str], list[str]]:
    """For a library of these sizes: why the pins must be refused, and what to warn of."""
    index, errors, warnings = NameIndex(sizes), [], []
    for helper, patterns, size in zip(helpers, sizing.pins, sizing.helpers(profile), strict=True):
        files = [sizes[name] for name in matching(patterns, index)]
        if sum(files) > size:  # if only their headers do not fit, the helper keeps those that do
            errors.append(_misfit(helper, files, size))
        warnings += [
            f"The pin {shown(pattern)!r} of helper {helper} matches no file yet."
            for pattern in patterns
            if not index.select(pattern)
        ]
    return errors, warnings
