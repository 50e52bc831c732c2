"""A request's Cache-Control as in RFC 9111, and a response's Cache-Status as in RFC 9211."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from sppda_client.driver.files import Source

_DIRECTIVE = re.compile(r'([\w-]+)(?:\s*=\s*(?:"([^"]*)"|([^,\s]*)))?')
_STATUS = {
    Source.FRESH: "sppda; hit",
    Source.STALE: "sppda; hit; detail=link-down",
    Source.CONFIRMED: "sppda; fwd=stale",
    Source.LINK: "sppda; fwd=miss",
}


class Directives(NamedTuple):
    may_keep: bool
    max_age: float
    only_cached: bool


def directives(headers: Mapping[str, str]) -> Directives:
    text = headers.get("Cache-Control", headers.get("Pragma", "")).lower()
    given = {name: quoted or bare for name, quoted, bare in _DIRECTIVE.findall(text)}
    age = "0" if "no-cache" in given else given.get("max-age", "")
    max_age = float(age) if re.fullmatch(r"[0-9]+", age) else math.inf
    return Directives("no-store" not in given, max_age, "only-if-cached" in given)


def cache_headers(source: Source, age: float | None = None) -> dict[str, str]:
    is_unasked = source in (Source.FRESH, Source.STALE) and age is not None
    return {"Cache-Status": _STATUS[source]} | ({"Age": f"{age:.0f}"} if is_unasked else {})
