import tracemalloc

import pytest

from sppda.coding.compression import MOST_EXPANDED_BYTES, Levels, compress, expand, zstd
from sppda.coding.layout import Layout, Span, Stripe, as_blocks
from sppda.coding.plain import WHOLE, Peer, PlainPlan, Taker
from sppda_lab.config.scheme import example
from tests.support import MIB, random_bytes, same, text_bytes

TEXT = text_bytes(6000)
FRAME = zstd.compress(TEXT)


def spans_of(data):
    return [Span(Stripe(bytes(32), len(data)), 0, len(data))]


def test_a_frame_holds_each_span_in_one_run_and_gives_the_payload_back():
    layout, files = Layout(example()), [text_bytes(size, size) for size in (600, 6, 1800)]
    spans = [layout.whole(Stripe(bytes(32), len(data))) for data in files]
    plan = PlainPlan(layout, spans, [Taker(Peer("user", 1), WHOLE)])
    payload = plan.encode([as_blocks(data, len(data) // 6) for data in files])
    frame = compress(spans, payload, 1)
    assert zstd.decompress(frame) == b"".join(files)
    assert expand(spans, frame, plan.payload_size) == payload


@pytest.mark.parametrize("size", [1, 100, 5000, MIB])
def test_random_bytes_stay_as_they_are_and_only_a_sample_is_tried(size, monkeypatch):
    data, tried, real = random_bytes(size), [], zstd.compress
    monkeypatch.setattr(zstd, "compress", lambda one, level: tried.append(one) or real(one, level))
    assert compress(spans_of(data), memoryview(data), 6) is None
    assert sum(map(len, tried)) <= 5000


def test_text_is_found_behind_random_bytes():
    data = random_bytes(100_000) + text_bytes(100_000)
    frame = compress(spans_of(data), memoryview(data), 1)
    assert len(frame) < 150_000 and same(expand(spans_of(data), frame, len(data)), data)


@pytest.mark.parametrize(
    "body",
    [b"", TEXT, FRAME[:-1], FRAME + b"\0", 2 * FRAME, *map(zstd.compress, [TEXT[1:], TEXT + b"x"])],
    ids=["empty", "no frame", "cut", "trailed", "two frames", "short", "long"],
)
def test_anything_but_one_frame_of_the_plans_size_is_refused(body):
    with pytest.raises(ValueError, match="zstd frame"):
        expand(spans_of(TEXT), body, len(TEXT))


@pytest.mark.parametrize("size", [6000, 64 * MIB])
def test_a_bomb_is_not_expanded_even_if_its_header_has_spans_to_match(size):
    bomb = zstd.compress(bytes(64 * MIB), 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{size} bytes"):
            expand([Span(Stripe(bytes(32), size), 0, size)], bomb, size)
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


def test_a_frame_may_not_ask_for_a_large_window():
    encoder = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 26})
    with pytest.raises(ValueError, match="memory"):
        expand(spans_of(TEXT), encoder.compress(TEXT) + encoder.flush(), len(TEXT))


def test_the_largest_payload_that_is_compressed_is_the_largest_that_is_expanded():
    data = bytes(MOST_EXPANDED_BYTES)
    frame = compress(spans_of(data), memoryview(data), 1)
    assert len(expand(spans_of(data), frame, len(data))) == len(data)
    assert compress(spans_of(data + b"\0"), memoryview(data + b"\0"), 1) is None


def test_slow_paths_get_higher_levels_while_the_processor_has_time():
    levels = Levels()
    assert [levels.choose(MIB, rate, 0) for rate in (1e5, 5e6, 1e8)] == [6, 3, 1]
    levels.spent(6, 0, 0.1)
    assert [levels.choose(MIB, 1e5, now) for now in (0.1, 0.4)] == [1, 6]
    assert levels.choose(5000, 1e8, 0.1) == 6
