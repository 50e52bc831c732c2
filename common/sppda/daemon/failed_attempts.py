"""How long the refusal of a wrong token waits, and which refusals are logged. No I/O.

Only refusals wait. A rightful node may share its address with whoever is guessing, as behind a NAT
or a proxy, so a right token is never delayed, and no address is ever locked out.
"""

from typing import NamedTuple

_FREE_ATTEMPTS = 3
"""People mistype."""
_FIRST_SECONDS, _MOST_SECONDS = 0.1, 1.0
"""A node with a wrong token must still hear so well before it gives up on the answer."""
_FORGET_SECONDS = 60
_LOG_SECONDS = 10
_MOST_ADDRESSES = 4096


class Penalty(NamedTuple):
    seconds: float
    attempts: int
    """From this address, since it was last quiet for a while."""
    is_logged: bool


class _Record(NamedTuple):
    attempts: int
    failed_at: float
    logged_at: float


class FailedAttempts:
    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}
        """The address that failed longest ago comes first."""

    def add(self, address: str, now: float) -> Penalty:
        record = self._records.pop(address, None)
        if record is None or now - record.failed_at > _FORGET_SECONDS:
            record = _Record(0, now, now)
        attempts = record.attempts + 1
        is_logged = attempts <= _FREE_ATTEMPTS or now - record.logged_at >= _LOG_SECONDS
        self._records[address] = _Record(attempts, now, now if is_logged else record.logged_at)
        if len(self._records) > _MOST_ADDRESSES:
            del self._records[next(iter(self._records))]
        doublings = min(10, attempts - _FREE_ATTEMPTS - 1)
        seconds = min(_MOST_SECONDS, _FIRST_SECONDS * 2**doublings) if doublings >= 0 else 0
        return Penalty(seconds, attempts, is_logged)
