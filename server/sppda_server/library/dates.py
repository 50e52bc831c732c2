"""The dates by which HTTP clients tell the versions of a name apart. No I/O.

A file's own time will not do. It goes back with a rollback, stands still in a reproducible build,
and may lie in the future. curl and wget drop any answer that is not newer than their copy. So a
name's date follows its file's time only while that rises, and is not in the future.
"""

from typing import NamedTuple


class Dates(NamedTuple):
    """In whole seconds."""

    dated: int
    """Last-Modified. No other content has had it under this name."""
    since: int
    """The name has had no other content after this second."""


def first_dates(modified: int, changed: int, now: int) -> Dates:
    """For a name that is new, from its file's times of modification and of change."""
    dated = max(0, min(modified, now))
    return Dates(dated, max(dated, min(changed, now)))


def next_dates(before: Dates, modified: int, now: int, *, same_content: bool) -> Dates:
    dated = min(modified, now)
    if same_content:
        return Dates(max(dated, before.dated), max(dated, before.since))
    if not before.dated < modified <= now:
        dated = max(now, before.dated) + 1  # in this second, the old one may have been fetched
    return Dates(dated, max(dated, now))
