import pytest

from sppda.wire.chunks import Joiner, flatten
from sppda.wire.messages import ProtocolError, Share
from sppda.wire.signals import Chunk


@pytest.mark.parametrize(
    ("chunks", "complaint"),
    [
        ([Chunk(1, False, b"a")] * 2, "twice"),
        ([Chunk(0, False, b"")], "empty"),
        ([Chunk(0, True, bytes(flatten(Share([], True), b"body"))[:-1])], "size"),
    ],
)
def test_wrong_chunks_are_refused(chunks, complaint):
    joiner = Joiner()
    with pytest.raises(ProtocolError, match=complaint):
        for chunk in chunks:
            joiner.add(chunk)
