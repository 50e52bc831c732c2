import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda.coding.layout import HELPER, MISSING, Layout, Span, Stripe, as_blocks, as_bytes
from sppda.coding.plain import KEEP, WHOLE, Patchwork, Peer, PlainPlan, Taker
from sppda_lab.config.scheme import example
from tests.support import random_bytes

LAYOUT = Layout(example())
STRIPES = [Stripe(bytes([n]) * 32, 6 * width) for n, width in enumerate([10, 3])]
BLOCKS = [as_blocks(random_bytes(size, digest), size // 6) for digest, size in STRIPES]
PARTS = [Span(STRIPES[0], 2, 7), Span(STRIPES[1], 0, 3)]
ROWS = {
    Taker(Peer("helper", 2), KEEP): [3, 4, 5],
    Taker(Peer("user", 1), KEEP): [3],
    Taker(Peer("user", 2), MISSING): [3, 5],
    Taker(Peer("user", 3), MISSING | HELPER): [0, 1, 2, 3, 4],
    Taker(Peer("user", 4), MISSING | KEEP): [0, 1, 2],
    Taker(Peer("user", 5), WHOLE): [0, 1, 2, 3, 4, 5],
}


@given(st.lists(st.sampled_from(list(ROWS)), min_size=1, unique=True))
def test_a_round_carries_each_needed_row_once_and_each_taker_finds_its_own(takers):
    plan = PlainPlan(LAYOUT, PARTS, takers)
    payload = plan.encode(BLOCKS)
    assert len(payload) == 8 * len({row for taker in takers for row in ROWS[taker]})
    for taker, check in zip(takers, plan.checks(takers, payload), strict=True):
        portion = plan.portion(taker, payload)
        for (part, columns), blocks in zip(plan.split(portion), BLOCKS, strict=True):
            assert (columns == blocks[ROWS[taker], part.start : part.end]).all()
        assert PlainPlan(LAYOUT, PARTS, [taker]).checks([taker], as_bytes(portion)) == [check]


def test_a_check_covers_the_bytes_and_their_place():
    takers = [Taker(Peer("user", 1), KEEP)]
    moved = [PARTS[0]._replace(start=3, end=8), PARTS[1]]
    rounds = [(PARTS, bytes(8)), (PARTS, bytes(7) + b"\1"), (moved, bytes(8))]
    assert len({PlainPlan(LAYOUT, p, takers).checks(takers, b)[0] for p, b in rounds}) == 3


@pytest.mark.parametrize(
    ("parts", "takers"),
    [
        ([], [Taker(Peer("user", 1), KEEP)]),
        (PARTS, []),
        (PARTS, [Taker(Peer("helper", 3), KEEP)]),
        (PARTS, [Taker(Peer("user", 1), 300)]),
        ([Span(STRIPES[1], 1, 4)], [Taker(Peer("user", 1), KEEP)]),
        ([Span(Stripe(bytes(32), 1 << 40), 0, 1)], [Taker(Peer("user", 1), KEEP)]),
    ],
)
def test_impossible_rounds_are_refused(parts, takers):
    with pytest.raises(ValueError, match="a round"):
        PlainPlan(LAYOUT, parts, takers)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 10)), min_size=1))
def test_a_patchwork_is_whole_exactly_when_every_column_has_come(spans):
    patchwork, covered = Patchwork(6, 10), np.zeros(10, bool)
    for start, length in spans:
        end = min(10, start + length)
        covered[start:end] = True
        assert patchwork.add(Span(STRIPES[0], start, end), BLOCKS[0][:, start:end]) == covered.all()
    assert (patchwork.blocks[:, covered] == BLOCKS[0][:, covered]).all()
