"""A folder of the library, for browsers and for programs. Each form is spelt out part by part."""

import json
from collections.abc import Iterator
from html import escape
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from sppda.errors import Unavailable
from sppda.wire.bodies import Page
from sppda.wire.globs import tidy
from sppda.wire.listings import Query, Row, parts_of
from sppda.wire.names import as_name, as_text, shown

_HEAD = """<!doctype html>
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
"""
_UP = '<tr><td><a href="../">../</a></td><td></td><td></td></tr>\n'
_NOTICE = (
    "<p>The link is down, so this page lists only what can be read from this site's caches.</p>\n"
)
_WHOLE = '<span role="img" aria-label="cached" title="None of it need cross the link">\u2713</span>'
_MOST_NAME_BYTES, _MOST_DIGITS = 4096, 15


def query_of(folder: bytes, raw_query: str, *, as_json: bool) -> Query:
    """Raises Unavailable. Names are read from the raw query, since they need not be UTF-8."""
    fields = (one.replace(b"+", b" ").partition(b"=") for one in as_name(raw_query).split(b"&"))
    given = {key: unquote_to_bytes(value) for key, _, value in fields}
    glob, after, limit = (given.get(key, b"") for key in (b"glob", b"after", b"limit"))
    if limit and not (limit.isdigit() and len(limit) <= _MOST_DIGITS and int(limit)):
        raise Unavailable(400, "The limit of a listing must be a number from 1.")
    if len(folder) + max(len(glob), len(after)) > _MOST_NAME_BYTES:
        raise Unavailable(400, f"A name or a glob may have at most {_MOST_NAME_BYTES} bytes.")
    shallow = b"shallow" in given or not as_json
    return Query(folder, tidy(glob), shallow, after and folder + after, int(limit or 0))


class JsonListing(NamedTuple):
    """Bytes that are not UTF-8 stand as surrogates in a `name`."""

    query: Query
    prefix: str
    """What a proxy puts before /files/."""

    def text(self, page: Page) -> Iterator[str]:
        yield '{"files": '
        yield from self._array(page, of_folders=False)
        if self.query.shallow:
            yield ', "folders": '
            yield from self._array(page, of_folders=True)
        if self.query.limit:
            yield f', "next": {json.dumps(_next(self.query, page, as_json=True))}'
        yield "}"

    def _array(self, page: Page, *, of_folders: bool) -> Iterator[str]:
        before = "["
        for rows in parts_of(page):
            if items := [self._item(row) for row in rows if _is_folder(row) == of_folders]:
                yield before + json.dumps(items)[1:-1]
                before = ", "
        yield "[]" if before == "[" else "]"

    def _item(self, row: Row) -> dict[str, object]:
        return {
            "name": as_text(row.name),
            "size": row.size,
            **({} if _is_folder(row) else {"modified": row.modified / 1e9}),
            "url": f"{self.prefix}/files/{quote(row.name)}",
            "href": quote(_below(self.query.folder, row.name)),
            "cached": None if row.cached is None else row.cached / 1000,
        }


class HtmlListing(NamedTuple):
    query: Query
    is_partial: bool
    """It has only what can be read in an outage."""

    def text(self, page: Page) -> Iterator[str]:
        folder = self.query.folder
        title, notice = escape(f"/{shown(folder)}"), _NOTICE * self.is_partial
        yield _HEAD.format(title=title, notice=notice) + _UP * bool(folder)
        for rows in parts_of(page):
            yield "".join(
                f'<tr><td><a href="{quote(child)}">{escape(shown(child))}</a></td>'
                f"<td>{_mark(row, page)}</td><td>{row.size:,}</td></tr>\n"
                for row in rows
                for child in [_below(folder, row.name)]
            )
        more = _next(self.query, page, as_json=False)
        link = f'<p><a rel="next" href="{escape(more)}">Next page</a></p>' if more else ""
        yield f"</table>{link}</html>\n"


def _next(query: Query, page: Page, *, as_json: bool) -> str | None:
    """The next page, as a reference that is relative to this one."""
    if not page.cut_at:
        return None
    fields = [
        "json" * as_json,
        "shallow" * (as_json and query.shallow),
        f"glob={quote(query.glob)}" * bool(query.glob),
        f"limit={query.limit}&after={quote(_below(query.folder, page.cut_at))}",
    ]
    return "?" + "&".join(filter(None, fields))


def _mark(row: Row, page: Page) -> str:
    if page.is_sampled and _is_folder(row):
        percent = round((row.cached or 0) / 100) * 10
        return f"about {percent}%" if percent else ""
    if row.cached == 1000 or not row.size:
        return _WHOLE
    percent = min(99, round((row.cached or 0) / 10))
    return f"{percent}%" if percent else ""


def _is_folder(row: Row) -> bool:
    return row.name.endswith(b"/")


def _below(folder: bytes, name: bytes) -> bytes:
    """The folder may have been asked for with its accents spelt the other way."""
    return name.split(b"/", folder.count(b"/"))[-1]
