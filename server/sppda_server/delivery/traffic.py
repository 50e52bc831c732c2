"""The server's byte counts, since it started. docs/measuring.md defines each."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from sppda.wire.channel import Tally
from sppda.wire.messages import Hello


@dataclass
class Traffic:
    rounds: int = 0
    payload: int = 0
    theoretical: int = 0
    uncoded: int = 0
    repair: int = 0
    cold: int = 0
    placement: int = 0
    served: int = 0
    """What users gave their readers: the least that the link would carry with no cache."""
    links: Counter[str] = field(default_factory=lambda: Counter(http=0))
    """What was written for delivery, by link: relay, multicast, direct, control or http."""

    _served: dict[str, tuple[bytes, int]] = field(default_factory=dict)

    def note_served(self, node: Hello, total: int | None) -> None:
        """A user's own count, which may have begun before this server did."""
        if node.role == "user" and total is not None:
            instance, before = self._served.get(node.node, (b"", 0))
            self.served += total - before if instance == node.instance else 0
            self._served[node.node] = node.instance, total

    @property
    def saved(self) -> int:
        return self.served - self.links.total() - self.placement

    def tally(self, link: str, *, placement: bool = False) -> Tally:
        """Each byte is counted once: on its link, or as placement."""
        return self._add_placement if placement else partial(self._add, link)

    def _add(self, link: str, size: int) -> None:
        self.links[link] += size

    def _add_placement(self, size: int) -> None:
        self.placement += size
