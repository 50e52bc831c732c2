"""Which node may call which on a site, and with what ticket. No I/O.

A user calls its helper and the relay, and a helper calls the relay. Each such pair has a ticket of
its own, so the one who is shown it can use it nowhere else. A ticket follows from the server's
token and from the first live token of either node. It therefore outlasts restarts, and revoking
either node ends it.
"""

from collections.abc import Collection, Mapping

from sppda.coding.plain import Peer
from sppda.wire.messages import Grants
from sppda.wire.packing import pack
from sppda.wire.tokens import hash_of, ticket, verifier
from sppda_server.access.identities import RELAY, Identities, Member
from sppda_server.access.register import Register


class Tickets:
    def __init__(
        self, key: bytes, register: Register, identities: Identities, helper_of: Mapping[int, Peer]
    ) -> None:
        self._key, self._salt, self._members = key, register.salt, identities.members
        self._issued = {one.node for one in register.tokens}
        self._first = {one.node: one.hash for one in register.tokens[::-1] if one.revoked is None}
        self._helper_of = {
            identities.of[Member("user", user)]: identities.of[Member(*helper)]
            for user, helper in helper_of.items()
        }

    def grants(self, node: str, *, has_own_token: bool, old: Collection[str]) -> Grants:
        """`old` are the nodes of an earlier release, which accept only the shared token."""
        if not self._issued:
            return Grants()

        def to(callee: str | None) -> str:
            shares_token = callee in old or callee not in self._issued
            if callee is None or (shares_token and not has_own_token):
                return ""
            return self._ticket(node, callee)

        callers = [
            (hash_of(self._ticket(caller, node)), *member)
            for caller, member in self._members.items()
            if self._helper_of.get(caller) == node or node == RELAY != caller
        ]
        to_helper, to_relay = to(self._helper_of.get(node)), to(None if node == RELAY else RELAY)
        if not has_own_token:
            return Grants(to_helper, to_relay, callers)
        return Grants(to_helper, to_relay, callers, self._salt, verifier(self._key))

    def _ticket(self, caller: str, callee: str) -> str:
        pair = [(node, self._first.get(node, b"")) for node in (caller, callee)]
        return ticket(self._key, pack(pair))
