"""A folder of the library, for browsers and for programs."""

from html import escape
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
tr > :last-child {{ text-align: right; white-space: nowrap }}
</style>
<h1>{title}</h1>
<table><tr><th>Name</th><th>Bytes</th></tr>
{rows}
</table></html>
"""


def as_json(listing: Listing, folder: bytes, prefix: str) -> dict[str, object]:
    """Every file below the folder. Bytes that are not UTF-8 stand as surrogates in `name`."""
    files = [
        {
            "name": as_text(name),
            "size": size,
            "modified": nanoseconds / 1e9,
            "url": f"{prefix}/files/{quote(name)}",
            "href": quote(_below(folder, name)),
        }
        for name, size, nanoseconds in listing.files
    ]
    return {"files": files}


def as_html(listing: Listing, folder: bytes) -> str:
    """The folder's own files and its subfolders."""
    sizes: dict[bytes, int] = {}
    for name, size, _ in listing.files:
        child, slash, _ = _below(folder, name).partition(b"/")
        sizes[child + slash] = sizes.get(child + slash, 0) + size
    rows = ['<tr><td><a href="../">../</a></td><td></td></tr>'] if folder else []
    rows += [
        f'<tr><td><a href="{quote(child)}">{escape(shown(child))}</a></td><td>{size:,}</td></tr>'
        for child, size in sizes.items()
    ]
    return _PAGE.format(title=escape(f"/{shown(folder)}"), rows="\n".join(rows))


def _below(folder: bytes, name: bytes) -> bytes:
    """The folder may have been asked for with its accents spelt the other way."""
    return name.split(b"/", folder.count(b"/"))[-1]
