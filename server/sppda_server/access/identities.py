"""The name under which a node holds tokens, such as user-anna, helper-2 or relay. No I/O.

A node that has a name in the network file goes by that, since numbers shift as members change.
All relays are one identity: they have no ids, and a node cannot tell which of them it has dialled.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sppda.errors import InputError
from sppda.wire.fields import Role

RELAY = "relay"
_ROLES: tuple[Role, ...] = ("helper", "user")


class Member(NamedTuple):
    role: Role
    number: int
    """0 for the relay."""


class Identities:
    def __init__(self, names: Mapping[str, Sequence[str]]) -> None:
        """Each role's names, by number. A node without one has an empty name."""
        self.members = {RELAY: Member("relay", 0)}
        self._by_id: dict[tuple[str, str], str] = {}
        for role in _ROLES:
            for number, name in enumerate(names[role], 1):
                self.members[identity := f"{role}-{name or number}"] = Member(role, number)
                self._by_id[role, str(number)] = self._by_id[role, name or str(number)] = identity
        self.of = {member: identity for identity, member in self.members.items()}

    def claimed(self, role: str, node: str) -> str | None:
        """By a node that gives this number or name as its id."""
        return RELAY if role == "relay" else self._by_id.get((role, node))

    def find(self, text: str) -> str:
        """The node that an operator means. Raises InputError."""
        if text == RELAY:
            return RELAY
        named = [self._by_id[role, text] for role in _ROLES if (role, text) in self._by_id]
        if len(named) == 1 and not text.isdigit():
            return named[0]
        role, _, node = text.partition("-")
        if identity := self._by_id.get((role, node)):
            return identity
        if named:
            raise InputError(f"Say which node {text!r} is: write {' or '.join(named)}.")
        known = textwrap.shorten(", ".join(self.members), 200, placeholder=" ...")
        raise InputError(f"The network has no node {text[:100]!r}; it has {known}.")
