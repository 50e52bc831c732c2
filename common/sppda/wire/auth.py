"""Who may talk to a daemon: its tokens, its host names and its TLS files."""

import base64
import contextlib
import hmac
import os
import re
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from sppda.errors import InputError
from sppda.textfile import read_text
from sppda.wire.addresses import Address, as_ip, is_loopback

OUT_OF_SCOPE = 'Bearer error="insufficient_scope"'
"""The challenge of a 403 for a token that is right, but not for that route, as in RFC 6750."""


@dataclass(frozen=True)
class Access:
    token: str = field(default="", repr=False)
    insecure: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    hosts: tuple[str, ...] = ()
    """More names under which a daemon answers callers who show no token."""
    reader_token: str = field(default="", repr=False)
    is_public: bool = False
    """Reading needs no token."""

    def check_listening(self, listen: Address) -> None:
        if not (is_loopback(listen.host) or self.token or self.insecure):
            raise InputError(
                f"Listening on {listen} is open to other machines; set SPPDA_TOKEN, "
                "or pass --insecure to run without one."
            )

    def server_tls(self) -> ssl.SSLContext | None:
        if self.tls_cert is None:
            if self.tls_key is not None:
                raise InputError("--tls-key needs --tls-cert.")
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            reason = error.strerror
            if isinstance(error, ssl.SSLError):
                is_other = "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error)
                reason = "they do not match" if is_other else "they are not both unencrypted PEM"
            raise InputError(
                f"Cannot load the certificate {self.tls_cert} with its key: {reason}."
            ) from None
        return context

    def client_tls(self) -> ssl.SSLContext | bool:
        """True stands for the system's authorities."""
        if self.tls_ca is None:
            return True
        try:
            return ssl.create_default_context(cafile=self.tls_ca)
        except OSError as error:
            raise InputError(f"Cannot load the CA file {self.tls_ca}: {error.strerror}.") from None

    def headers(self) -> dict[str, str]:
        return bearer(self.token)

    def knows_host(self, header: str) -> bool:
        """False for the names that a page could rebind to this daemon's address."""
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        if as_ip(host) or host == "localhost" or host.endswith(".localhost"):
            return True
        if (self.insecure or self.is_public) and (
            "." not in host or host == socket.gethostname().lower()
        ):
            return True
        return host in (name.lower() for name in self.hosts)


class Credential(NamedTuple):
    """What an Authorization header shows. A browser or a player sends a token as a password."""

    secret: str = ""
    is_password: bool = False

    @classmethod
    def of(cls, authorization: str) -> Self:
        kind, _, value = authorization.partition(" ")
        shown = value.strip().encode("utf-8", "replace")
        if kind.lower() == "basic":
            with contextlib.suppress(ValueError):
                return cls(base64.b64decode(shown).partition(b":")[2].decode("latin-1"), True)
        return cls(shown.decode("latin-1") if kind.lower() == "bearer" else "")


def bearer(secret: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {secret}"} if secret else {}


def is_same(shown: str, token: str) -> bool:
    """In constant time. A token that is not set matches nothing."""
    return bool(token) and hmac.compare_digest(shown.encode(), token.encode())


def token_from_environment(variable: str = "SPPDA_TOKEN") -> str:
    """The variable, or the file that its _FILE names. Never a flag, which `ps` would show."""
    token = os.environ.get(variable, "").strip()
    if not token and (path := os.environ.get(f"{variable}_FILE")):
        try:
            token = read_text(path).strip()
        except InputError as error:
            raise InputError(f"{variable}_FILE: {error}") from None
        if not token:
            raise InputError(f"{variable}_FILE {path} is empty.")
    if not re.fullmatch(r"[ -~]*", token):
        raise InputError(f"The token in {variable} may hold only printable ASCII characters.")
    return token
