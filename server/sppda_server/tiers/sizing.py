"""What an operator says of caches that are sized in bytes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from sppda.arrays.network import Profile
from sppda.arrays.pda import SPPDA
from sppda.arrays.planner.search import DEFAULT_MAX_SUBFILES

STRIPE_BYTES = 1 << 20
"""The same under every array, so hot stripes outlast a change of it. Stored caches depend on it."""


class Tier(IntEnum):
    COLD = 0
    CODED = 1
    IN_HELPERS = 2
    IN_USERS = 3


HOT = (Tier.IN_USERS, Tier.IN_HELPERS)


@dataclass(frozen=True)
class Sizing:
    helper: int
    private: int
    weights: Mapping[bytes, float] = field(default_factory=dict, repr=False)
    """Of files, by name. Without any, popularity is learned."""
    active: float | None = None
    """The users that download at once, unless that is to be learned."""
    max_subfiles: int = DEFAULT_MAX_SUBFILES

    def of(self, role: str) -> int:
        return self.helper if role == "helper" else self.private


def bare_array(profile: Profile) -> SPPDA:
    """The array with no stars, under which nothing is coded."""
    return SPPDA([list(range(1, sum(profile) + 1))], profile)
