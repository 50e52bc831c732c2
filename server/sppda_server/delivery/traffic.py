"""The server's byte counts, since it started. docs/measuring.md defines each."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from sppda.wire.channel import Tally


@dataclass
class Traffic:
    rounds: int = 0
    payload: int = 0
    theoretical: int = 0
    uncoded: int = 0
    repair: int = 0
    placement: int = 0
    links: Counter[str] = field(default_factory=lambda: Counter(http=0))
    """What was written for delivery, by link: relay, multicast, direct, control or http."""

    def tally(self, link: str, *, placement: bool = False) -> Tally:
        """Each byte is counted once: on its link, or as placement."""
        return self._add_placement if placement else partial(self._add, link)

    def _add(self, link: str, size: int) -> None:
        self.links[link] += size

    def _add_placement(self, size: int) -> None:
        self.placement += size
