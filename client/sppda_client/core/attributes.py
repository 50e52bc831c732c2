"""What a copy of a file keeps besides its bytes, as headers from a gateway to `sppda get`."""

import contextlib
import re
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import NamedTuple, Self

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
        with contextlib.suppress(ValueError, OverflowError):
            moment = parsedate_to_datetime(headers.get("Last-Modified", ""))
            return cls(int(moment.timestamp()) * 10**9)
        return cls()
