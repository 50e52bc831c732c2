"""What an operator says of a network: its members, and the terms on which its array is planned."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

from sppda.arrays.network import Profile
from sppda.arrays.pda import UnevenSPPDA


class Site(NamedTuple):
    """A helper and its users. A node without a name goes by its number."""

    name: str
    users: tuple[str, ...]
    memory: Fraction | None = None
    """The helper's ceiling, if it was given as a share."""


@dataclass(frozen=True)
class Terms:
    key: str = ""
    """All that decides the plan, but for the members, their spare seats and `memories`."""
    memories: tuple[Fraction, ...] = ()
    spare: tuple[int, ...] = ()
    """Seats of each helper."""
    plan: UnevenSPPDA | None = None
    """A fresh array with all the seats. It is missing if a given array has other columns."""
    misfit: str = ""
    """What is wrong then, unless the server has served that array and can extend it."""


def sites_of(
    profile: Profile,
    helper_names: Sequence[str] = (),
    user_names: Sequence[str] = (),
    memories: Sequence[Fraction] = (),
) -> tuple[Site, ...]:
    def known(names: Sequence[str], count: int) -> list[str]:
        return [name or str(n) for n, name in enumerate(names or [""] * count, 1)]

    helpers, users = known(helper_names, len(profile)), known(user_names, sum(profile))
    return tuple(
        Site(helpers[n], tuple(users[end - size : end]), memories[n] if memories else None)
        for n, (size, end) in enumerate(zip(profile, accumulate(profile), strict=True))
    )
