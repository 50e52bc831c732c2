"""Conditional and range requests, as RFC 9110 has them. No I/O."""

import contextlib
import re
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import NamedTuple


class Answer(NamedTuple):
    status: int
    start: int = 0
    end: int = 0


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
    if validator != etag and _seconds(validator, default=modified - 1) != modified:
        return Answer(200, 0, size)
    return _range(headers.get("Range", ""), size)


def _range(header: str, size: int) -> Answer:
    """Several ranges, or a malformed one, get the whole file, which the RFC allows."""
    found = re.fullmatch(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})", header.strip(), re.IGNORECASE)
    first, last = found.groups() if found else ("", "")
    if not (first or last) or (first and last and int(last) < int(first)):
        return Answer(200, 0, size)
    if first:
        start, end = int(first), min(size, int(last) + 1) if last else size
    else:
        start, end = max(0, size - int(last)), size
    return Answer(206, start, end) if start < end else Answer(416)


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}


def _seconds(date: str | None, default: int) -> int:
    with contextlib.suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(date or "")
        return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return default
