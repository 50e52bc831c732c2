"""The server's byte counts, since it started. docs/measuring.md defines each."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Traffic:
    rounds: int = 0
    payload: int = 0
    theoretical: int = 0
    uncoded: int = 0
    repair: int = 0
    placement: int = 0
    links: Counter[str] = field(default_factory=Counter)
    """What was written for delivery, by link: relay, multicast, direct, control or http."""
