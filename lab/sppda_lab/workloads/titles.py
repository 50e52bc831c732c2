"""Titles of random bytes, laid out as streaming servers lay out video."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from sppda import InputError

Form = Literal["hls", "hashed", "numbered", "dash", "ranges", "file"]
FORMS: tuple[Form, ...] = get_args(Form)

_SPREAD = 0.4
"""A segment's size lies about this far above or below the mean."""
_TICKS = 90_000
"""In a second, as MPEG counts time."""
_DASH_JITTER = 0.04
"""DASH segments end on a frame, so their `$Time$` names are no fixed step apart."""
_MANIFEST = """<?xml version="1.0" encoding="utf-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:mp2t-simple:2011"
     type="static" mediaPresentationDuration="PT{seconds:.3f}S" minBufferTime="PT1S">
<Period><AdaptationSet contentType="video" mimeType="video/mp2t">
<Representation id="0" bandwidth="{bits:.0f}">
<SegmentTemplate timescale="{ticks}" media="chunk-$RepresentationID$-$Time$.ts">
<SegmentTimeline>
{timeline}
</SegmentTimeline>
</SegmentTemplate>
</Representation>
</AdaptationSet></Period>
</MPD>
"""


class Segment(NamedTuple):
    name: str
    """Of its file, from the top of the library."""
    offset: int
    size: int
    seconds: float


@dataclass(frozen=True)
class Title:
    library: Path
    name: str
    """Its folder in the library."""
    form: Form
    playlist: Segment | None
    """It lasts no time."""
    segments: tuple[Segment, ...]

    @property
    def parts(self) -> tuple[Segment, ...]:
        """All that a player reads, in order."""
        return (self.playlist, *self.segments) if self.playlist else self.segments

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def seconds(self) -> float:
        return sum(segment.seconds for segment in self.segments)


def as_form(name: str) -> Form:
    if name not in FORMS:
        raise InputError(f"The form is {name!r}; use one of {', '.join(FORMS)}.")
    return name


def write_title(
    library: Path,
    name: str,
    *,
    seconds: float,
    bits: float,
    segment_seconds: float = 0.5,
    form: Form = "hls",
    seed: int,
) -> Title:
    """Write the folder `name`. `bits` is the mean in a second. Equal seeds give equal bytes.

    hls       a playlist, and numbered segments
    hashed    a playlist, and segments whose names have no order
    numbered  numbered segments, and no playlist
    dash      a manifest with a `$Time$` template and a timeline
    ranges    a playlist of byte ranges of one file
    file      one file, and no playlist
    """
    form = as_form(form)
    random, count = np.random.default_rng(seed), max(1, round(seconds / segment_seconds))
    shares = random.uniform(1 - _SPREAD, 1 + _SPREAD, count)
    sizes = [max(1, int(size)) for size in shares / shares.sum() * seconds * bits / 8]
    cuts = np.arange(count + 1.0)
    if form == "dash":
        cuts[1:-1] += random.uniform(-_DASH_JITTER, _DASH_JITTER, count - 1)
    ticks = [round(cut * seconds / count * _TICKS) for cut in cuts.tolist()]
    files, offsets = [f"segment{n}.ts" for n in range(count)], [0] * count
    if form == "hashed":
        files = [f"{random.bytes(8).hex()}.ts" for _ in range(count)]
    elif form == "dash":
        files = [f"chunk-0-{tick}.ts" for tick in ticks[:-1]]
    elif form in ("ranges", "file"):
        files, offsets = ["title.ts"] * count, [0, *accumulate(sizes[:-1])]
    lengths = [end - start for start, end in pairwise(ticks)]
    segments = tuple(
        Segment(f"{name}/{file}", offset, size, length / _TICKS)
        for file, offset, size, length in zip(files, offsets, sizes, lengths, strict=True)
    )
    (library / name).mkdir(parents=True, exist_ok=True)
    for segment in segments:
        with (library / segment.name).open("ab" if segment.offset else "wb") as file:
            file.write(random.bytes(segment.size))
    if form in ("numbered", "file"):
        return Title(library, name, form, None, segments)
    if form == "dash":
        playlist, text = f"{name}/manifest.mpd", _dash_manifest(lengths, bits)
    else:
        playlist, text = f"{name}/index.m3u8", _hls_playlist(segments, ranges=form == "ranges")
    size = (library / playlist).write_bytes(text.encode())
    return Title(library, name, form, Segment(playlist, 0, size, 0), segments)


def _hls_playlist(segments: Sequence[Segment], *, ranges: bool) -> str:
    longest = math.ceil(max(segment.seconds for segment in segments))
    lines = ["#EXTM3U", f"#EXT-X-VERSION:{4 if ranges else 3}", f"#EXT-X-TARGETDURATION:{longest}"]
    lines += ["#EXT-X-MEDIA-SEQUENCE:0", "#EXT-X-PLAYLIST-TYPE:VOD"]
    for segment in segments:
        lines.append(f"#EXTINF:{segment.seconds:.6f},")
        lines += [f"#EXT-X-BYTERANGE:{segment.size}@{segment.offset}"] if ranges else []
        lines.append(segment.name.rpartition("/")[2])
    return "\n".join([*lines, "#EXT-X-ENDLIST", ""])


def _dash_manifest(lengths: Sequence[int], bits: float) -> str:
    first, *others = lengths
    timeline = "\n".join([f'<S t="0" d="{first}"/>', *(f'<S d="{one}"/>' for one in others)])
    seconds = sum(lengths) / _TICKS
    return _MANIFEST.format(seconds=seconds, bits=bits, ticks=_TICKS, timeline=timeline)
