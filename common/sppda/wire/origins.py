"""What a request's headers tell of the web page on whose behalf a browser sent it."""

from collections.abc import Mapping
from urllib.parse import urlsplit

from sppda.errors import InputError

_DEFAULT_PORTS = {"http": 80, "https": 443}


def is_foreign(headers: Mapping[str, str]) -> bool:
    """Whether a browser sent this request on behalf of another site's page.

    A proxy may have replaced the Host, and over plain HTTP a browser does not say `same-origin`.
    But another site's page can add no header of its own without a preflight, and only origins that
    may read anyway are granted one.
    """
    if (site := headers.get("Sec-Fetch-Site", "none")) != "none":
        return site != "same-origin"
    if (origin := headers.get("Origin")) is None or "Sppda-Page" in headers:
        return False
    return not _is_own(origin, headers)


def is_link(headers: Mapping[str, str]) -> bool:
    """Whether a browser will only show the answer, so that the page which asked cannot read it."""
    shown = ("document", "image", "style", "audio", "video")
    blind = headers.get("Sec-Fetch-Mode") in ("navigate", "no-cors")
    return blind and headers.get("Sec-Fetch-Dest") in shown


def may_be_from_page(headers: Mapping[str, str]) -> bool:
    """Over plain HTTP, a browser does not tell a page's request from one that a person typed."""
    if site := headers.get("Sec-Fetch-Site"):
        return site != "none"
    return headers.get("User-Agent", "").startswith("Mozilla/") or "Referer" in headers


def is_arrival(headers: Mapping[str, str]) -> bool:
    """Whether a browser is opening this address, and not by a link on one of this site's pages."""
    if not headers.get("Accept", "").startswith("text/html"):
        return False
    if site := headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    return may_be_from_page(headers) and not _is_own(origin_of(headers), headers)


def origin_of(headers: Mapping[str, str]) -> str:
    """A request for an image or a video names its page only in the Referer."""
    return headers.get("Origin") or "/".join(headers.get("Referer", "").split("/", 3)[:3])


def parse_origin(text: str) -> str:
    """An origin as a browser spells it, or `*` for all."""
    if (text := text.strip()) == "*":
        return text
    try:
        parts = urlsplit(text)
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        rest = parts.path.strip("/") + parts.query + parts.fragment + (parts.username or "")
        if parts.scheme and host and not rest and not set("*, ").intersection(host):
            host = f"[{host}]" if ":" in host else host
            usual = port in (None, _DEFAULT_PORTS.get(parts.scheme))
            return f"{parts.scheme}://{host}" + ("" if usual else f":{port}")
    except ValueError:
        pass
    raise InputError(
        f"--allow-origin {text[:100]!r} is not an origin; write the page's scheme, host and port, "
        "such as https://player.example:8443."
    )


def _is_own(origin: str, headers: Mapping[str, str]) -> bool:
    hosts = (headers.get("Host"), headers.get("X-Forwarded-Host", "").partition(",")[0].strip())
    return origin.partition("://")[2] in filter(None, hosts)
