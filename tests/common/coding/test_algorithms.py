"""The public codec: `place`, `deliver` and `decode`."""

import dataclasses
import functools
import operator
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sppda
from sppda_lab.config.scheme import example
from tests.common.coding.world import World, arrays
from tests.support import random_bytes

FILES = [random_bytes(24, n) for n in range(5)]
ARRAY, ALL = example(), [1, 2, 3, 4, 5]
CACHES, SENT = sppda.place(ARRAY, FILES), sppda.deliver(ARRAY, FILES, ALL)


def decoded(broadcast, caches, user):
    helper = broadcast.array.helper_of(user)
    return sppda.decode(broadcast, user, caches.helper(helper), caches.private(user))


def test_example_2_has_the_papers_caches_and_the_daemons_payload():
    assert CACHES.helper(2) == {
        (n, row): FILES[n - 1][4 * row - 4 : 4 * row] for n in ALL for row in (4, 5, 6)
    }
    assert [{row for _, row in CACHES.private(k)} for k in ALL] == [{4}, {5}, {6}, {1}, {2}]
    assert [packet.terms for packet in SENT.packets] == [
        ((1, 5), (2, 4), (4, 2), (5, 1)),
        ((1, 6), (3, 4), (4, 3)),
        ((2, 6), (3, 5), (5, 3)),
    ]
    payload = World(ARRAY, dict(enumerate(FILES, 1))).deliver()
    assert b"".join(packet.data for packet in SENT.packets) == payload and SENT.size == 12
    assert [decoded(SENT, CACHES, user) for user in ALL] == FILES


@given(arrays(), st.lists(st.binary(max_size=90), min_size=1, max_size=5), st.data())
def test_every_packet_is_the_xor_of_its_terms_and_every_user_decodes(array, files, data):
    numbers = st.integers(1, len(files))
    demands = data.draw(st.dictionaries(st.integers(1, array.users), numbers))
    caches, broadcast = sppda.place(array, files), sppda.deliver(array, files, demands)

    def subfile(file, row):
        width = -(-len(files[file - 1]) // array.subfiles)
        return int.from_bytes(files[file - 1][(row - 1) * width : row * width], "little")

    for packet in broadcast.packets:
        total = functools.reduce(operator.xor, (subfile(*term) for term in packet.terms))
        assert int.from_bytes(packet.data, "little") == total
    for user, file in demands.items():
        assert decoded(broadcast, caches, user) == files[file - 1]


def test_the_rate_follows_the_demands_and_not_the_files_bytes():
    array, files = sppda.SPPDA(sppda.man(5, 2), [5]), [bytes(100)] * 5
    assert sppda.deliver(array, files, ALL).size == array.rate * 100
    assert len(sppda.deliver(array, files, [1, 2, 1, 2, 1]).packets) == comb(5, 3) - comb(3, 3)


def test_buffers_numpy_numbers_and_files_beyond_a_stripe_are_taken():
    files = [np.arange(1 << 20), bytearray(b"abc")]
    broadcast = sppda.deliver(ARRAY, files, np.array([1, 2, 1, 2, 2]))
    assert decoded(broadcast, sppda.place(ARRAY, files), np.int64(3)) == files[0].tobytes()


def with_first_packet(data):
    first, *rest = SENT.packets
    changed = [] if data is None else [dataclasses.replace(first, data=data)]
    return dataclasses.replace(SENT, packets=(*changed, *rest))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sppda.place(sppda.man(2, 1), FILES), "SPPDA, not a PDA"),
        (lambda: sppda.place(ARRAY, b"one file"), "list of bytes"),
        (lambda: sppda.place(ARRAY, ["text"]), "File 1 must be bytes, not str"),
        (lambda: sppda.place(ARRAY, [6]), "File 1 must be bytes, not int"),
        (lambda: CACHES.helper(3), "helpers run from 1 to 2"),
        (lambda: CACHES.private(0), "users run from 1 to 5"),
        (lambda: sppda.deliver(ARRAY, FILES, [1, 2]), "2 demands for 5 users"),
        (lambda: sppda.deliver(ARRAY, FILES, range(5)), "file 0, but the files are: 1, 2, 3"),
        (lambda: sppda.deliver(ARRAY, FILES, {6: 1}), "no user 6"),
        (lambda: sppda.deliver(ARRAY, FILES, {"1": 1}), "no user '1'"),
        (lambda: sppda.decode(SENT, 6, {}, {}), "no user 6"),
        (lambda: sppda.decode(SENT.packets, 1, {}, {}), "what deliver returned"),
        (lambda: sppda.decode(SENT, 1, CACHES, CACHES), "dictionary of subfiles"),
        (lambda: decoded(sppda.deliver(ARRAY, FILES, {1: 1}), CACHES, 2), "asked for no file"),
        (lambda: sppda.decode(SENT, 1, CACHES.helper(1), CACHES.private(2)), "should hold W2,4"),
        (lambda: decoded(SENT, sppda.place(ARRAY, [bytes(30)] * 5), 1), "5 bytes in the cache"),
        (lambda: decoded(SENT, sppda.place(ARRAY, [bytes(24)] * 5), 1), "from other files"),
        (lambda: decoded(with_first_packet(b"abc"), CACHES, 1), "3 bytes, and should have 4"),
        (lambda: decoded(with_first_packet(b"abcd"), CACHES, 1), "not its file"),
        (lambda: decoded(with_first_packet(None), CACHES, 1), "lacks packet 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(sppda.InputError, match=message):
        call()
