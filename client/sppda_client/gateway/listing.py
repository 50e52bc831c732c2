"""A folder of the library, for browsers and for programs."""

from collections import Counter
from html import escape
from itertools import repeat
from urllib.parse import quote

from sppda.wire.bodies import Listing
from sppda.wire.names import as_text, shown

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title>
<style>
:root {{ color-scheme: light dark; font: 16px/1.6 system-ui, sans-serif }}
body {{ max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
table {{ width: 100% }} th {{ text-align: left }}
tr > :not(:first-child) {{ text-align: right; white-space: nowrap; padding-left: 1em }}
</style>
<h1>{title}</h1>
{notice}<table><tr><th>Name</th><th>Cached</th><th>Bytes</th></tr>
{rows}
</table></html>
"""
_NOTICE = (
    "<p>The link is down, so this page lists only what can be read from this site's caches.</p>\n"
)
_WHOLE = '<span role="img" aria-label="cached" title="None of it need cross the link">\u2713</span>'


def as_json(listing: Listing, folder: bytes, prefix: str) -> dict[str, object]:
    """Every file below the folder. Bytes that are not UTF-8 stand as surrogates in `name`."""
    files = [
        {
            "name": as_text(name),
            "size": size,
            "modified": nanoseconds / 1e9,
            "url": f"{prefix}/files/{quote(name)}",
            "href": quote(_below(folder, name)),
            "cached": None if cached is None else cached / 1000,
        }
        for (name, size, nanoseconds), cached in zip(
            listing.files, listing.cached or repeat(None), strict=False
        )
    ]
    return {"files": files}


def as_html(listing: Listing, folder: bytes, *, is_partial: bool) -> str:
    """The folder's own files and its subfolders."""
    sizes: Counter[bytes] = Counter()
    lacking: Counter[bytes] = Counter()
    for (name, size, _), cached in zip(listing.files, listing.cached or repeat(0), strict=False):
        child, slash, _ = _below(folder, name).partition(b"/")
        sizes[child + slash] += size
        lacking[child + slash] += size * (1000 - cached)
    rows = ['<tr><td><a href="../">../</a></td><td></td><td></td></tr>'] if folder else []
    rows += [
        f'<tr><td><a href="{quote(child)}">{escape(shown(child))}</a></td>'
        f"<td>{_mark(lacking[child], size)}</td><td>{size:,}</td></tr>"
        for child, size in sizes.items()
    ]
    title, notice = escape(f"/{shown(folder)}"), _NOTICE * is_partial
    return _PAGE.format(title=title, notice=notice, rows="\n".join(rows))


def _mark(thousandths_lacking: int, size: int) -> str:
    if not thousandths_lacking:
        return _WHOLE
    percent = min(99, round(100 - thousandths_lacking / size / 10))
    return f"{percent}%" if percent else ""


def _below(folder: bytes, name: bytes) -> bytes:
    """The folder may have been asked for with its accents spelt the other way."""
    return name.split(b"/", folder.count(b"/"))[-1]
