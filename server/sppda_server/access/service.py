"""Creating, checking and revoking tokens, and keeping each connected node's Grants current."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sppda.daemon.guard import OWNER, Caller, WrongToken
from sppda.daemon.tasks import in_background
from sppda.errors import InputError, SppdaError
from sppda.wire.channel import Channel, Tally
from sppda.wire.messages import Grants, Hello, Refused
from sppda.wire.tokens import hash_of, new_node_token, stretched
from sppda_server.access.identities import Identities
from sppda_server.access.register import Record, Register, load_register, store_register
from sppda_server.access.tickets import Tickets
from sppda_server.delivery.nodes import Nodes

log = logging.getLogger("sppda")


class Listed(NamedTuple):
    record: Record
    is_member: bool
    is_connected: bool


@dataclass
class _Connection:
    node: str
    caller: Caller
    knows_grants: bool
    count: Tally
    granted: Grants = field(default_factory=Grants)


class Tokens:
    def __init__(
        self, token: str, state: Path, nodes: Nodes, change_key: Callable[[], Awaitable[None]]
    ) -> None:
        """`token` is the server's own. `change_key` gives the multicast group a new key."""
        self._token, self._state, self._change_key = token, state, change_key
        self._register, self._changing = load_register(state), asyncio.Lock()
        self._connections: dict[Channel, _Connection] = {}
        self._key = stretched(token, self._register.salt) if self._register.tokens else b""
        if self._register.tokens and not token:
            log.warning("without SPPDA_TOKEN anyone is admitted, whatever tokens the nodes have")
        self.follow(nodes)

    def follow(self, nodes: Nodes) -> None:
        """The members may have changed, and with them the numbers."""
        self._nodes, self._identities = nodes, Identities(nodes.names)
        register = self._register if self._token else Register()
        self._records = {one.hash: one for one in register.tokens}
        self._tickets = Tickets(self._key, register, self._identities, nodes.helper_of)
        for channel, connection in self._connections.items():
            if not self._is_good(connection.caller, connection.node):
                channel.cut()
        self._grant_all()

    async def identify(self, secret: str) -> Caller:
        """Raises WrongToken."""
        if (record := self._records.get(hash_of(secret))) is None:
            raise WrongToken
        if record.revoked is not None:
            raise WrongToken(f"the revoked token of {record.node}")
        if (member := self._identities.members.get(record.node)) is None:
            raise WrongToken(f"the token of {record.node}, which is not in the network")
        return Caller(*member, record.hash)

    def refusal(self, caller: Caller, hello: Hello) -> Refused | None:
        """Why this caller may not be the node that it says it is, if so."""
        if self._is_good(caller, self._identities.claimed(hello.role, hello.node)):
            return None
        record = self._records[caller.key]
        reason = "was revoked" if record.revoked is not None else f"is that of {record.node}"
        return Refused(f"its token {reason}", final=True)

    @contextlib.contextmanager
    def attending(
        self, channel: Channel, caller: Caller, hello: Hello, count: Tally
    ) -> Iterator[None]:
        """During the block the node is sent its Grants, and is cut off if its token is revoked."""
        node = self._identities.claimed(hello.role, hello.node) or ""
        self._connections[channel] = _Connection(node, caller, hello.grants, count)
        if hello.grants:
            self._grant(channel, self._old())
        else:
            self._grant_all()
            if caller != OWNER:
                log.warning("%s is too old to keep its token from its neighbours; upgrade it", node)
        try:
            yield
        finally:
            del self._connections[channel]
            if not hello.grants:
                self._grant_all()

    def listed(self, text: str = "") -> list[Listed]:
        """The tokens that have not been revoked: of one node, or of all."""
        self._check_guarded()
        node = self._find(text) if text else ""
        in_use = {one.caller.key for one in self._connections.values()}
        return [
            Listed(one, one.node in self._identities.members, one.hash in in_use)
            for one in self._register.tokens
            if one.revoked is None and node in ("", one.node)
        ]

    def sharing(self) -> list[str]:
        """The connected nodes that use the server's token."""
        nodes = {one.node for one in self._connections.values() if one.caller == OWNER}
        return [node for node in self._identities.members if node in nodes]

    async def create(self, text: str) -> tuple[str, str]:
        """The node's identity and a new token. Any that it has already stay good."""
        self._check_guarded()
        async with self._changing:
            node, token = self._identities.find(text), new_node_token()
            register = self._register.with_token(node, hash_of(token), int(time.time()))
            salt = register.salt
            self._key = self._key or await asyncio.to_thread(stretched, self._token, salt)
            await self._store(register)
            self._adopt(register)
        log.info("created a token for %s", node)
        return node, token

    async def revoke(self, text: str) -> str:
        """All tokens of a node, even of one that has left the network. Returns its identity.

        If that cannot be stored, it holds all the same until the server stops. Revoking again
        does no harm, and tries to store it again.
        """
        self._check_guarded()
        async with self._changing:
            node = self._find(text)
            if not any(one.node == node for one in self._register.tokens):
                raise InputError(
                    f"{node} has no token of its own; to cut off a node that has the server's "
                    "token, change that."
                )
            self._adopt(self._register.without(node, int(time.time())))
            log.info("revoked the token of %s", node)
            try:
                await self._store(self._register)
            except SppdaError as error:
                raise SppdaError(
                    f"{error} {node} is cut off only until the server restarts; revoke it again."
                ) from None
            finally:
                is_shared = node in self.sharing()
                await self._change_key()
        if is_shared:
            raise SppdaError(
                f"{node} is not cut off: its own tokens are revoked, but it uses the server's "
                "token, so change that."
            )
        return node

    def _find(self, text: str) -> str:
        """A member, or else a node that has left and still has tokens."""
        holders = {one.node for one in self._register.tokens if one.revoked is None}
        if text in holders and text not in self._identities.members:
            return text  # even if its number has since gone to a node with a name
        try:
            return self._identities.find(text)
        except InputError:
            if len(former := holders.intersection([f"user-{text}", f"helper-{text}"])) != 1:
                raise
            return former.pop()

    def _check_guarded(self) -> None:
        if not self._token:
            raise SppdaError("The server admits anyone; start it with SPPDA_TOKEN first.")

    async def _store(self, register: Register) -> None:
        await in_background(partial(store_register, self._state, register))

    def _adopt(self, register: Register) -> None:
        self._register = register
        self.follow(self._nodes)

    def _is_good(self, caller: Caller, node: str | None) -> bool:
        if caller == OWNER:
            return True
        record = self._records[caller.key]
        return record.revoked is None and record.node == node and node in self._identities.members

    def _old(self) -> set[str]:
        connections = self._connections.values()
        return {one.node for one in connections if not one.knows_grants and one.caller == OWNER}

    def _grant_all(self) -> None:
        old = self._old()
        for channel in self._connections:
            self._grant(channel, old)

    def _grant(self, channel: Channel, old: set[str]) -> None:
        connection = self._connections[channel]
        if connection.knows_grants and connection.node in self._identities.members:
            own = connection.caller != OWNER
            grants = self._tickets.grants(connection.node, has_own_token=own, old=old)
            if grants != connection.granted:
                connection.granted = grants
                channel.send(grants, count=connection.count)
