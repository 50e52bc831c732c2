import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sppda.coding.layout import Stripe, as_blocks, digest_of
from sppda.wire.datagrams import HAS_PARITY, Inbox, Outgoing, datagram_for, probes
from sppda.wire.messages import ProtocolError, Round
from sppda.wire.signals import Poll
from tests.support import MIB, random_bytes, same

SESSION, KEY, DIGEST = b"session1", bytes(32), bytes(32)
HEADER = Round([(1, Stripe(DIGEST, 9))], True)
needs_parity = pytest.mark.skipif(not HAS_PARITY, reason="raptorq is not installed")


def outgoing(payload, number=7, session=SESSION, most=1472):
    return Outgoing(session, KEY, number, HEADER, memoryview(payload), most)


def all_data(round_):
    return np.concatenate([round_.take(n, count) for n, count in enumerate(round_.needed)])


def poll(round_, number=7):
    return Poll(number, DIGEST, round_.size, round_.symbol, list(round_.sent))


@needs_parity
@settings(max_examples=25)
@given(st.integers(0, 2_500_000), st.sampled_from([544, 1472]), st.sampled_from([0, 0.01, 0.3]))
def test_a_round_survives_loss_reordering_and_duplicates(size, most, loss):
    payload, dice = random_bytes(size), np.random.default_rng(size)
    round_, inbox = outgoing(payload, most=most), Inbox(SESSION, KEY)
    datagrams = all_data(round_)
    assert datagrams.shape[1] <= most
    for _ in range(30):
        heard = datagrams[dice.random(len(datagrams)) >= loss]
        inbox.add(dice.permutation(np.concatenate([heard, heard[::3]])))
        if not isinstance(opened := inbox.open(poll(round_)), list):
            break
        datagrams = np.concatenate([round_.take(n, lack) for n, lack in enumerate(opened) if lack])
    assert opened[0] == HEADER and same(opened[1], payload)


@needs_parity
@pytest.mark.parametrize(
    ("mtu", "size"),
    [
        *((mtu, size) for mtu in (576, 9000) for size in (0, 1, 500, 9000)),
        (576, 3 * MIB),
        (1500, 11 * MIB),
        *((mtu, 11 * MIB) for mtu in (5108, 5116, 5164, 6000)),
        *((9000, size) for size in (9 * MIB - 100, 9 * MIB, 10 * MIB - 9000, 21 * MIB)),
    ],
)
def test_parity_mends_at_any_size_of_symbol_and_round(mtu, size):
    """The sizes lie around those at which RaptorQ would split a source block."""
    payload, inbox = random_bytes(size), Inbox(SESSION, KEY)
    round_ = outgoing(payload, most=datagram_for(mtu))
    for segment, count in enumerate(round_.needed):
        data = round_.take(segment, count)
        inbox.add(np.concatenate([data[1:-1], round_.take(segment, 4)]))
    assert same(inbox.open(poll(round_))[1], payload)
    assert size > 8 * MIB or len(data) == 1 or data.shape[1] == datagram_for(mtu)


@needs_parity
def test_parity_is_what_earlier_releases_expect():
    """raptorq has changed the numbering of parity between its versions."""
    round_ = outgoing(random_bytes(100_000))
    all_data(round_)
    assert digest_of(round_.take(0, 3).tobytes()).hex()[:16] == "b2374bd9bc5ac9e2"


@needs_parity
def test_one_parity_datagram_mends_different_losses():
    payload = random_bytes(100_000)
    round_ = outgoing(payload)
    data, parity = all_data(round_), round_.take(0, 1)
    for lost in (0, 17, 40):
        inbox = Inbox(SESSION, KEY)
        inbox.add(np.concatenate([np.delete(data, lost, axis=0), parity]))
        assert same(inbox.open(poll(round_))[1], payload)


@given(st.lists(st.binary(min_size=1, max_size=200)))
def test_stray_and_stale_datagrams_do_no_harm(strays):
    payload, inbox = random_bytes(5000), Inbox(SESSION, KEY)
    round_ = outgoing(payload)
    data = all_data(round_)
    for stray in strays:
        inbox.add(as_blocks(stray, len(stray)))
        inbox.add(as_blocks(bytes(data[0, :12]) + stray, 12 + len(stray)))
    inbox.add(all_data(outgoing(random_bytes(5000, 1), session=b"earlier!")))
    inbox.add(all_data(outgoing(random_bytes(5000, 2), number=6)))
    inbox.add(data)
    assert inbox.open(poll(round_))[1] == payload


def test_the_broadcast_is_encrypted_and_authenticated():
    round_ = outgoing(b"a secret " * 500)
    data = all_data(round_)
    assert b"a secret" not in data.tobytes()
    forged = data.copy()
    forged[1, 100] ^= 1
    for key, datagrams in ((KEY, forged), (b"k" * 32, data)):
        inbox = Inbox(SESSION, key)
        inbox.add(datagrams)
        with pytest.raises(ProtocolError, match="authentication"):
            inbox.open(poll(round_))


def test_the_inbox_is_bounded_and_keeps_the_newest():
    inbox, rounds = Inbox(SESSION, KEY, 50_000), [outgoing(bytes(20_000), n) for n in range(5)]
    for round_ in rounds:
        inbox.add(all_data(round_))
    whole = [not any(inbox.lacking(poll(round_, n))) for n, round_ in enumerate(rounds)]
    assert whole == [False, False, False, True, True]


def test_probes_tell_the_largest_datagram_that_arrives():
    inbox = Inbox(SESSION, KEY)
    for probe in probes(SESSION, 8968):
        if len(probe) + 28 <= 1300:
            inbox.add(as_blocks(probe, len(probe)))
    assert inbox.largest_probe == 1232
