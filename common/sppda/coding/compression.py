"""The compressed form of a plain round's payload: one zstd frame.

The frame holds the spans one after another, each row after row. A row of the payload itself has a
fragment of every span, so small files that share a round would be shredded in that order.
"""

import math
import sys
from collections.abc import Sequence

import numpy as np

from sppda.coding.layout import Span, as_blocks, as_bytes, split_columns, width_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MOST_BITS = 23
MOST_EXPANDED_BYTES = 1 << _MOST_BITS
"""No frame may hold more, or need a larger window, whatever the spans of its round add up to."""
_SAMPLES, _SAMPLE_BYTES = 16, 256
_WORTHWHILE = 0.9
"""A sample must shrink to this. The headers and padding in media save less."""
_SLOW_RATE, _FAST_RATE = 2e6, 12e6
"""Bytes a second. Levels 6 and 3 fill such paths with text at a quarter of a core or less."""
_HARD_SHARE, _SAVED_SECONDS = 0.25, 0.1
"""The share of the time that levels above 1 may take, and how much of a pause counts towards it."""
_SMALL_BYTES = 128 << 10
"""Smaller payloads are small files, whose requests take longer than compressing them hard does."""


class Levels:
    """Chooses how hard to compress. Below level 1, text would come out larger than gzip's.

    A busy processor makes a fast path seem slow, and a higher level would slow it further. So the
    higher levels get only a share of the sender's time.
    """

    def __init__(self) -> None:
        self._earned_at = -math.inf

    def choose(self, size: int, rate: float, now: float) -> int:
        """For a payload of this size, on a path of this rate."""
        if size <= _SMALL_BYTES:
            return 6
        if rate >= _FAST_RATE or now < self._earned_at:
            return 1
        return 6 if rate < _SLOW_RATE else 3

    def spent(self, level: int, began: float, now: float) -> None:
        """A round was being prepared at this level from `began` until now."""
        if level > 1:
            start = min(now, max(self._earned_at, began - _SAVED_SECONDS))
            self._earned_at = start + (now - began) / _HARD_SHARE


def compress(spans: Sequence[Span], payload: memoryview, level: int) -> memoryview | None:
    """The frame, or None where it does not pay."""
    if len(payload) > MOST_EXPANDED_BYTES or not _is_promising(payload):
        return None
    matrix = as_blocks(payload, width_of(spans))
    parts = [as_bytes(columns) for _, columns in split_columns(spans, matrix)]
    frame = zstd.compress(b"".join(parts) if parts[1:] else parts[0], level)
    return memoryview(frame) if len(frame) < len(payload) else None


def expand(spans: Sequence[Span], frame: bytes | memoryview, size: int) -> memoryview:
    """The payload. Raises ValueError unless this is one frame of exactly the plan's `size`."""
    if size > MOST_EXPANDED_BYTES:
        raise ValueError(f"a payload of {size} bytes is too large to come compressed")
    decoder = zstd.ZstdDecompressor(
        options={zstd.DecompressionParameter.window_log_max: _MOST_BITS}
    )
    try:
        data = decoder.decompress(frame, max_length=size + 1)
    except zstd.ZstdError as error:
        raise ValueError(f"its zstd frame is damaged ({error})") from None
    if len(data) != size or not decoder.eof or decoder.unused_data:
        raise ValueError(f"its body is not one zstd frame of {size} bytes")
    if len(spans) == 1:
        return memoryview(data)
    rows = size // width_of(spans)
    ends = np.cumsum([rows * (end - start) for _, start, end in spans])
    parts = np.split(np.frombuffer(data, np.uint8), ends[:-1])
    return as_bytes(np.concatenate([part.reshape(rows, -1) for part in parts], axis=1))


def _is_promising(payload: memoryview) -> bool:
    """Tries a few kilobytes from all over the payload, which takes about ten microseconds."""
    step = max(_SAMPLE_BYTES, len(payload) // _SAMPLES)
    sample = b"".join([payload[at : at + _SAMPLE_BYTES] for at in range(0, len(payload), step)])
    return len(zstd.compress(sample, 1)) <= _WORTHWHILE * len(sample)
