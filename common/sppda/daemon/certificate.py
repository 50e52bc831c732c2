"""The certificate that a daemon serves, which SIGHUP replaces for new connections."""

import asyncio
import logging
import ssl
from datetime import UTC, datetime
from pathlib import Path

from sppda.daemon.hangups import on_hangup
from sppda.daemon.tasks import in_background
from sppda.errors import InputError
from sppda.wire.auth import Access

log = logging.getLogger("sppda")


class Certificate:
    """A listening socket keeps its first context, so each handshake is handed to the latest.

    Loading new files into the first context would leave it broken if they turned out to be bad.
    """

    def __init__(self, access: Access) -> None:
        self._access = access
        self.context = self._latest = access.server_tls()
        """For the listening socket. None without TLS."""
        if self.context:
            self.context.sni_callback = self._choose

    async def keep_reloading(self) -> None:
        if (path := self._access.tls_cert) is None:
            return
        hung_up = asyncio.Event()
        with on_hangup(hung_up.set):
            while await hung_up.wait():
                hung_up.clear()
                try:
                    self._latest = await in_background(lambda: self._load(path))
                except InputError as error:
                    log.error("%s The old certificate stays.", error)
                else:
                    log.info("reloaded the certificate %s", path)

    def _load(self, path: Path) -> ssl.SSLContext | None:
        context = self._access.server_tls()
        _check_dates(path)
        return context

    def _choose(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        if self._latest and self._latest is not self.context:
            connection.context = self._latest


def _check_dates(path: Path) -> None:
    """OpenSSL serves a certificate that no client would accept today."""
    from cryptography import x509

    try:
        found = x509.load_pem_x509_certificates(path.read_bytes())[0]
    except (OSError, ValueError, x509.InvalidVersion):
        return  # OpenSSL has read it, and knows more forms
    first, last = found.not_valid_before_utc, found.not_valid_after_utc
    if not first <= datetime.now(UTC) <= last:
        raise InputError(
            f"The certificate {path} is valid only from {first:%Y-%m-%d %H:%M} to "
            f"{last:%Y-%m-%d %H:%M} UTC."
        )
