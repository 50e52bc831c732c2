import mimetypes

import pytest

from sppda.wire.bodies import Manifest
from sppda_client.gateway.pages import Pages
from sppda_client.gateway.responses import plan_response

TYPES = {
    "s1.ts": "video/mp2t",
    "S1.TS": "video/mp2t",
    "a.m3u8": "application/vnd.apple.mpegurl",
    "a.mpd": "application/dash+xml",
    "a.m4s": "video/iso.segment",
    "a.mkv": "video/x-matroska",
    "a.opus": "audio/ogg",
    "a.avif": "image/avif",
    "a.jxl": "image/jxl",
    "a.wasm": "application/wasm",
    "a.woff2": "font/woff2",
    "a.webmanifest": "application/manifest+json",
    "a.epub": "application/epub+zip",
    "a.deb": "application/vnd.debian.binary-package",
    "a.txt.gz": "application/gzip",
    "a.svgz": "application/gzip",
    "a.tar.zst": "application/zstd",
    "a.txt": "text/plain; charset=utf-8",
    "a.srt": "text/plain; charset=utf-8",
    "a.vtt": "text/vtt; charset=utf-8",
    "a.Md": "text/markdown; charset=utf-8",
    "a.csv": "text/csv; charset=utf-8",
    "a.mjs": "text/javascript; charset=utf-8",
    "a.json": "application/json",
    "a.html": "text/html",
    "a.css": "text/css",
    "a.xml": "application/xml",
    "a.svg": "image/svg+xml",
    "a.html/b": "application/octet-stream",
    "html": "application/octet-stream",
    "a.unheard-of": "application/octet-stream",
}


def planned(name, asked=None):
    manifest = Manifest(name.encode(), 100, 0, bytes(32), 100, bytes(32))
    return plan_response(asked or {}, manifest, 0, Pages())


def test_types_are_the_same_whatever_the_hosts_table_says(monkeypatch):
    monkeypatch.setattr(mimetypes, "guess_type", lambda *_, **__: ("wrong/type", None))
    headers = {name: planned(name).response.headers for name in TYPES}
    assert {name: one["Content-Type"] for name, one in headers.items()} == TYPES
    assert not any("Content-Encoding" in one for one in headers.values())


@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-1,5-6"}])
def test_whatever_can_run_a_script_is_sandboxed(asked):
    pages = ["html", "HTM", "shtml", "xhtml", "svg", "xml", "xsl", "rss", "mpd", "mml", "mhtml"]
    sandboxed = [
        one
        for one in [*pages, "pdf", "mp4", "txt", "docx"]
        if planned(f"a.{one}", asked).response.headers.get("Content-Security-Policy") == "sandbox"
    ]
    assert sandboxed == pages


async def test_ranges_and_their_parts_name_the_charset_too():
    async def pieces():
        for piece in (b"ab", b"cd"):
            yield memoryview(piece)

    one = planned("a.txt", {"Range": "bytes=5-"}).response
    assert (one.status, one.headers["Content-Type"]) == (206, TYPES["a.txt"])
    response, _, several = planned("a.txt", {"Range": "bytes=0-1,5-6"})
    body = b"".join([piece async for piece in several.frame(pieces())])
    assert body.count(b"Content-Type: text/plain; charset=utf-8\r\n") == 2
    assert len(body) == response.content_length
