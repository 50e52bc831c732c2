"""What a browser may do with the library's web pages."""

import time
from dataclasses import dataclass

from aiohttp import web

from sppda.wire.auth import Credential
from sppda.wire.media_types import can_run_scripts, media_type
from sppda.wire.origins import is_arrival

_RETURN_SECONDS = 10
_MOST_EXPECTED = 1024
_DETOUR = """<!doctype html>
<meta charset="utf-8">
<script>
  const address = new URL(document.URL);
  if (address.username || address.password) {
    address.username = address.password = "";
    location.replace(address);
  } else {
    location.reload();
  }
</script>
<noscript><meta http-equiv="refresh" content="0"></noscript>
"""


@dataclass(frozen=True)
class Pages:
    has_index: bool = False
    """A folder's index.html is served in place of its listing."""
    are_trusted: bool = False
    is_guarded: bool = False
    """The daemon has a token of some kind."""
    origins: tuple[str, ...] = ()
    """Other sites whose pages may read the library."""

    @property
    def policy(self) -> str:
        """The Content-Security-Policy of a file that can hold scripts.

        A sandboxed page gets an origin of its own. But then a browser sends no password for its
        styles, images and video, so a guarded site's pages keep this daemon's origin. That is safe
        as long as they run no script. Courseware needs the origin too, for its storage, so the
        guard keeps trusted pages from the other routes.

        Trusted pages get a policy that forbids next to nothing. A 304 then still replaces a
        stricter one that the browser has stored.
        """
        if self.are_trusted:
            return "frame-ancestors *"
        if not self.has_index:
            return "sandbox"
        return "sandbox allow-downloads" + " allow-same-origin" * self.is_guarded


class PasswordRemover:
    """Keeps a token that was typed into an address, as in http://me:TOKEN@host/, from the page.

    Chromium shows it to scripts in `document.URL`, and refuses their relative `fetch` calls. A
    request does not tell whether its address had one. So a browser that arrives with a password
    first gets a small page that opens the address again without it. A redirect could not do that
    behind a proxy, as it would have to name the host.
    """

    def __init__(self) -> None:
        self._expected: dict[tuple[str, bytes], float] = {}
        """When each detour began, by its password and its file."""

    def detour(self, request: web.Request, name: bytes) -> web.Response | None:
        """None if the request is to be answered as usual."""
        credential, now = Credential.of(request.headers.get("Authorization", "")), time.monotonic()
        is_page = not name or name.endswith(b"/") or can_run_scripts(media_type(name))
        if not (credential.is_password and is_page and request.method == "GET"):
            return None
        began = self._expected.pop(key := (credential.secret, name), None)
        if (began is not None and now - began < _RETURN_SECONDS) or not is_arrival(request.headers):
            return None
        self._expected[key] = now
        if len(self._expected) > _MOST_EXPECTED:
            del self._expected[next(iter(self._expected))]
        headers = {"Cache-Control": "no-store", "Referrer-Policy": "same-origin"}
        return web.Response(text=_DETOUR, content_type="text/html", headers=headers)
