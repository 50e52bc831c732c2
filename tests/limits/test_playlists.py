"""How much of a playlist is read for predictions."""

import pytest

from sppda_client.prediction.playlists import read_playlist
from tests.caps import memory_cap, processor_cap
from tests.limits.table import limit
from tests.support import MIB


def lengths(text):
    with memory_cap(128 * MIB), processor_cap(30):
        return [len(one) for one in read_playlist(b"list", text.encode()).renditions]


def hls(count):
    return "#EXTM3U\n" + "".join(f"#EXTINF:2,\n{n}.ts\n" for n in range(count))


def dash(*counts):
    template = '<SegmentTemplate media="{0}-$Number$" duration="1" endNumber="{1}"/>'.format
    members = [f"<Representation>{template(*one)}</Representation>" for one in enumerate(counts)]
    return f"<MPD><Period><AdaptationSet>{''.join(members)}</AdaptationSet></Period></MPD>"


@pytest.mark.parametrize("write", [hls, dash])
def test_a_playlists_size(write):
    most = limit("A playlist's size")
    assert lengths(write(3).ljust(most)) == [3]
    assert lengths(write(3).ljust(most + 1)) == []


@pytest.mark.slow
@pytest.mark.parametrize("excess", [0, 1])
def test_a_playlists_segments(excess):
    each, in_all = limit("A playlist's segments")
    assert lengths(hls(each + excess)) == lengths(dash(each + excess)) == [each]
    assert lengths(dash(*[in_all // 5] * 4, in_all // 5 + excess)) == [in_all // 5] * 5
