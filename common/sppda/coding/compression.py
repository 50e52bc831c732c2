"""The compressed form of a plain round's payload: one zstd frame.

The frame holds the spans one after another, each row after row. A row of the payload itself has a
fragment of every span, so small files that share a round would be shredded in that order.
"""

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
_SMALL_BYTES = 128 << 10
"""Smaller payloads are small files, whose requests take longer than compressing them hard does."""


def level_for(size: int, rate: float) -> int:
    """For a payload and its path. Below level 1, text would come out larger than gzip's."""
    if size <= _SMALL_BYTES or rate < _SLOW_RATE:
        return 6
    return 3 if rate < _FAST_RATE else 1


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
