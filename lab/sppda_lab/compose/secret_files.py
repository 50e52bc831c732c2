"""The token of each service, in a folder beside the Compose file that only its owner can read.

Swarm takes each file as a secret. Compose would mount a secret with its owner and mode, and the
containers' user could not read it. So there each is an `env_file`, which Compose itself reads.
"""

import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sppda import InputError
from sppda.atomic import write_atomically
from sppda.textfile import read_text
from sppda.wire.tokens import hash_of, is_node_token, new_node_token
from sppda_lab.compose.contract import OWN_TOKEN


class SecretFile(NamedTuple):
    path: Path
    hash: bytes


def secrets_folder(compose_file: Path) -> Path:
    return compose_file.with_name(f"{compose_file.stem}.secrets")


def write_secrets(folder: Path, services: Iterable[str], *, swarm: bool) -> dict[str, SecretFile]:
    """A token that is there already stays, since a running stack may have it."""
    folder.mkdir(mode=0o700, exist_ok=True)
    write_atomically(folder / ".gitignore", b"*\n", private=True)
    prefix, written = "" if swarm else f"{OWN_TOKEN}=", {}
    for service in services:
        path = folder / (service if swarm else f"{service}.env")
        if path.exists():
            token = read_text(path).strip().removeprefix(prefix)
            if not token or is_node_token(token) == (service == "server"):
                raise InputError(
                    f"{path} holds no token for {service}; delete it to get a new one."
                )
        else:
            token = secrets.token_hex(32) if service == "server" else new_node_token()
        write_atomically(path, f"{prefix}{token}\n".encode(), private=True)
        written[service] = SecretFile(path, hash_of(token))
    return written
