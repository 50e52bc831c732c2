"""The user daemon as an ordinary HTTP file server.

Redirects and links are relative, so that they hold under whatever prefix a proxy adds.
"""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from functools import cache
from urllib.parse import quote, unquote_to_bytes

from aiohttp import web

from sppda.coding.layout import digest_of
from sppda.daemon.guard import Rule
from sppda.daemon.web import GUARD, add_routes_for
from sppda.errors import SppdaError, Unavailable
from sppda.version import __version__
from sppda.wire.bodies import Manifest
from sppda.wire.names import as_name, is_safe, shown, without_dots
from sppda.wire.packing import pack
from sppda.wire.tcp import set_option
from sppda_client.core.attributes import PROBLEM
from sppda_client.core.reading import WHOLE_FILE
from sppda_client.driver.files import Changed, Files, Reading, Request, Source
from sppda_client.gateway import listing
from sppda_client.gateway.cache_control import cache_headers, directives
from sppda_client.gateway.conditional_requests import (
    Version,
    likely_ranges,
    precondition,
    wants_json,
)
from sppda_client.gateway.cors import add_cors
from sppda_client.gateway.pages import Pages, PasswordRemover
from sppda_client.gateway.responses import Planned, plan_response

log = logging.getLogger("sppda")

_STALLED_SECONDS = 600
_MOST_VERSIONS = 3
_UNSENT_BYTES = 128 << 10
_FILES = r"/files/{name:[\s\S]*}"
_FAST_RATE, _FAST_BYTES = 20e6, 2 << 20
"""Bytes a second, and so many bytes. No player keeps that rate up for so long."""
_PREFIX = re.compile(r"(?:/[\w.~%!$&'()*+,;=:@-]+)*", re.ASCII)


class Gateway:
    def __init__(self, files: Files, pages: Pages) -> None:
        self._files, self._pages, self._passwords = files, pages, PasswordRemover()

    def add_routes(self, app: web.Application, *, is_public: bool) -> None:
        pages = self._pages
        is_site = is_public or pages.has_index or pages.are_trusted
        rule = Rule(["reader"], is_linkable=is_site, origins=pages.origins)
        redirects = [web.get("/", _to_files), web.get("/files", _to_files)]
        add_routes_for(app, rule, [*redirects, web.get(_FILES, self._get)])
        app[GUARD].has_trusted_pages = pages.are_trusted
        if pages.origins:
            add_cors(app, _FILES, rule)

    async def _get(self, request: web.Request) -> web.StreamResponse:
        # The raw path, since aiohttp's decoding loses bytes that are not UTF-8.
        path = without_dots(unquote_to_bytes(as_name(request.rel_url.raw_path)))
        name, asked = path.removeprefix(b"/files/"), _headers(request)
        try:
            if name and (len(name) > 4096 or not is_safe(name.removesuffix(b"/"))):
                raise Unavailable(404, f"{shown(name[:200])} is not in the library.")
            if (
                self._pages.are_trusted
                and (detour := self._passwords.detour(request, name)) is not None
            ):
                return detour
            if not name or name.endswith(b"/"):
                return await self._folder(request, asked, name)
            return await self._file(request, asked, name)
        except SppdaError as error:
            status = error.status if isinstance(error, Unavailable) else 502
            if status == 422:
                last = request.rel_url.raw_path.rpartition("/")[2]
                return _redirect(request, f"./{last}/")
            headers = {"X-Content-Type-Options": "nosniff"} | cache_headers(Source.LINK)
            headers |= {"Retry-After": "2"} if status == 503 else {}
            if status == 503 and request.method == "HEAD":
                headers[PROBLEM] = quote(str(error)[:1000], safe=" ,:/'", errors="replace")
            return web.Response(status=status, text=f"{error}\n", headers=headers)

    async def _folder(
        self, request: web.Request, asked: Mapping[str, str], folder: bytes
    ) -> web.StreamResponse:
        as_json = "json" in request.query or wants_json(asked)
        if self._pages.has_index and not as_json and len(page := folder + b"index.html") <= 4096:
            try:
                if await self._files.may_have(page):
                    return await self._file(request, asked, page)
            except Unavailable as error:
                if error.status not in (404, 422) and await self._files.may_have(page):
                    raise
        query = listing.query_of(folder, request.rel_url.raw_query_string, as_json=as_json)
        found, source = await self._files.listing(query)
        if folder and not (found.parts or query.glob or query.after):
            raise Unavailable(404, f"The library has no files in {shown(folder)}.")
        headers = {"Vary": "Accept", "Cache-Control": "no-cache"} | cache_headers(source)
        form: listing.JsonListing | listing.HtmlListing
        if as_json:
            prefix = asked.get("X-Forwarded-Prefix", "").rstrip("/")
            form = listing.JsonListing(query, prefix if _PREFIX.fullmatch(prefix) else "")
        else:
            headers["Content-Security-Policy"] = "default-src 'none'; style-src 'unsafe-inline'"
            form = listing.HtmlListing(query, is_partial=source is Source.STALE)
        headers["ETag"] = etag = f'"{digest_of(pack((__version__, repr(form), found))).hex()}"'
        status = precondition(asked, Version(etag), int(time.time()))
        if status != 200:
            return web.Response(status=status, headers=headers)
        kind = "application/json" if as_json else "text/html"
        headers["Content-Type"] = f"{kind}; charset=utf-8"
        if len(found.parts) <= 1:
            return web.Response(body="".join(form.text(found)).encode(), headers=headers)
        return await _stream_text(request, web.StreamResponse(headers=headers), form.text(found))

    async def _file(
        self, request: web.Request, asked: Mapping[str, str], name: bytes
    ) -> web.StreamResponse:
        """If the file changes before its first byte is sent, its next version is as good."""
        for _ in range(_MOST_VERSIONS - 1):
            with contextlib.suppress(Changed):
                return await self._version(request, asked, name)
            asked = {**asked, "Cache-Control": f"{asked.get('Cache-Control', '')}, no-cache"}
        return await self._version(request, asked, name)

    async def _version(
        self, request: web.Request, asked: Mapping[str, str], name: bytes
    ) -> web.StreamResponse:
        @cache
        def plan(manifest: Manifest) -> Planned:
            since = self._files.unchanged_since(manifest)
            return plan_response(asked, manifest, since, self._pages)

        likely, (keep, max_age, only_cached) = likely_ranges(asked), directives(asked)
        how = (keep, request.method == "GET", max_age, only_cached)
        async with self._files.open(
            Request(name, likely, lambda one: plan(one).ranges, *how)
        ) as reading:
            response, ranges, several = plan(reading.manifest)
            if not (ranges and request.method == "GET"):
                response.headers.update(cache_headers(reading.source, reading.age))
                return response
            async with contextlib.aclosing(reading.read(ranges)) as pieces:
                framed = several.frame(pieces) if several else pieces
                await _stream(request, response, framed, reading, ranged=likely is not WHOLE_FILE)
            return response


