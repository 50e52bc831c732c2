"""Conditional and range requests, as RFC 9110 has them. No I/O.

A header that came in several lines is given as one, joined by commas.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sppda_client.core.attributes import parse_date
from sppda_client.core.reading import WHOLE_FILE, ByteRange
from sppda_client.prediction.segments import END

MOST_RANGES = 200
_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")
_TAG = re.compile(r'(?:W/)?"[^"]*"|[^,\s]+')
_WEIGHT = re.compile(r";\s*q=([01](?:\.[0-9]{0,3})?)")


class Version(NamedTuple):
    """Times are in seconds."""

    etag: str
    """With its quotes."""
    dated: int | None = None
    since: float = math.inf
    """Its name has had no other content after this, by this host's clock and not the server's."""


class Answer(NamedTuple):
    status: int
    ranges: Sequence[ByteRange] = ()
    """None is empty."""


def likely_ranges(headers: Mapping[str, str]) -> Sequence[ByteRange]:
    """What a GET will most likely be answered with, before anything is known of the file."""
    if "If-None-Match" in headers or "If-Modified-Since" in headers:
        return []
    asked = _ranges(headers.get("Range", ""))
    return WHOLE_FILE if asked is None else asked


def wants_json(headers: Mapping[str, str]) -> bool:
    weights = {}
    for item in headers.get("Accept", "").lower().split(","):
        weight = _WEIGHT.search(item)
        weights[item.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0
    return weights.get("application/json", 0) >= max(weights.get("text/html", 0), 0.001)


def precondition(headers: Mapping[str, str], version: Version, now: int) -> int:
    """200, 304 or 412.

    A date shows that the client has this version if it is the version's own, or if it is past and
    the name has had no other content since. Any other could be that of a version rolled back from.
    """
    etag, dated, since = version
    if "If-Match" in headers:
        if not _matches(headers["If-Match"], {etag}):
            return 412
    elif dated is not None:
        date = parse_date(headers.get("If-Unmodified-Since"))
        if date is not None and min(dated, now) > date:
            return 412
    if "If-None-Match" in headers:
        return 304 if _matches(headers["If-None-Match"], {etag, f"W/{etag}"}) else 200
    date = parse_date(headers.get("If-Modified-Since"))
    return 304 if date is not None and date <= now and (date == dated or date > since) else 200


def answer(headers: Mapping[str, str], version: Version, size: int, now: int) -> Answer:
    """The status, and the bytes to send."""
    if (status := precondition(headers, version, now)) != 200:
        return Answer(status)
    validator = headers.get("If-Range", version.etag).strip()
    dated = parse_date(validator)
    current = validator == version.etag or (dated is not None and dated == version.dated)
    asked = _ranges(headers.get("Range", "")) if current else None
    if asked is None or (not size and any(start < 0 for start, _ in asked)):
        return Answer(200, [(0, size)] if size else [])
    inside = (
        (max(0, size + start) if start < 0 else start, min(end, size)) for start, end in asked
    )
    ranges = _without_overlap([(start, end) for start, end in inside if start < end])
    return Answer(206, ranges) if ranges else Answer(416)


def _ranges(header: str) -> list[ByteRange] | None:
    """None for a malformed header or too many ranges. The RFC allows the whole file then."""
    unit, _, listed = header.partition("=")
    items = [item.strip() for item in listed.split(",") if item.strip()]
    if unit.strip().lower() != "bytes" or not 0 < len(items) <= MOST_RANGES:
        return None
    ranges = []
    for item in items:
        found = _RANGE.fullmatch(item)
        first, last = found.groups() if found else ("", "")
        if not (first or last) or (first and last and int(last) < int(first)):
            return None
        if first:
            ranges.append((min(END, int(first)), min(END, int(last) + 1) if last else END))
        elif int(last):
            ranges.append((-min(END, int(last)), END))
    return ranges


def _without_overlap(ranges: list[ByteRange]) -> list[ByteRange]:
    """In the order asked for. If some overlap they are merged and sorted, so no byte goes twice."""
    merged: list[ByteRange] = []
    for start, end in sorted(ranges):
        if merged and start < merged[-1][1]:
            start, earlier_end = merged.pop()
            end = max(end, earlier_end)
        merged.append((start, end))
    return ranges if len(merged) == len(ranges) else merged


def _matches(header: str, tags: set[str]) -> bool:
    """A tag may hold commas and stars."""
    return not (tags | {"*"}).isdisjoint(_TAG.findall(header))
