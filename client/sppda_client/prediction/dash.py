"""Reads DASH manifests (ISO/IEC 23009-1).

A Representation that is one file with an index inside it gives no rendition. Nor does a live
template with no timeline, whose present segment depends on the clock. Their readers are
followed as contiguous ranges and as numbered names instead.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING

from sppda_client.prediction.renditions import (
    MOST_RENDITION_ENTRIES,
    Budget,
    Entry,
    Playlist,
    Rendition,
)
from sppda_client.prediction.segments import END, MOST_NAME_BYTES
from sppda_client.prediction.uris import resolve

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

# These bound the parsed tree at some tens of megabytes, and leave room for every entry.
_MOST_TAGS, _MOST_ATTRIBUTES = 60_000, 150_000
# That is a hundred Periods with ten Representations each.
_MOST_REPRESENTATIONS = 1000
# A timeline that repeats with no end in sight is expanded this far.
_OPEN_REPEATS = 1000
# Real templates hold one number, or two if a folder is numbered too, of 20 digits at most.
_MOST_NUMBERS, _MOST_WIDTH = 4, 64
# The parser copies a namespace into the name of every element, so a long one costs gigabytes.
_LONG_NAMESPACE = re.compile(r"""xmlns[^\s=]{0,64}+(?:[^\s=]|\s*+=\s*+(?:"[^"]{256}|'[^']{256}))""")
_INHERITED = (
    "media",
    "initialization",
    "timescale",
    "duration",
    "startNumber",
    "endNumber",
    "presentationTimeOffset",
)
_INTEGER = re.compile(r" ?(-?[0-9]{1,30}) ?")
_RANGE = re.compile(r"([0-9]{1,19})-([0-9]{0,19})")
_IDENTIFIER = re.compile(r"(RepresentationID|Bandwidth|Number|Time)(?:%0?([0-9]{0,2})[diu])?")
_AMOUNT = r"([0-9]{1,12}(?:\.[0-9]{1,20})?)"
_DURATION = re.compile(
    rf"P(?:0+Y)?(?:0+M)?(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?"
)


@dataclass(frozen=True)
class _Scope:
    """What an element says about segments, together with what it inherits."""

    base: bytes | None
    seconds: float | None = None
    attributes: dict[str, str] = field(default_factory=dict)
    timeline: Sequence["Element"] = ()
    urls: Sequence["Element"] = ()
    init: "Element | None" = None

    def within(self, element: "Element") -> "_Scope":
        scope = self
        if (url := element.find("BaseURL")) is not None:
            scope = replace(scope, base=resolve(scope.base, (url.text or "").strip()))
        for tag in ("SegmentBase", "SegmentList", "SegmentTemplate"):
            if (found := element.find(tag)) is not None:
                own = {key: found.attrib[key] for key in _INHERITED if key in found.attrib}
                init = found.find("Initialization")
                scope = replace(
                    scope,
                    attributes=scope.attributes | own,
                    timeline=found.findall("SegmentTimeline/S") or scope.timeline,
                    urls=found.findall("SegmentURL") or scope.urls,
                    init=scope.init if init is None else init,
                )
        return scope

    def integer(self, attribute: str, default: int) -> int:
        return _integer(self.attributes.get(attribute), default)

    @property
    def timescale(self) -> int:
        return max(1, self.integer("timescale", 1))


def read_dash(name: bytes, data: bytes) -> Playlist:
    """A Representation that keeps its id from one Period to the next is one rendition."""
    root = _parse(data)
    if root is None or root.tag != "MPD":
        return Playlist()
    budget = Budget()
    tracks: defaultdict[tuple[str, str, int], list[Entry]] = defaultdict(list)
    inits: dict[tuple[str, str, int], Entry] = {}
    with_alternatives = set()
    for key, element, scope, has_alternatives in islice(
        _representations(root, _Scope(name).within(root)), _MOST_REPRESENTATIONS
    ):
        entries = tracks[key]
        for entry in _entries(element, scope, budget, MOST_RENDITION_ENTRIES - len(entries)):
            if not entry.is_init or entry != inits.get(key):
                entries.append(entry)
            if entry.is_init:
                inits[key] = entry
        if has_alternatives:
            with_alternatives.add(key)
    return Playlist(
        tuple(
            Rendition(entries[:MOST_RENDITION_ENTRIES], has_alternatives=key in with_alternatives)
            for key, entries in tracks.items()
            if not all(entry.is_init for entry in entries)
        )
    )


def _parse(data: bytes) -> "Element | None":
    """The tree, with no namespaces in its tags."""
    from defusedxml.ElementTree import fromstring  # It is late, so that a daemon starts no slower.

    text = data.decode("utf-8", "replace").strip()
    if text.count("<") > _MOST_TAGS or text.count("=") > _MOST_ATTRIBUTES:
        return None
    # With zero bytes the parser would take the text for UTF-16, which these checks cannot read.
    if "\0" in text or _LONG_NAMESPACE.search(text):
        return None
    root: Element = fromstring(text, forbid_dtd=True)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _representations(
    root: "Element", top: _Scope
) -> Iterator[tuple[tuple[str, str, int], "Element", _Scope, bool]]:
    """Each with the key of its rendition, its scope, and whether it has alternatives.

    ffmpeg gives each Representation an AdaptationSet of its own unless it is told otherwise. So
    all of a Period's Representations of one type of content count as alternatives.
    """
    for period, seconds in _periods(root):
        in_period = replace(top, seconds=seconds).within(period)
        groups = [
            (group, members, _content_type(group, members[0]) or str(number))
            for number, group in enumerate(period.findall("AdaptationSet"))
            if (members := group.findall("Representation"))
        ]
        choices = Counter(content for _, members, content in groups for _ in members)
        seen: Counter[tuple[str, str]] = Counter()
        for group, members, content in groups:
            in_group = in_period.within(group)
            for member in members:
                identity = content, member.get("id", "")
                seen[identity] += 1
                key = (*identity, seen[identity])
                yield key, member, in_group.within(member), choices[content] > 1


def _content_type(group: "Element", member: "Element") -> str:
    stated = group.get("contentType") or group.get("mimeType") or member.get("mimeType", "")
    return stated.partition("/")[0]


def _periods(root: "Element") -> Iterator[tuple["Element", float | None]]:
    """Each Period with its length in seconds, if that is known."""
    periods = root.findall("Period")[:_MOST_REPRESENTATIONS]
    ends = [one.get("start") for one in periods[1:]] + [root.get("mediaPresentationDuration")]
    start: float | None = 0.0
    for period, end in zip(periods, map(_seconds, ends), strict=False):
        if (stated := _seconds(period.get("start"))) is not None:
            start = stated
        seconds = _seconds(period.get("duration"))
        if seconds is None and start is not None and end is not None:
            seconds = end - start
        yield period, seconds
        start = None if start is None or seconds is None else start + seconds


def _entries(element: "Element", scope: _Scope, budget: Budget, most: int) -> Iterator[Entry]:
    if scope.base is None or most <= 0 or budget.is_spent:
        return
    init = None
    if template := _template(scope.attributes.get("initialization", ""), element):
        init = budget.segment(scope.base, template.format(Number=0, Time=0))
    elif scope.init is not None:
        uri = scope.init.get("sourceURL", "")
        init = budget.segment(scope.base, uri, *_bounds(scope.init.get("range")))
    if init:
        yield Entry(init, is_init=True)
    media = _listed(scope) if scope.urls else _expanded(element, scope)
    timescale = scope.timescale
    for uri, bounds, ticks in islice(media, most):
        if budget.is_spent:
            return
        if segment := budget.segment(scope.base, uri, *bounds):
            yield Entry(segment, ticks / timescale)


def _listed(scope: _Scope) -> Iterator[tuple[str, tuple[int, int], int]]:
    """The URI, the range and the duration of each segment of a SegmentList."""
    durations = chain((ticks for _, ticks in _times(scope)), repeat(scope.integer("duration", 0)))
    for url, ticks in zip(scope.urls, durations, strict=False):
        yield url.get("media", ""), _bounds(url.get("mediaRange")), ticks


def _expanded(element: "Element", scope: _Scope) -> Iterator[tuple[str, tuple[int, int], int]]:
    """The URI, the range and the duration of each segment of a SegmentTemplate."""
    if template := _template(scope.attributes.get("media", ""), element):
        first = scope.integer("startNumber", 1)
        numbers = range(first, scope.integer("endNumber", first + MOST_RENDITION_ENTRIES) + 1)
        for number, (time, ticks) in zip(numbers, _times(scope), strict=False):
            yield template.format(Number=number, Time=time), (0, END), ticks


def _times(scope: _Scope) -> Iterator[tuple[int, int]]:
    """When each segment starts and how long it lasts, in ticks of the timescale."""
    time = scope.integer("presentationTimeOffset", 0)
    end = None
    if scope.seconds is not None:
        # Rounding comes first, so that an error in the last digit of a float adds no segment.
        end = time + math.ceil(round(scope.seconds * scope.timescale, 3))
    if not scope.timeline:
        if (ticks := scope.integer("duration", 0)) > 0:
            if end is None and "endNumber" in scope.attributes:
                end = time + ticks * MOST_RENDITION_ENTRIES
            yield from zip(range(time, time if end is None else end, ticks), repeat(ticks))
        return
    time = 0
    for following, element in enumerate(scope.timeline, 1):
        time, ticks = _integer(element.get("t"), time), _integer(element.get("d"), 0)
        if ticks <= 0:
            return
        if (count := _integer(element.get("r"), 0) + 1) <= 0:
            until = time + ticks * _OPEN_REPEATS if end is None else end
            if following < len(scope.timeline):
                until = _integer(scope.timeline[following].get("t"), until)
            count = max(1, math.ceil((until - time) / ticks))
        yield from zip(range(time, time + count * ticks, ticks), repeat(ticks))
        time += count * ticks


def _template(text: str, element: "Element") -> str | None:
    """A template as a format string of `Number` and `Time`, or None if it cannot be used."""
    if len(text) > MOST_NAME_BYTES or text.count("$") % 2:
        return None
    pieces, numbers = [], 0
    for index, piece in enumerate(text.split("$")):
        if index % 2 == 0:
            literal = piece
        elif not piece:
            literal = "$"
        elif not (match := _IDENTIFIER.fullmatch(piece)) or int(match[2] or 1) > _MOST_WIDTH:
            return None
        elif match[1] == "RepresentationID":
            literal = element.get("id", "")[: MOST_NAME_BYTES + 1]
        elif match[1] == "Bandwidth":
            literal = str(_integer(element.get("bandwidth"), 0)).zfill(int(match[2] or 1))
        else:
            pieces.append(f"{{{match[1]}:0{int(match[2] or 1)}d}}")
            numbers += 1
            continue
        pieces.append(literal.replace("{", "{{").replace("}", "}}"))
    template = "".join(pieces)
    return template if numbers <= _MOST_NUMBERS and len(template) <= MOST_NAME_BYTES else None


def _bounds(text: str | None) -> tuple[int, int]:
    """DASH gives the last byte of a range, as HTTP does. A range that cannot be read is empty."""
    if text is None:
        return 0, END
    if not (match := _RANGE.fullmatch(text)):
        return 0, 0
    return int(match[1]), int(match[2]) + 1 if match[2] else END


def _integer(text: str | None, default: int) -> int:
    match = _INTEGER.fullmatch(text or "")
    return int(match[1]) if match else default


def _seconds(text: str | None) -> float | None:
    """The length of a duration in the form of ISO 8601, such as PT1H2M3.5S."""
    if not (match := _DURATION.fullmatch(text or "")):
        return None
    amounts = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True)
    return sum(float(amount) * unit for amount, unit in amounts)
