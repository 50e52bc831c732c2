"""How a node and its neighbours on the site prove to each other who they are.

The server's `Grants` give the node a ticket for its helper and one for the relay, and the hashes of
the tickets that others will show it. A node with a state folder stores them, so that a user and its
helper still trust each other when both restart while the server is away.
"""

import asyncio
import contextlib
import hmac
import logging
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import aiohttp

from sppda.atomic import write_atomically
from sppda.daemon.guard import OWNER, Caller, WrongToken
from sppda.daemon.tasks import alongside, in_background, wait_for_event
from sppda.wire.auth import Access, bearer
from sppda.wire.dial import new_session
from sppda.wire.messages import Grants, ProtocolError
from sppda.wire.packing import pack, unpack
from sppda.wire.tokens import hash_of, is_node_token, is_ticket, stretched, verifier

log = logging.getLogger("sppda")

_GRANT_SECONDS = 2
"""A caller may get its ticket from the server a moment before this node gets the hash."""
_MOST_WAITING = 256
"""Unknown secrets that are being looked into. Each holds a connection."""
_FILE = "grants"

Neighbour = Literal["helper", "relay"]


class Neighbours:
    def __init__(self, access: Access, http: aiohttp.ClientSession, state: Path | None) -> None:
        self.access, self.http = access, http
        """The session sends no token by itself. Give each request its `headers`."""
        self._path = state / _FILE if state else None
        self._grants, self._changed = Grants(), asyncio.Event()
        self._callers: dict[bytes, Caller] = {}
        self._servers = b""
        """The hash of the server's token, once that has passed the slow check."""
        self._checking, self._waiting = asyncio.Lock(), 0

    def headers(self, neighbour: Neighbour) -> dict[str, str]:
        """A token that all nodes share may be shown to a neighbour, but never the node's own."""
        ticket = self._grants.to_helper if neighbour == "helper" else self._grants.to_relay
        return bearer(ticket or ("" if is_node_token(self.access.token) else self.access.token))

    def update(self, grants: Grants) -> None:
        if grants != self._grants:
            self._callers = {key: Caller(role, number, key) for key, role, number in grants.callers}
            if grants.verifier != self._grants.verifier:
                self._servers = b""
            self._grants = grants
            self._changed.set()
            self._changed = asyncio.Event()

    async def identify(self, secret: str) -> Caller:
        """Raises WrongToken."""
        key = hash_of(secret)
        if key not in self._callers and key != self._servers and self._waiting < _MOST_WAITING:
            self._waiting += 1
            try:
                if is_ticket(secret):
                    await wait_for_event(self._changed, _GRANT_SECONDS)
                elif not is_node_token(secret):
                    await self._try_as_servers(secret)
            finally:
                self._waiting -= 1
        if caller := OWNER if key == self._servers else self._callers.get(key):
            return caller
        raise WrongToken("an unknown ticket") if is_ticket(secret) else WrongToken()

    async def until_withdrawn(self, caller: Caller) -> None:
        """Returns when the ticket by which a caller came in is no longer good."""
        while caller == OWNER or caller.key in self._callers:
            await self._changed.wait()

    async def _try_as_servers(self, secret: str) -> None:
        """One at a time, so that guesses can take no more than one core."""
        async with self._checking:
            if (grants := self._grants).verifier and not self._servers:
                key = await asyncio.to_thread(stretched, secret, grants.salt)
                if hmac.compare_digest(verifier(key), self._grants.verifier):
                    self._servers = hash_of(secret)

    async def _load(self) -> None:
        """The server sends them again, so a missing or damaged file is passed over."""
        if path := self._path:
            with contextlib.suppress(OSError, ProtocolError):
                self.update(unpack(await in_background(path.read_bytes), Grants))

    async def _keep_storing(self, stored: Grants) -> None:
        while path := self._path:
            if (grants := self._grants) == stored:
                await self._changed.wait()
                continue
            try:
                await in_background(partial(write_atomically, path, pack(grants), private=True))
            except OSError as error:
                log.warning("cannot write %s: %s; a restart needs the server", path, error.strerror)
            stored = grants

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, access: Access, state: Path | None = None) -> AsyncIterator["Neighbours"]:
        async with new_session(replace(access, token="")) as http:
            neighbours = cls(access, http, state)
            await neighbours._load()
            async with alongside(neighbours._keep_storing(neighbours._grants)):
                yield neighbours
