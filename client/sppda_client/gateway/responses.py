"""The status and the headers with which a file is answered."""

import time
from collections.abc import Mapping, Sequence
from email.utils import formatdate
from typing import NamedTuple

from aiohttp import web

from sppda.wire.bodies import Manifest
from sppda.wire.media_types import can_run_scripts, media_type, with_charset
from sppda_client.core.attributes import Attributes
from sppda_client.core.reading import ByteRange
from sppda_client.gateway.byteranges import Byteranges, content_range
from sppda_client.gateway.conditional_requests import Version, answer
from sppda_client.gateway.pages import Pages


class Planned(NamedTuple):
    response: web.StreamResponse
    ranges: Sequence[ByteRange]
    several: Byteranges | None


def plan_response(
    asked: Mapping[str, str], manifest: Manifest, since: float, pages: Pages
) -> Planned:
    """The file has had this version `since` some time, by this host's clock."""
    now, size, several = int(time.time()), manifest.size, None
    dated = manifest.dates[0] if manifest.dates else max(manifest.modified // 10**9, 0)
    version = Version(f'"{manifest.digest.hex()}"', dated, since)
    kind = media_type(manifest.name)
    headers = Attributes(manifest.modified, manifest.executable).as_headers() | {
        "ETag": version.etag,
        "Last-Modified": formatdate(min(dated, now), usegmt=True),
        "Content-Type": with_charset(kind, manifest.charset),
        "Accept-Ranges": "bytes",
        "Cache-Control": "no-cache",
        "X-Content-Type-Options": "nosniff",
    }
    if can_run_scripts(kind):
        headers["Content-Security-Policy"] = pages.policy
    if pages.has_index and manifest.name.endswith(b"index.html"):
        headers["Vary"] = "Accept"
    status, ranges = answer(asked, version, size, now)
    if len(ranges) > 1:
        several = Byteranges(ranges, size, headers["Content-Type"])
        headers["Content-Type"] = several.content_type
    elif status in (206, 416):
        headers["Content-Range"] = content_range(ranges[0], size) if ranges else f"bytes */{size}"
    elif status == 304:
        del headers["Content-Type"]
    response = web.StreamResponse(status=status, headers=headers)
    if status != 304:
        response.content_length = several.size if several else sum(b - a for a, b in ranges)
    return Planned(response, ranges, several)
