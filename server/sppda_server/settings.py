"""What the server is started with."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sppda import UnevenSPPDA
from sppda_server.delivery.datagram_link import MulticastSettings
from sppda_server.placement.hours import ALL_DAY, Hours
from sppda_server.placement.ledger import DEFAULT_GRACE
from sppda_server.seating.terms import Site, Terms, sites_of
from sppda_server.tiers.sizing import Sizing

DEFAULT_WINDOW = 0.1


@dataclass(frozen=True)
class ServerSettings:
    array: UnevenSPPDA
    """A fresh plan. The server may keep the array that it has, or pick one by `sizing`."""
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
    idle_skipped: bool = False
    """A replay leaves out the pauses in which the debt of vain waits would be forgiven."""
    terms: Terms = field(default_factory=Terms)
    replan: bool = False
    """Whether to serve a fresh plan, though the stored array could be kept."""

    @property
    def sites(self) -> tuple[Site, ...]:
        return sites_of(self.array.profile, self.helper_names, self.user_names, self.terms.memories)
