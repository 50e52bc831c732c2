"""Rounds whose members bring lists of spans."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sppda
from sppda.coding.layout import Layout, Member, Span, Stripe
from sppda.coding.rounds import cheapest_plan
from sppda.coding.turns import cheapest_turns, stripe_by_stripe
from tests.common.coding.world import World, arrays, uneven_arrays
from tests.support import random_bytes

MANY = Layout(sppda.scheme_2([3] * 8, 4, 1).build())


def size_of(layout):
    return lambda turn: cheapest_plan(layout, turn).payload_size


def columns(members):
    return Counter(
        (user, stripe, column)
        for user, spans in members
        for stripe, start, end in spans
        for column in range(start, end)
    )


def span(number, width):
    return Span(Stripe(number.to_bytes(32), width * MANY.subfiles), 0, width)


@settings(max_examples=150)
@given(arrays() | uneven_arrays(), st.data())
def test_any_spans_decode_and_turns_carry_each_column_once(array, data):
    pool = []
    for number, width in enumerate(data.draw(st.lists(st.integers(1, 90), min_size=1, max_size=5))):
        start = data.draw(st.integers(0, width - 1))
        content = random_bytes(width * array.subfiles - (array.subfiles > 1), number)
        pool.append((content, start, data.draw(st.integers(start + 1, width))))
    queue = st.lists(st.sampled_from(pool), min_size=1, unique_by=lambda one: one[0])
    world = World(array, data.draw(st.dictionaries(st.integers(1, array.users), queue, min_size=1)))
    members, in_one_turn = world.members, len(world.deliver())
    assert in_one_turn <= array.packets * max(member.width for member in members)
    turns, sent = cheapest_turns(members, size_of(world.layout)), 0
    for world.members in turns:
        sent += len(world.deliver())
    assert sent <= in_one_turn
    assert sum(map(columns, turns), Counter()) == columns(members)


@pytest.mark.parametrize("own", [0, 40])
def test_a_stripe_that_all_want_costs_what_one_of_them_lacks_wherever_it_is_queued(own):
    shared = span(0, 5000)
    members = [
        Member(user, (span(user, own + user), shared) if own else (shared,))
        for user in range(1, 25)
    ]
    sent = sum(map(size_of(MANY), cheapest_turns(members, size_of(MANY))))
    assert sent <= MANY.lacking[0] * 5000 + (own and MANY.array.packets * (own + 24))


def test_for_earlier_releases_each_turn_has_one_stripe_of_each():
    a, b, c = (span(number, 10) for number in range(3))
    turns = stripe_by_stripe([Member(1, (a, b)), Member(2, (c,))])
    assert turns == [[Member(1, (a,)), Member(2, (c,))], [Member(1, (b,))]]
