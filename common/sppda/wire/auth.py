"""Who may talk to a daemon: the shared token, TLS, and defences against foreign web pages."""

import base64
import hmac
import os
import re
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from sppda.errors import InputError
from sppda.wire.addresses import Address, as_ip, is_loopback


@dataclass(frozen=True)
class Access:
    token: str = field(default="", repr=False)
    insecure: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    hosts: tuple[str, ...] = ()
    """More names under which a daemon without a token answers."""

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
            raise InputError(
                f"Cannot load the certificate {self.tls_cert} with its key: {error.strerror}."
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
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def admits(self, authorization: str) -> bool:
        """Browsers and players cannot send a Bearer token, so Basic's password counts too."""
        if not self.token:
            return True
        kind, _, value = authorization.partition(" ")
        offered = value.strip().encode("utf-8", "replace")
        if kind.lower() == "basic":
            try:
                offered = base64.b64decode(offered).partition(b":")[2]
            except ValueError:
                return False
        elif kind.lower() != "bearer":
            return False
        return hmac.compare_digest(offered, self.token.encode())

    def knows_host(self, header: str) -> bool:
        """Without a token, refuse the names that a page could rebind to this daemon's address."""
        if self.token:
            return True
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        if as_ip(host) or host == "localhost" or host.endswith(".localhost"):
            return True
        if self.insecure and ("." not in host or host == socket.gethostname().lower()):
            return True
        return host in (name.lower() for name in self.hosts)


def is_foreign(headers: Mapping[str, str]) -> bool:
    """Whether a browser sent this request on behalf of another site's page.

    A proxy may have replaced the Host, and over plain HTTP a browser does not say `same-origin`.
    But another site's page can add no header of its own, since no daemon grants a preflight.
    """
    if (site := headers.get("Sec-Fetch-Site", "none")) != "none":
        return site != "same-origin"
    if (origin := headers.get("Origin")) is None or "Sppda-Page" in headers:
        return False
    hosts = (headers.get("Host"), headers.get("X-Forwarded-Host", "").partition(",")[0].strip())
    return origin.partition("://")[2] not in filter(None, hosts)


def is_link(headers: Mapping[str, str]) -> bool:
    """Whether a browser will only show the answer, so that the page which asked cannot read it."""
    shown = ("document", "image", "style", "audio", "video")
    blind = headers.get("Sec-Fetch-Mode") in ("navigate", "no-cors")
    return blind and headers.get("Sec-Fetch-Dest") in shown


def token_from_environment() -> str:
    """SPPDA_TOKEN, or the content of SPPDA_TOKEN_FILE. Never a flag, which `ps` would show."""
    token = os.environ.get("SPPDA_TOKEN", "").strip()
    if not token and (path := os.environ.get("SPPDA_TOKEN_FILE")):
        try:
            token = Path(path).read_text("latin-1").strip()
        except OSError as error:
            raise InputError(f"Cannot read SPPDA_TOKEN_FILE {path}: {error.strerror}.") from None
        if not token:
            raise InputError(f"SPPDA_TOKEN_FILE {path} is empty.")
    if not re.fullmatch(r"[ -~]*", token):
        raise InputError("The token may hold only printable ASCII characters.")
    return token
