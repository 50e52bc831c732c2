"""How long stripes wait for a server that is not connected, and what becomes of them then."""

from sppda.wire.absence import Absence

_SECONDS = {Absence.REFUSING: 5, Absence.STOPPED: 35, Absence.UNREACHABLE: 600}
_LEAST_SECONDS = 5
"""For a stripe that is wanted when the others have given up. The server may just be back."""


class Patience:
    """For one time without a connection."""

    def __init__(self, absence: Absence, now: float) -> None:
        self.problem = "The server cannot be reached."
        self._absence, self._since = absence, {absence: now}

    @property
    def ends_in_http(self) -> bool:
        """Whether the server answers. Otherwise the stripes fail with the `problem`."""
        return self._absence is Absence.REFUSING

    def dial_failed(self, absence: Absence, problem: str, now: float) -> None:
        self._absence, self.problem = absence, problem
        self._since.setdefault(absence, now)

    def ends_at(self, waiting_since: float) -> float:
        at = self._since[self._absence] + _SECONDS[self._absence]
        return at if self.ends_in_http else max(at, waiting_since + _LEAST_SECONDS)