def _headers(request: web.Request) -> dict[str, str]:
    """Each with all of its lines. Only a GET has ranges."""
    lines = request.headers
    found = {name.title(): ", ".join(lines.getall(name)) for name in set(lines)}
    if request.method != "GET":
        found.pop("Range", None)
    return found


async def _stream(
    request: web.Request,
    response: web.StreamResponse,
    pieces: AsyncIterator[memoryview],
    reading: Reading,
    *,
    ranged: bool,
) -> None:
    """The status waits for the first stripe. A later failure breaks the connection.

    Bytes in the socket's buffer are not yet read, and would make a player seem to be in a hurry. So
    the socket takes few, unless nothing crosses the link, or a reader of the whole file has shown
    that it is fast.
    """
    own, is_paced = request.get_extra_info("socket"), (response.content_length or 0) > _UNSENT_BYTES
    written, seconds = 0, 0.0
    try:
        async for piece in pieces:
            if not response.prepared:
                response.headers.update(cache_headers(reading.source, reading.age))
                await response.prepare(request)
                if is_paced := is_paced and reading.source is Source.LINK:
                    set_option(own, "TCP_NOTSENT_LOWAT", _UNSENT_BYTES)
            began = time.monotonic()
            async with asyncio.timeout(_STALLED_SECONDS):
                await response.write(piece)
            written, seconds = written + len(piece), seconds + time.monotonic() - began
            if is_paced and not ranged and written >= _FAST_BYTES:
                if written > _FAST_RATE * seconds:
                    is_paced = False
                    set_option(own, "TCP_NOTSENT_LOWAT", 0)  # the system's own
                written, seconds = 0, 0.0
    except (SppdaError, OSError) as error:
        if not response.prepared:
            raise
        if not isinstance(error, ConnectionError):
            name = shown(reading.manifest.name)
            log.warning("broke off %s: %s", name, str(error) or "its reader stalled")
        if request.transport:
            request.transport.abort()


async def _stream_text(
    request: web.Request, response: web.StreamResponse, parts: Iterator[str]
) -> web.StreamResponse:
    await response.prepare(request)
    try:
        while request.method == "GET" and (part := await asyncio.to_thread(next, parts, "")):
            async with asyncio.timeout(_STALLED_SECONDS):
                await response.write(part.encode())
    except (SppdaError, OSError):
        if request.transport:
            request.transport.abort()
    return response


async def _to_files(request: web.Request) -> web.Response:
    return _redirect(request, "files/")


def _redirect(request: web.Request, place: str) -> web.Response:
    query = request.rel_url.raw_query_string
    target = quote(as_name(place + (f"?{query}" if query else "")), safe="%/?&=:@+,;!$'()*")
    return web.Response(status=302, text="302: Found", headers={"Location": target})
