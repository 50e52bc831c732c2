import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda.wire.chunks import Joiner, flatten
from sppda.wire.messages import ProtocolError, Share
from sppda.wire.signals import Chunk


@given(st.lists(st.binary(max_size=60), max_size=5), st.integers(1, 40), st.randoms())
def test_chunks_in_any_order_give_the_messages_in_theirs(bodies, size, dice):
    sent, chunks = [(Share([], len(body) % 2 == 0), body) for body in bodies], []
    for message, body in sent:
        data = bytes(flatten(message, body))
        for end in range(size, len(data) + size, size):
            chunks.append(Chunk(len(chunks), end >= len(data), data[end - size : end]))
    dice.shuffle(chunks)
    joiner = Joiner()
    assert [whole for chunk in chunks for whole in joiner.add(chunk)] == sent
    assert joiner.got == sum(len(chunk.data) for chunk in chunks)


@pytest.mark.parametrize(
    ("chunks", "complaint"),
    [
        ([Chunk(1, False, b"a")] * 2, "twice"),
        ([Chunk(0, False, b"")], "empty"),
        ([Chunk(0, True, bytes(flatten(Share([], True), b"body"))[:-1])], "size"),
        ((Chunk(n, False, data) for data in [bytes(1 << 20)] for n in range(1, 999)), "too many"),
    ],
)
def test_wrong_chunks_are_refused(chunks, complaint):
    joiner = Joiner()
    with pytest.raises(ProtocolError, match=complaint):
        for chunk in chunks:
            joiner.add(chunk)
