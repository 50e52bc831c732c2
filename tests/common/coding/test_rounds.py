from math import comb

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sppda
from sppda.coding import xor
from sppda.coding.decode import verified
from sppda.coding.layout import Layout, stripes_of, width_of
from sppda.coding.rounds import cheapest_plan, plan_round
from sppda_lab.config.scheme import example
from tests.common.coding.world import World, arrays, uneven_arrays
from tests.support import random_bytes


def test_example_2_has_the_papers_caches_and_three_xors():
    files = {k: random_bytes(6 * 4, k) for k in range(1, 6)}
    world = World(example(), files)
    assert [list(world.layout.helper_rows(n) + 1) for n in (1, 2)] == [[1, 2, 3], [4, 5, 6]]
    assert [list(world.layout.private_rows(k) + 1) for k in files] == [[4], [5], [6], [1], [2]]

    def w(file, subfile):
        return int.from_bytes(files[file][4 * subfile - 4 : 4 * subfile])

    packets = [
        w(1, 5) ^ w(2, 4) ^ w(4, 2) ^ w(5, 1),
        w(1, 6) ^ w(3, 4) ^ w(4, 3),
        w(2, 6) ^ w(3, 5) ^ w(5, 3),
    ]
    assert world.deliver() == b"".join(packet.to_bytes(4) for packet in packets)


@settings(max_examples=400)
@given(arrays() | uneven_arrays(), st.lists(st.integers(1, 400), min_size=1, max_size=6), st.data())
def test_any_array_demands_and_sizes_decode(array, sizes, data):
    files = [random_bytes(size, n) for n, size in enumerate(sizes)]
    users = st.integers(1, array.users)
    world = World(array, data.draw(st.dictionaries(users, st.sampled_from(files), min_size=1)))
    payload = world.deliver()
    world.deliver(plan_round(world.layout, world.members, coded=True))
    missing = {
        (member.spans, row)
        for member in world.members
        for row in world.layout.missing_rows(member.user)
    }
    each_once = sum(width_of(spans) for spans, _ in missing)
    assert len(world.deliver(plan_round(world.layout, world.members, coded=False))) == each_once
    assert len(payload) <= each_once


@pytest.mark.parametrize("sizes", [[600_000] * 5, [600_000, 7, 300_001, 600_000, 20_000]])
def test_large_blocks_decode_when_read_in_several_batches(sizes, monkeypatch):
    monkeypatch.setattr(xor, "_BATCH_BYTES", 1 << 20)
    World(example(), {k: random_bytes(size, k) for k, size in enumerate(sizes, 1)}).deliver()


def test_many_small_blocks_decode_in_several_pieces():
    array = sppda.scheme_2([3] * 8, 4, 1).build()
    size = 210 * 3000 - 11
    payload = World(array, {k: random_bytes(size, k) for k in range(1, 25)}).deliver()
    assert len(payload) == 168 * 3000


def test_packets_that_no_member_needs_are_not_sent():
    assert len(World(example(), {3: random_bytes(600)}).deliver()) == 200


@pytest.mark.parametrize(("users", "t"), [(4, 1), (5, 2), (6, 3), (8, 2), (12, 5)])
def test_repeated_demands_reach_the_yu_maddah_ali_avestimehr_rate(users, t):
    array = sppda.SPPDA(sppda.man(users, t), [users])
    for distinct in range(1, min(users, 6) + 1):
        files = {k: random_bytes(4 * array.subfiles, k % distinct) for k in range(1, users + 1)}
        packets = comb(users, t + 1) - comb(users - distinct, t + 1)
        assert len(World(array, files).deliver()) == 4 * packets


def test_a_damaged_packet_is_noticed():
    world = World(example(), {k: random_bytes(600, k) for k in range(1, 6)})
    payload = bytearray(world.deliver())
    payload[0] ^= 1
    member, plan = world.members[0], cheapest_plan(world.layout, world.members)
    blocks = world.decode(member, plan, bytes(payload))
    with pytest.raises(ValueError, match="wrong digest"):
        verified(member.spans[0].stripe, blocks)


@given(arrays(), st.integers(0, 10**8))
def test_stripes_pad_a_file_no_more_than_the_paper_does(array, size):
    layout = Layout(array)
    stripes = stripes_of(size, b"", layout.stripe_size)
    assert sum(stripe.size for stripe in stripes) == size
    assert sum(map(layout.width, stripes)) == -(-size // array.subfiles)
