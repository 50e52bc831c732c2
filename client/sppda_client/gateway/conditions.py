"""Conditional and range requests, as RFC 9110 has them. No I/O."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from sppda_client.core.reading import END, WHOLE_FILE, Span

MOST_RANGES = 200
_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")


class Answer(NamedTuple):
    status: int
    spans: Sequence[Span] = ()
    """None is empty."""


def likely_spans(headers: Mapping[str, str]) -> Sequence[Span]:
    """What a GET will most likely be answered with, before anything is known of the file."""
    if "If-None-Match" in headers or "If-Modified-Since" in headers:
        return []
    asked = _ranges(headers.get("Range", ""))
    return WHOLE_FILE if asked is None else asked


def may_keep(headers: Mapping[str, str]) -> bool:
    return "no-store" not in _tags(headers.get("Cache-Control", "").lower())


def answer(headers: Mapping[str, str], etag: str, modified: int, size: int) -> Answer:
    """The status, and the bytes to send, for a file with this quoted ETag and time in seconds."""
    if "If-Match" in headers:
        if not {"*", etag} & _tags(headers["If-Match"]):
            return Answer(412)
    elif modified > _seconds(headers.get("If-Unmodified-Since"), default=modified):
        return Answer(412)
    if "If-None-Match" in headers:
        if {"*", etag, f"W/{etag}"} & _tags(headers["If-None-Match"]):
            return Answer(304)
    elif modified <= _seconds(headers.get("If-Modified-Since"), default=modified - 1):
        return Answer(304)
    validator = headers.get("If-Range", etag).strip()
    current = validator == etag or _seconds(validator, default=modified - 1) == modified
    if not current or (asked := _ranges(headers.get("Range", ""))) is None:
        return Answer(200, [(0, size)] if size else [])
    inside = (
        (max(0, size + start) if start < 0 else start, min(end, size)) for start, end in asked
    )
    spans = _without_overlap([(start, end) for start, end in inside if start < end])
    return Answer(206, spans) if spans else Answer(416)


def _ranges(header: str) -> list[Span] | None:
    """None for a malformed header or too many ranges. The RFC allows the whole file then."""
    unit, _, listed = header.partition("=")
    items = [item.strip() for item in listed.split(",") if item.strip()]
    if unit.strip().lower() != "bytes" or not 0 < len(items) <= MOST_RANGES:
        return None
    spans = []
    for item in items:
        found = _RANGE.fullmatch(item)
        first, last = found.groups() if found else ("", "")
        if not (first or last) or (first and last and int(last) < int(first)):
            return None
        if first:
            spans.append((min(END, int(first)), min(END, int(last) + 1) if last else END))
        elif int(last):
            spans.append((-min(END, int(last)), END))
    return spans


def _without_overlap(spans: list[Span]) -> list[Span]:
    """In the order asked for. If some overlap they are merged and sorted, so no byte goes twice."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start < merged[-1][1]:
            start, earlier_end = merged.pop()
            end = max(end, earlier_end)
        merged.append((start, end))
    return spans if len(merged) == len(spans) else merged


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}


def _seconds(date: str | None, default: int) -> int:
    with contextlib.suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(date or "")
        return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return default
