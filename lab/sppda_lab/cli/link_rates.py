"""What `sppda plan --bitrate` adds: the link that so many viewers need."""

import textwrap
from typing import NamedTuple, Self

from sppda import UnevenPDA
from sppda.arrays.bounds.rates import active_rate, uncoded_rate

_OVERHEAD = "These are payload rates. Headers and the players' starts add a tenth to a third."


class LinkRates(NamedTuple):
    """In bits a second."""

    bitrate: float
    active_users: float
    coded: float
    ordinary: float
    basis: str
    """What the rates assume, in sentences."""

    @classmethod
    def of_array(cls, array: UnevenPDA, bitrate: float, active: int) -> Self:
        basis = "Each viewer has a user daemon and a title of its own."
        if active < array.users:
            basis += (
                f" The rates are the mean over which {active} of the {array.users} users watch."
            )
        rates = active_rate(array, active), uncoded_rate(array) * active / array.users
        return cls(bitrate, active, bitrate * rates[0], bitrate * rates[1], basis)

    @classmethod
    def of_tiers(cls, cost: float, ordinary_cost: float, bitrate: float, active: float) -> Self:
        """The costs are link bytes for each byte that is asked for."""
        basis = (
            "Each viewer has a user daemon of its own, and ordinary caches hold the most popular "
            "files. The rates are the mean over which users watch, and what."
        )
        asked = active * bitrate
        return cls(bitrate, active, asked * cost, asked * ordinary_cost, basis)

    def as_json(self) -> dict[str, float]:
        return {
            "bitrate": self.bitrate,
            "active_users": self.active_users,
            "coded": self.coded,
            "ordinary": self.ordinary,
            "no_cache": self.active_users * self.bitrate,
        }

    def as_text(self) -> str:
        from sppda_lab.terminal.display import spell_bitrate

        rates = [
            (self.coded, "this plan"),
            (self.ordinary, "ordinary caches of the same size"),
            (self.active_users * self.bitrate, "no caches"),
        ]
        viewers = f"{self.active_users:g} viewer{'s' * (self.active_users != 1)}"
        return "\n".join(
            [
                f"\nLink rate for {viewers} of {spell_bitrate(self.bitrate)}",
                *(f"{spell_bitrate(bits):>14}  {meaning}" for bits, meaning in rates),
                textwrap.fill(self.basis, 100),
                _OVERHEAD,
            ]
        )
