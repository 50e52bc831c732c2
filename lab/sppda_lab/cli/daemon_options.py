"""Options that the daemons share."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from sppda import InputError
from sppda.wire.addresses import Address
from sppda.wire.auth import Access, token_from_environment
from sppda_lab.cli.options import LogLevel, option

STATE = option("state", "DIR", "The folder in which this daemon keeps what it stores.")
Listen = Annotated[str | None, option("listen", "HOST:PORT", "Where to listen; loopback if unset.")]
Node = Annotated[str, option("id", "N", "The number, from 1, or the name in the network file.")]
State = Annotated[Path, STATE]
Insecure = Annotated[bool, option("insecure", None, "Listen beyond loopback without SPPDA_TOKEN.")]
TlsCert = Annotated[Path | None, option("tls-cert", "FILE", "Serve TLS with this PEM chain.")]
TlsKey = Annotated[Path | None, option("tls-key", "FILE", "The chain's private key.")]
AllowHost = Annotated[
    list[str] | None,
    option("allow-host", "NAME", "Answer callers with no token under this name too."),
]
InterfaceName = Annotated[
    str | None, option("interface", "NAME", "The interface for multicast, by name or address.")
]
NoOffload = Annotated[bool, option("no-offload", None, "One datagram a system call.")]
Level = Annotated[LogLevel, option("log-level", None, "The least that is logged.")]
Lifeline = Annotated[bool, option("lifeline", None, "Stop when stdin closes.", hidden=True)]


def access_of(
    listen: Address,
    insecure: bool,
    hosts: list[str] | None,
    cert: Path | None,
    key: Path | None,
    authority: Path | None,
) -> Access:
    names = (*(hosts or []), listen.host)
    access = Access(token_from_environment(), insecure, cert, key, authority, names)
    access.check_listening(listen)
    return access


def with_readers(access: Access, *, is_public: bool) -> Access:
    reader_token = token_from_environment("SPPDA_READER_TOKEN")
    if reader_token and reader_token == access.token:
        raise InputError("SPPDA_READER_TOKEN is the node's own token; give readers another one.")
    return replace(access, reader_token=reader_token, is_public=is_public)
