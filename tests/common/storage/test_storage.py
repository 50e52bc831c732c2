import numpy as np
import pytest

from sppda import InputError, SppdaError
from sppda.atomic import write_atomically
from sppda.coding.layout import Span, Stripe, digest_of, whole_key
from sppda.storage.cache import Cache, CacheFull
from sppda.storage.state import MARKER, claim_state

ROWS = np.array([0, 2])
STRIPE = Stripe(digest_of(b"aabbcc"), 6)


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    write_atomically(tmp_path / "a", b"old")
    with pytest.raises(TypeError):
        write_atomically(tmp_path / "a", "not bytes")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_a_cache_of_state_format_1_opens(tmp_path):
    """These names and bytes are what version 1 stored. They must open in every later release."""
    (tmp_path / "sppda-state.json").write_text('{"format": 1, "owner": "user 2"}')
    folder = tmp_path / "cache" / "rows-7dee3cb83393b6c2"
    folder.mkdir(parents=True)
    (folder / f"{STRIPE.digest.hex()}.8964ef8157d77a91").write_bytes(b"aacc")
    with claim_state(tmp_path, "user 2"):
        cache = Cache(tmp_path, 3, ROWS)
    assert cache.is_sound(STRIPE.digest)
    assert cache.read([(Span(STRIPE, 0, 2),)], [np.arange(2)]).tobytes() == b"aacc"


def test_other_rows_start_an_empty_cache_and_remove_only_the_old_one(tmp_path):
    Cache(tmp_path, 3, ROWS).put(STRIPE.digest, memoryview(b"aacc"))
    (tmp_path / "cache" / "notes").mkdir()
    assert len(Cache(tmp_path, 3, ROWS)) == 1
    assert len(Cache(tmp_path, 3, np.array([0, 1]))) == 0
    assert [path.name for path in (tmp_path / "cache").rglob("*")] == ["notes"]


def test_a_state_folder_has_one_owner_one_process_and_a_known_format(tmp_path):
    def claim(owner):
        with claim_state(tmp_path, owner):
            pass

    with claim_state(tmp_path, "user 1"), pytest.raises(SppdaError, match="Another daemon"):
        claim("user 1")
    with pytest.raises(InputError, match="state of user 1, not of user 2"):
        claim("user 2")
    (tmp_path / MARKER).write_text('{"format": 2, "owner": "user 1"}')
    with pytest.raises(InputError, match="state format 2"):
        claim("user 1")


def test_a_cache_refuses_to_outgrow_its_size_and_keeps_hot_stripes_under_any_array(tmp_path):
    cache, key = Cache(tmp_path, 3, ROWS, capacity=10), whole_key(STRIPE.digest)
    cache.put(key, memoryview(b"aabbcc"), whole=True)
    cache.put(STRIPE.digest, memoryview(b"aacc"))
    with pytest.raises(CacheFull):
        Cache(tmp_path, 3, ROWS, capacity=10).put(bytes(32), memoryview(b"x"))
    other = Cache(tmp_path, 2, ROWS[:1], capacity=10)
    other.put(bytes(32), memoryview(b"1234"))
    assert set(other.keys()) == {key, bytes(32)} and other.is_sound(key) and not other.vanished()
