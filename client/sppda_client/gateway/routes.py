"""The user daemon as an ordinary HTTP file server."""

import asyncio
import contextlib
import logging
import mimetypes
import os
from collections.abc import AsyncIterator, Sequence
from email.utils import formatdate
from urllib.parse import quote, unquote_to_bytes

from aiohttp import web

from sppda.errors import SppdaError, Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.names import as_name, as_text, is_safe, shown
from sppda.wire.tcp import set_option
from sppda_client.core.downloads import Downloads
from sppda_client.core.reading import WHOLE_FILE, Span
from sppda_client.core.server_api import ServerApi
from sppda_client.gateway import conditions, listing
from sppda_client.gateway.byteranges import Byteranges, content_range

log = logging.getLogger("sppda")

_STALLED_SECONDS = 600
_UNSENT_BYTES = 128 << 10
_COMPRESSED = {"gzip": "application/gzip", "bzip2": "application/x-bzip2", "xz": "application/x-xz"}


class Gateway:
    def __init__(self, server: ServerApi, downloads: Downloads) -> None:
        self._server, self._downloads = server, downloads

    def add_routes(self, app: web.Application) -> None:
        app.router.add_get("/", _to_files)
        app.router.add_get("/files", _to_files)
        app.router.add_get(r"/files/{name:[\s\S]*}", self._get)

    async def _get(self, request: web.Request) -> web.StreamResponse:
        # The raw path, since aiohttp's decoding loses bytes that are not UTF-8.
        name = unquote_to_bytes(as_name(request.rel_url.raw_path)).removeprefix(b"/files/")
        try:
            if name and (len(name) > 4096 or not is_safe(name.removesuffix(b"/"))):
                raise Unavailable(404, f"{shown(name[:200])} is not in the library.")
            if not name or name.endswith(b"/"):
                return await self._folder(request, name)
            return await self._file(request, name)
        except SppdaError as error:
            status = error.status if isinstance(error, Unavailable) else 502
            if status == 422:
                raise web.HTTPFound(f"/files/{quote(name)}/") from None
            headers = {"X-Content-Type-Options": "nosniff"}
            headers |= {"Retry-After": "2"} if status == 503 else {}
            return web.Response(status=status, text=f"{error}\n", headers=headers)

    async def _folder(self, request: web.Request, folder: bytes) -> web.Response:
        files = await self._server.listing(folder)
        if folder and not files.files:
            raise Unavailable(404, f"The library has no files in {shown(folder)}.")
        headers = {"Vary": "Accept", "Cache-Control": "no-cache"}
        if "json" in request.query or "application/json" in request.headers.get("Accept", ""):
            return web.json_response(listing.as_json(files), headers=headers)
        headers["Content-Security-Policy"] = "default-src 'none'; style-src 'unsafe-inline'"
        page = listing.as_html(files, folder)
        return web.Response(text=page, content_type="text/html", headers=headers)

    async def _file(self, request: web.Request, name: bytes) -> web.StreamResponse:
        if request.method != "GET":
            return _response(request, await self._downloads.describe(name))[0]
        headers = request.headers
        likely, keep = conditions.likely_spans(headers), conditions.may_keep(headers)
        if ranged := likely is not WHOLE_FILE:  # bytes in the socket's buffer are not yet read
            set_option(request.get_extra_info("socket"), "TCP_NOTSENT_LOWAT", _UNSENT_BYTES)
        async with self._downloads.open(name, likely, ranged=ranged, keep=keep) as (manifest, read):
            response, spans, several = _response(request, manifest)
            if spans:
                async with contextlib.aclosing(read(spans)) as pieces:
                    await _stream(
                        request, response, several.frame(pieces) if several else pieces, name
                    )
            return response


def _response(
    request: web.Request, manifest: Manifest
) -> tuple[web.StreamResponse, Sequence[Span], Byteranges | None]:
    modified = min(max(manifest.modified // 10**9, 0), 2**35)
    headers, size, several = _headers(manifest, modified), manifest.size, None
    status, spans = conditions.answer(request.headers, headers["ETag"], modified, size)
    if len(spans) > 1:
        several = Byteranges(spans, size, headers["Content-Type"])
        headers["Content-Type"] = several.content_type
    elif status in (206, 416):
        headers["Content-Range"] = content_range(spans[0], size) if spans else f"bytes */{size}"
    response = web.StreamResponse(status=status, headers=headers)
    if status != 304:
        response.content_length = several.size if several else sum(b - a for a, b in spans)
    return response, spans, several


async def _stream(
    request: web.Request,
    response: web.StreamResponse,
    pieces: AsyncIterator[memoryview],
    name: bytes,
) -> None:
    """The status waits for the first stripe. A later failure breaks the connection."""
    try:
        async for piece in pieces:
            await response.prepare(request)
            async with asyncio.timeout(_STALLED_SECONDS):
                await response.write(piece)
    except (SppdaError, OSError) as error:
        if not response.prepared:
            raise
        if not isinstance(error, ConnectionError):
            log.warning("broke off %s: %s", shown(name), str(error) or "its reader stalled")
        if request.transport:
            request.transport.abort()


async def _to_files(request: web.Request) -> web.Response:
    raise web.HTTPFound("/files/")


def _headers(manifest: Manifest, modified: int) -> dict[str, str]:
    kind, compression = mimetypes.guess_type("file" + os.path.splitext(as_text(manifest.name))[1])
    kind = (_COMPRESSED.get(compression) if compression else kind) or "application/octet-stream"
    headers = {
        "ETag": f'"{manifest.digest.hex()}"',
        "Last-Modified": formatdate(modified, usegmt=True),
        "Content-Type": kind,
        "Accept-Ranges": "bytes",
        "Cache-Control": "no-cache",
        "X-Content-Type-Options": "nosniff",
    }
    if "html" in kind or kind.endswith(("xml", "xsl")):  # must not script this daemon's origin
        headers["Content-Security-Policy"] = "sandbox"
    return headers
