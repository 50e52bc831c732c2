import zlib

import msgspec
import pytest

from sppda import InputError
from sppda_lab.config.scheme import Flags, choose
from sppda_server.settings import ServerSettings
from sppda_server.usher import Usher


@pytest.fixture
def start(tmp_path):
    def start(profile, helper="1/2", private="0", **more):
        chosen = choose(Flags(None, profile, helper, private, max_subfiles=2))
        usher = Usher(
            ServerSettings(chosen.array, tmp_path, tmp_path, terms=chosen.terms, **more), None
        )
        usher.save()
        return usher

    return start


def test_stripes_keep_their_size_though_the_rate_grows(start):
    first, grown = start("5,5").layout, start("9,5")
    assert grown.layout.stripe_size == first.stripe_size != grown.fresh.stripe_size
    assert grown.moved_share == 1 and start("9,5").layout.scheme_id == grown.layout.scheme_id
    assert start("9,5", replan=True).moved_share == 0 == start("9,5").moved_share


def test_other_memories_are_planned_afresh_but_another_spelling_is_not(start):
    start("5,5")
    assert start("9,5", "50%, 0.5").moved_share == 1
    assert start("9,5", "1/2, 0").moved_share == 0
    assert start("12,5", "1/2, 0", "1/2").moved_share == 0


def test_a_network_that_has_outgrown_its_array_is_refused_and_the_array_stays(start, tmp_path):
    start("1,1")
    stored = (tmp_path / "array").read_bytes()
    with pytest.raises(InputError, match="outgrown its array; start the server with --replan"):
        start("60,60")
    assert (tmp_path / "array").read_bytes() == stored


def test_a_damaged_file_is_planned_afresh_and_a_later_one_is_left_alone(start, tmp_path):
    start("5,5")
    (path := tmp_path / "array").write_bytes(path.read_bytes()[:-9])
    assert start("9,5").moved_share == 0
    path.write_bytes(later := zlib.compress(msgspec.msgpack.encode({"format": 2})))
    with pytest.raises(InputError, match="from a later sppda"):
        start("9,5")
    assert path.read_bytes() == later
