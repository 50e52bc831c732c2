"""Formats that name their fields: JSON lines, logfmt, LTSV, W3C logs and tables."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

from sppda_lab.config.cells import SEPARATORS, bytes_of, cells_of, number_of, word_of
from sppda_lab.config.logs.positional import Found
from sppda_lab.config.logs.requests import Fields, Request, request_of
from sppda_lab.config.logs.spelling import address_of
from sppda_lab.config.units import size_of

_IN_TABLES = {
    "time": "time timestamp datetime ts timelocal t times seconds timems timestampms date",
    "user": "user userid username visitor client",
    "name": "name filename file path url uri requesturi object key",
    "size": "size bytes sizebytes filesize bytessent bodybytessent length"
    " sizekb sizemb sizegb sizetb sizekib sizemib sizegib sizetib",
    "offset": "offset",
    "date": "date",
    "site": "site siteid sitename",
}
_IN_LOGS = {
    "time": "msec startutc starttime edgestarttimestamp timestamp timeiso timelocal ts timemicros",
    "forwarded": "httpxforwardedfor xforwardedfor forwardedfor xff fwd csxforwardedfor"
    " requestxforwardedfor requestheadersxforwardedfor reqheadersxforwardedfor",
    "address": "clientip requestclientip remoteaddr remoteip requestremoteip requestremoteaddr"
    " clienthost clientaddr clientaddress cip sourceip sourceaddress srcip remoteaddress"
    " reqremoteaddress downstreamremoteaddress httprequestremoteip remotehost remote ipaddress ip",
    "host": "httphost requesthost clientrequesthost xhostheader cshost vhost virtualhost authority"
    " urldomain reqheadershost csbucket servername domain host",
    "target": "requesturi csuristem csuri clientrequesturi clientrequestpath requestpath"
    " httprequestrequesturl urloriginal urlfull urlpath requesturl requrl httpurl httptarget"
    " request requestline req uri url path",
    "method": "method requestmethod httpmethod httprequestmethod httprequestrequestmethod csmethod"
    " clientrequestmethod reqmethod verb",
    "status": "status statuscode downstreamstatus scstatus responsecode responsestatus httpstatus"
    " httpstatuscode httpresponsestatuscode httprequeststatus edgeresponsestatus resstatuscode"
    " responsestatuscode code response",
    "size": "bodybytessent bodybytes downstreamcontentsize httpresponsebodybytes"
    " httpresponsebodysize edgeresponsebodybytes responsebodysize bytessent sentbytes scbytes"
    " responsesize responsebytes responselength respbytes bytesout edgeresponsebytes"
    " httprequestresponsesize resheaderscontentlength size bytes bytesread contentlength",
    "range": "contentrange senthttpcontentrange respheaderscontentrange downstreamcontentrange"
    " resheaderscontentrange range httprange requestrange requestheadersrange reqheadersrange"
    " csrange",
    "offset": "scrangestart",
}
"""For each field, the letters of its names, with the surest first. A name inside another object
is joined to that object's. They are the names of nginx, Apache, Caddy, Traefik, Envoy, HAProxy,
IIS, CloudFront, Cloudflare, Google Cloud, ECS, OpenTelemetry, Fluentd, Logstash and pino."""
_NEEDED = ({"time"}, {"user", "address", "forwarded", "host"}, {"name", "target"}, {"size"})
_ENVELOPES = ("log", "message", "MESSAGE", "textPayload", "line", "msg")
"""Where Docker, journald and log shippers keep the line that they were given."""
_MOST_DEPTH, _MOST_TITLE_LINES = 4, 200
_PAIR = re.compile(r'(?<!\S)([\w.@-]++)=(?:"((?:[^"\\]++|\\.)*+)"|(\S*+))')
_REQUEST_LINE = re.compile(r"[A-Z-]+ \S")
_HALF_CHARACTER = re.compile("[\ud800-\udc7f\udd00-\udfff]")
_DECODER = json.JSONDecoder(strict=False, parse_int=str, parse_float=str)


def _ranks(*tables: Mapping[str, str]) -> dict[str, tuple[int, str]]:
    ranked = [(word, field) for table in tables for field in table for word in table[field].split()]
    ranks: dict[str, tuple[int, str]] = {}
    for rank, (word, field) in enumerate(ranked):
        ranks.setdefault(word, (rank, field))
    return ranks


_TABLE_WORDS = _ranks(_IN_TABLES, _IN_LOGS)
_LOG_WORDS = _ranks(_IN_LOGS, {key: one for key, one in _IN_TABLES.items() if key != "offset"})


def _lacking(fields: Iterable[str]) -> list[str]:
    words = ("time", "user", "name", "size")
    return [word for word, keys in zip(words, _NEEDED, strict=True) if keys.isdisjoint(fields)]


def _with_request_line(fields: dict[str, str]) -> dict[str, str]:
    if _REQUEST_LINE.match(fields.get("target", "")):
        fields["request"] = fields.pop("target")
    return fields


# Records


def json_object(line: str) -> dict[str, Any] | None:
    """Numbers stay text. Unless told otherwise, nginx writes \\xHH, which JSON does not allow."""
    if "\\x" in line:
        line = re.sub(r"(\\\\)|\\x(?=[0-9A-Fa-f]{2})", lambda found: found[1] or "%", line)
    try:
        found = _DECODER.raw_decode(line)[0]
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def pairs_of(line: str) -> tuple[str, dict[str, Any]]:
    if line.count("\t") > 2:
        return "LTSV", dict(cell.partition(":")[::2] for cell in line.split("\t"))
    return "logfmt", {key: quoted or bare for key, quoted, bare in _PAIR.findall(line)}


def line_in(record: Mapping[str, Any]) -> str | None:
    lines = (_text(record[key]) for key in _ENVELOPES if isinstance(record.get(key), str))
    return next(lines, None)


def fields_in(record: Mapping[str, Any], time: str | None, depth: int = 0) -> dict[str, str]:
    """Of a record, or else of one that a log shipper has put inside it. They may be too few."""
    ranked: list[tuple[tuple[int, str], str]] = []
    _collect(record, "", ranked, depth)
    fields = {field: text for (_, field), text in sorted(ranked, reverse=True)}
    if time := fields.get("time", time) or fields.get("date"):
        fields["time"] = time
    if ":" not in fields.get("time", "")[:3]:  # more than the time of day
        fields.pop("date", None)
    if "address" not in fields and address_of(fields.get("host", "")):  # as Fluentd has it
        fields["address"] = fields.pop("host")
    if "address" in fields:  # a user's name is logged only for some of its requests
        fields.pop("user", None)
    if not is_request(fields) and depth < _MOST_DEPTH:
        for inner in (value for value in record.values() if isinstance(value, dict)):
            if is_request(found := fields_in(inner, time, depth + 1)):
                return found
    return _with_request_line(fields)


def is_request(fields: Fields) -> bool:
    has_name = "target" in fields or "request" in fields or "name" in fields
    return has_name and "time" in fields and "size" in fields


def lacked_by(fields: Fields) -> list[str]:
    """What a record or a header lacks that has most of what a request needs."""
    lacking = _lacking({"target" if key == "request" else key for key in fields})
    return lacking if len(lacking) == 1 else []


def _collect(
    record: Mapping[str, Any], outer: str, ranked: list[tuple[tuple[int, str], str]], depth: int
) -> None:
    for key, word, rank in _known_keys(outer, tuple(record)):
        if isinstance(value := record[key], list):
            value = value[0] if value else None
        if isinstance(value, dict) and depth < _MOST_DEPTH:
            _collect(value, word, ranked, depth + 1)
        elif rank and isinstance(value, str) and value and (value != "-" or rank[1] == "size"):
            ranked.append((rank, _text(value)))


def _text(value: str) -> str:
    """JSON can hold half a character, which stands for no bytes."""
    return value if value.isascii() else _HALF_CHARACTER.sub("\ufffd", value)


@lru_cache(maxsize=256)
def _known_keys(outer: str, keys: tuple[str, ...]) -> list[tuple[str, str, tuple[int, str] | None]]:
    words = [(key, outer + re.sub(r"[^a-z]", "", key.lower())) for key in keys]
    return [(key, word, _LOG_WORDS.get(word)) for key, word in words if word in _word_starts()]


@lru_cache(maxsize=1)
def _word_starts() -> set[str]:
    return {word[:end] for word in _LOG_WORDS for end in range(1, len(word) + 1)}


# Rows


class Table:
    """The rows below one header, or rows of time,user,name,size."""

    def __init__(self, name: str, separator: str, header: Sequence[str]) -> None:
        self.name, self.separator, self.header = name, separator, [*map(word_of, header)]
        ranked = [(_TABLE_WORDS[w], n) for n, w in enumerate(self.header) if w in _TABLE_WORDS]
        ranked.sort(key=lambda one: (one[0][0], one[1]), reverse=True)
        self.columns = {field: column for (_, field), column in ranked}
        if "date" in self.header and self.columns.get("time") != self.header.index("date"):
            self.columns["date"] = self.header.index("date")
        self._size_unit = _unit_of(header, self.columns.get("size"), r"[kmgt]i?b")
        self._in_milliseconds = bool(_unit_of(header, self.columns.get("time"), "ms"))

    @property
    def is_complete(self) -> bool:
        return not _lacking(self.columns.keys() - {"host"})

    def cells(self, line: str) -> list[str]:
        return cells_of(line, self.separator)

    def __call__(self, line: str) -> Found | None:
        cells, columns = self.cells(line), self.columns
        if len(cells) <= max(columns.values()) or any(cells[len(self.header) :]):
            return None
        fields = {field: cells[column] for field, column in columns.items()}
        if not fields["size"].isdecimal() or self._size_unit:
            fields["size"] = self._bytes(fields["size"])
        if self._in_milliseconds and (time := number_of(fields["time"])) is not None:
            fields["time"] = f"{time / 1000:.6f}"
        if fields.get("user") == "-":
            del fields["user"]
        if "name" in fields:
            fields.pop("target", None)
        return self.name, _with_request_line(fields)

    def _bytes(self, text: str) -> str:
        if self._size_unit and (number := number_of(text, decimal_comma=self.separator == ";")):
            return f"{number * (size_of(f'1{self._size_unit}') or 1):.0f}"
        return "" if (size := bytes_of(text, self.separator)) is None else str(size)


class W3c(Table):
    """The lines below a #Fields line, as IIS and CloudFront write them."""

    def __init__(self, directive: str) -> None:
        header = re.sub(r"[()]", "", directive).split()[1:]
        super().__init__("W3C Extended Log Format", " ", header)

    def cells(self, line: str) -> list[str]:
        cells = line.split("\t") if "\t" in line else cells_of(line, " ")
        if "xedgelocation" in self.header:  # CloudFront encodes what was encoded already
            return [unquote(cell, errors="surrogateescape") for cell in cells]
        return cells


def _unit_of(header: Sequence[str], column: int | None, units: str) -> str:
    """As in "Size (MB)" or "time_ms"."""
    found = column is not None and re.search(rf"[\s(\[_]({units})[)\]]?$", header[column].lower())
    return found[1] if found else ""


def headers_in(head: Sequence[str]) -> Iterable[tuple[int, Table]]:
    """Each way to read one of the first lines as a header, with the lines up to there."""
    for number, line in enumerate(head[:_MOST_TITLE_LINES], 1):
        for separator in SEPARATORS if len(line) < 4096 else ():
            yield number, Table("CSV", separator, cells_of(line, separator))


def bare_table(head: Sequence[str]) -> Table | None:
    for separator in SEPARATORS:
        table = Table("CSV of time,user,name,size", separator, ["time", "user", "name", "size"])
        rows = filter(None, map(table, head[:_MOST_TITLE_LINES]))
        if any(isinstance(request_of(fields), Request) for _, fields in rows):
            return table
    return None
