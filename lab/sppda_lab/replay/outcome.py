"""What a replay asks of either way of running it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sppda_lab.replay.trace import Request


@dataclass(frozen=True)
class Bill:
    link_bytes: int
    content_bytes: int
    """The part of `link_bytes` that is neither a header nor a control message."""
    placement_bytes: int
    array: dict[str, Any]
    tiers: dict[str, Any]
    """Both as they stood at the end."""
    kernel_bytes: int | None = None


class Player(Protocol):
    def play(self, wave: Sequence[Request], now: float) -> float:
        """Serve a wave that begins `now`. Returns the bytes that it puts on the link."""

    def bill(self) -> Bill:
        """For all so far."""
