"""The hashes of the tokens that were handed out, as STATE/tokens keeps them."""

import secrets
from pathlib import Path
from typing import Self

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from sppda.atomic import write_atomically
from sppda.errors import InputError, SppdaError
from sppda_server.versioned import NewerFormat, decode_known

_FILE, _FORMAT = "tokens", 1


class Record(Struct, frozen=True):
    node: str
    """An identity."""
    hash: bytes
    created: int
    """In seconds since 1970, as is `revoked`."""
    revoked: int | None = None
    """A revoked token stays on record, so that its node is never again shown the shared one."""


class Register(Struct, frozen=True):
    format: int = _FORMAT
    salt: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    """For stretching the server's own token."""
    tokens: tuple[Record, ...] = ()

    def live(self, node: str) -> list[Record]:
        return [one for one in self.tokens if one.node == node and one.revoked is None]

    def with_token(self, node: str, hash: bytes, now: int) -> Self:
        """A token that is on record goes to this node, and stays revoked if it was."""
        if any(one.hash == hash for one in self.tokens):
            moved = (replace(one, node=node) if one.hash == hash else one for one in self.tokens)
            return replace(self, tokens=tuple(moved))
        return replace(self, tokens=(*self.tokens, Record(node, hash, now)))

    def without(self, node: str, now: int) -> Self:
        live = self.live(node)
        tokens = (replace(one, revoked=now) if one in live else one for one in self.tokens)
        return replace(self, tokens=tuple(tokens))


def load_register(state: Path) -> Register:
    """Nothing else knows what it holds, so a file that cannot be read is never written over."""
    try:
        return decode_known(msgspec.json.decode, (state / _FILE).read_bytes(), Register, _FORMAT)
    except FileNotFoundError:
        return Register()
    except NewerFormat:
        raise InputError(f"{state / _FILE} is from a later sppda; upgrade this one.") from None
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise InputError(
            f"Cannot read {state / _FILE} ({getattr(error, 'strerror', error)}); restore it, or "
            "delete it and create each node's token again."
        ) from None


def store_register(state: Path, register: Register) -> None:
    """Blocking."""
    try:
        data = msgspec.json.format(msgspec.json.encode(register)) + b"\n"
        write_atomically(state / _FILE, data, private=True)
    except OSError as error:
        raise SppdaError(f"Cannot write {state / _FILE}: {error.strerror}.") from None
