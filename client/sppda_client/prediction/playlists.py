"""Recognises and reads playlists. Their text is untrusted, and a flaw only costs predictions."""

from codecs import BOM_UTF8

from sppda_client.prediction.dash import read_dash
from sppda_client.prediction.hls import read_hls
from sppda_client.prediction.renditions import Playlist, Rendition

__all__ = ["MOST_PLAYLIST_BYTES", "Playlist", "Rendition", "may_be_playlist", "read_playlist"]

MOST_PLAYLIST_BYTES = 2 << 20
"""A larger file is not read. This is room for the most entries that a rendition may have."""
_EXTENSIONS = (b".m3u8", b".m3u", b".mpd")
# An XML declaration and a comment or two may come before the root element.
_SNIFFED_BYTES = 1024


def may_be_playlist(name: bytes, first_bytes: bytes) -> bool:
    if name[-5:].lower().endswith(_EXTENSIONS):
        return True
    head = first_bytes[:_SNIFFED_BYTES].removeprefix(BOM_UTF8).lstrip()
    return head.startswith(b"#EXTM3U") or (head.startswith(b"<") and b"<MPD" in head)


def read_playlist(name: bytes, data: bytes) -> Playlist:
    """This never raises: what cannot be read gives an empty playlist. Any thread may call it."""
    if len(data) > MOST_PLAYLIST_BYTES:
        return Playlist()
    data = data.removeprefix(BOM_UTF8).lstrip()
    try:
        return read_dash(name, data) if data.startswith(b"<") else read_hls(name, data)
    except Exception:  # Neither library says what it raises for malformed text.
        return Playlist()
