"""What the server is started with."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sppda import SPPDA
from sppda_server.delivery.datagram_link import MulticastSettings
from sppda_server.placement.hours import ALL_DAY, Hours
from sppda_server.placement.ledger import DEFAULT_GRACE
from sppda_server.tiers.sizing import Sizing

DEFAULT_WINDOW = 0.1


@dataclass(frozen=True)
class ServerSettings:
    array: SPPDA
    library: Path
    state: Path
    window: float = DEFAULT_WINDOW
    coded: bool = True
    multicast: MulticastSettings | None = None
    helper_names: Sequence[str] = ()
    user_names: Sequence[str] = ()
    demo_button: bool = False
    most_bits: float | None = None
    placement_bits: float | None = None
    placement_hours: Hours = ALL_DAY
    grace: float = DEFAULT_GRACE
    exclude: Sequence[str] = ()
    sizing: Sizing | None = None
    """With it, `array` gives only the profile."""
    idle_skipped: bool = False
    """A replay leaves out the pauses in which the debt of vain waits would be forgiven."""
