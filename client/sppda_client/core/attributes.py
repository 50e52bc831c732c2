"""What a copy of a file keeps besides its bytes, as headers from a gateway to `sppda get`."""

import contextlib
import re
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import NamedTuple, Self

PROBLEM = "Sppda-Problem"
"""The percent-encoded text of a 503 to a HEAD request. Asking again would take seconds more."""
_MODIFIED, _EXECUTABLE = "Sppda-Modified", "Sppda-Executable"


class Attributes(NamedTuple):
    modified: int | None = None
    """In nanoseconds. Last-Modified has whole seconds, and never goes back."""
    executable: bool = False

    def as_headers(self) -> dict[str, str]:
        return {_MODIFIED: str(self.modified)} | ({_EXECUTABLE: "?1"} if self.executable else {})

    @classmethod
    def of(cls, headers: Mapping[str, str]) -> Self:
        """An earlier gateway tells only Last-Modified."""
        if re.fullmatch(r"-?[0-9]{1,19}", modified := headers.get(_MODIFIED, "")):
            return cls(int(modified), headers.get(_EXECUTABLE) == "?1")
        seconds = parse_date(headers.get("Last-Modified"))
        return cls(None if seconds is None else seconds * 10**9)


def parse_date(date: str | None) -> int | None:
    """The seconds of an HTTP date. None unless this is exactly one date."""
    if date and date.count(":") <= 2:
        with contextlib.suppress(ValueError, OverflowError):
            moment = parsedate_to_datetime(date)
            return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return None
