"""The files of a listing that a name, a folder or a glob means. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sppda.wire.globs import NameIndex


@dataclass(frozen=True, order=True, slots=True)
class Item:
    name: bytes
    size: int
    cached: float | None = field(default=None, compare=False)
    """The share of it that need not cross the link, if the user daemon tells that."""


def select(pattern: bytes, items: Sequence[Item]) -> list[Item]:
    chosen = set(NameIndex(item.name for item in items).select(pattern))
    return [item for item in items if item.name in chosen]
