"""What has been counted, and its stored format. No I/O: the date is an argument."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple, Self

import msgspec
from msgspec import Struct

from sppda.wire.fields import Count
from sppda_server.versioned import decode_known

FORMAT = 1
KEPT_DAYS = 400
_KEPT_INSTANCES = 4
"""For each user. Two daemons that were given one id may take turns, and each goes on counting."""


class Bytes(NamedTuple):
    served: Count = 0
    """What users gave their readers."""
    link: Count = 0
    """All that the server wrote to nodes, placement included."""

    @property
    def saved(self) -> int:
        return self.served - self.link


BySite = Mapping[str, Bytes]


def total_of(parts: Iterable[Bytes]) -> Bytes:
    return Bytes(*map(sum, zip(*parts, strict=True)))


class Record(Struct, kw_only=True):
    """Inner mappings are replaced and never changed, so that a `copy` is cheap."""

    format: int = FORMAT
    since: date
    total: dict[str, Bytes]
    """By site. It includes the days that are no longer kept."""
    days: dict[date, dict[str, Bytes]]
    users: dict[str, dict[str, Count]]
    """The last count of each user's latest processes, by their instances. The newest is last."""

    @classmethod
    def empty(cls, today: date) -> Self:
        return cls(since=today, total={}, days={}, users={})

    def copy(self) -> Self:
        return msgspec.structs.replace(self, days=dict(self.days), users=dict(self.users))

    def add(self, day: date, gained: BySite) -> None:
        if not (gained := {site: part for site, part in gained.items() if any(part)}):
            return
        self.total = _plus(self.total, gained)
        self.days[day] = _plus(self.days.get(day, {}), gained)
        while len(self.days) > KEPT_DAYS:  # the clock may have been set back
            del self.days[min(other for other in self.days if other != day)]

    def newly_served(self, user: str, instance: str, count: int) -> int:
        """Take a user's own count of served bytes, and return the part that is new.

        The count belongs to the process, so it is found again if the user's name has changed. A
        user that is not on record may have served before the record began, when the link's bytes
        were not kept. Its first count is therefore only a starting point.
        """
        owner = next((name for name in (user, *self.users) if self._has(name, instance)), None)
        if owner is None:
            before = 0 if user in self.users else count
        else:
            others = dict(self.users.pop(owner))
            before = others.pop(instance)
            self.users |= {owner: others} if others else {}
        counts = [*self.users.get(user, {}).items(), (instance, max(before, count))]
        self.users[user] = dict(counts[-_KEPT_INSTANCES:])
        return max(0, count - before)

    def _has(self, user: str, instance: str) -> bool:
        return instance in self.users.get(user, ())


def _plus(counts: BySite, gained: BySite) -> dict[str, Bytes]:
    sums = {site: total_of([counts.get(site, Bytes()), part]) for site, part in gained.items()}
    return {**counts, **sums}


def encode(record: Record) -> bytes:
    return msgspec.json.encode(record) + b"\n"


def decode(data: bytes) -> Record:
    """Raises NewerFormat, or ValueError if the data is damaged."""
    try:
        return decode_known(msgspec.json.decode, data, Record, FORMAT)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from None
