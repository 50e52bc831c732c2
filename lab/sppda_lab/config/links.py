"""Links by name, for the meter. The figures are typical ones, not those of any one service."""

from typing import NamedTuple

from sppda.errors import InputError


class NamedLink(NamedTuple):
    bits: float | None = None
    round_trip: float = 0.0
    loss: float = 0.0
    queue: float | None = None
    """The seconds that the queue beyond the delay holds."""


LINKS = {
    "geostationary": NamedLink(50e6, 0.6, queue=0.2),
    "medium-orbit": NamedLink(100e6, 0.15, queue=0.1),
    "low-orbit": NamedLink(100e6, 0.04, 0.005, queue=0.05),
    "narrowband": NamedLink(1e6, 1.2, queue=1.0),
}


def describe(link: NamedLink) -> str:
    """Such as "100 Mbit/s, a round trip of 40 ms, 0.5% loss at each receiver"."""
    parts = [f"{link.bits / 1e6:g} Mbit/s" if link.bits else "unshaped"]
    parts += [f"a round trip of {1000 * link.round_trip:g} ms"] if link.round_trip else []
    parts += [f"a far queue of {1000 * link.queue:g} ms"] if link.queue else []
    parts += [f"{100 * link.loss:g}% loss at each receiver"] if link.loss else []
    return ", ".join(parts)


def named_link(name: str) -> NamedLink:
    if link := LINKS.get("-".join(name.lower().replace("_", " ").split())):
        return link
    choices = "; ".join(f"{known} ({describe(link)})" for known, link in LINKS.items())
    raise InputError(f"There is no link {name!r}; choose {choices}.")
