"""What the server is started with."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sppda_server.delivery.core import CoreSettings
from sppda_server.delivery.transport.udp import MulticastSettings


@dataclass(frozen=True, kw_only=True)
class ServerSettings(CoreSettings):
    library: Path
    state: Path
    exclude: Sequence[str] = ()
    coded: bool = True
    multicast: MulticastSettings | None = None
    most_bits: float | None = None
    demo_button: bool = False
