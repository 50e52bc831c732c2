"""Sized caches on a real disk: their blocks, their migration, crashes and damage."""

import contextlib
import itertools
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks.disks import usage
from sppda.coding.layout import Span, Stripe, digest_of
from sppda.storage.cache import Cache, CacheFull
from sppda.storage.footprint import HEADER_BYTES, Footprint
from sppda.storage.state import MARKER
from tests.support import MIB, random_bytes

RECORD = HEADER_BYTES + 300
ROWS = np.array([0, 2])
MIXES = {
    "1": lambda dice: 1,
    "300": lambda dice: 300,
    "4,097": lambda dice: 4097,
    "over a block": lambda dice: 4096 * dice.randint(4, 20) + 1,
    "a sixteenth": lambda dice: 4096 * (blocks := dice.randint(5, 18)) - 240 * (blocks - 1),
    "an eighth": lambda dice: 4096 * (blocks := dice.randint(5, 9)) - 450 * blocks + 256,
    "heavy tails": lambda dice: 1 + int(dice.lognormvariate(8, 2)) % MIB,
}


def opened(state, capacity=MIB, packs=True):
    return Cache(state, 3, ROWS, capacity, packs=packs)


def entries_of(sizes):
    return {digest_of(b"%d" % n): random_bytes(size, n) for n, size in enumerate(sizes)}


def filled(state, entries, capacity=MIB, packs=True):
    cache = opened(state, capacity, packs)
    for key, data in entries.items():
        cache.put(key, memoryview(data), whole=True)
    return cache


def tidied(cache):
    while cache.tidy():
        pass
    return cache


def read(cache, key):
    with cache.open(key) as file:
        return file.read()


def contents(cache):
    return {key: read(cache, key) for key in cache.keys() if cache.is_sound(key)}  # noqa: SIM118


def assert_within(state, size):
    found = usage(state / "cache")
    assert found.file_bytes <= size and found.disk_bytes <= 1.15 * size


@pytest.mark.parametrize("size", [34_000, 100_000, 240_000, 850_000])
@pytest.mark.parametrize("mix", MIXES)
def test_what_the_server_counts_as_fitting_fits_the_disk_during_churn(tmp_path, mix, size):
    cache, held, dice = opened(tmp_path, size), {}, random.Random(0)
    room = usable = Footprint(size).usable_bytes()
    entry_bytes = Footprint(size).entry_bytes
    for n in range(400):
        length = MIXES[mix if n < 300 else "heavy tails"](dice)
        if entry_bytes(length) > usable:
            continue
        victims = []
        while room < entry_bytes(length):
            victims.append(dice.choice(list(held)))
            room += entry_bytes(len(held.pop(victims[-1])))
        cache.drop(victims)
        held[key := digest_of(b"%d" % n)] = random_bytes(length, n)
        tidied(cache).put(key, memoryview(held[key]), whole=n % 2 == 0)
        room -= entry_bytes(length)
        if n % 10 == 9:
            assert_within(tmp_path, size)
    assert contents(cache) == held == contents(opened(tmp_path, size))
    assert usage(tmp_path / "cache").file_bytes == usable - room


def test_whole_stripes_fit_exactly_and_a_header_counts(tmp_path):
    assert Footprint(MIB).usable_bytes() == Footprint(MIB).entry_bytes(MIB) == MIB
    cache = filled(tmp_path, entries_of([MIB - 4096, 4096 - 2 * HEADER_BYTES]))
    with pytest.raises(CacheFull):
        cache.put(bytes(32), memoryview(b"x"))


def test_packed_rows_are_read_by_spans(tmp_path):
    stripe, cache = Stripe(digest_of(b"abcdefghi"), 9), opened(tmp_path)
    cache.put(stripe.digest, memoryview(b"abcghi"))
    assert cache.read([(Span(stripe, 1, 3),)], [np.arange(2)]).tobytes() == b"bchi"
    with pytest.raises(OSError, match="wrong size"):
        cache.read([(Span(stripe._replace(size=12), 0, 4),)], [np.arange(2)])


def test_a_cache_whose_size_is_lowered_merges_what_is_left(tmp_path):
    entries = entries_of([2000] * 1500 + [20_480] * 150)
    filled(tmp_path, entries, 8 * MIB)
    kept = dict(list(entries.items())[::40])
    size = sum(HEADER_BYTES + len(data) for data in kept.values()) + 20_000
    (cache := opened(tmp_path, size)).drop(entries.keys() - kept.keys())
    assert contents(tidied(cache)) == kept
    assert_within(tmp_path, size)
    (cache := opened(tmp_path, 1000)).drop(kept)
    tidied(cache)
    assert_within(tmp_path, 1000)


def test_files_are_packed_as_drops_make_room_and_unpacked_for_an_earlier_server(tmp_path):
    entries, size = entries_of([300] * 800), 240_000
    filled(tmp_path, entries, size, packs=False)
    cache = tidied(opened(tmp_path, size))
    assert contents(cache) == entries
    kept = dict(itertools.islice(entries.items(), size // RECORD))
    cache.drop(entries.keys() - kept.keys())
    while cache.tidy():
        assert sum(one.stat().st_size for one in os.scandir(tmp_path / "cache/whole")) <= size
    assert contents(cache) == kept and not cache.vanished()
    assert_within(tmp_path, size)
    assert contents(tidied(opened(tmp_path, size, packs=False))) == kept
    assert usage(tmp_path / "cache").file_bytes == 300 * len(kept)


def test_a_few_small_files_of_an_earlier_release_are_left_alone(tmp_path):
    filled(tmp_path, entries_of([300, 5000, 30_000]), 8 * MIB, packs=False)
    before = sorted(tmp_path.rglob("*"))
    assert not opened(tmp_path, 8 * MIB).tidy() and sorted(tmp_path.rglob("*")) == before


def test_a_cache_whose_size_is_raised_sheds_the_headers_that_no_longer_count(tmp_path):
    filled(tmp_path, entries := entries_of([30_000] * 5), 240_000)
    assert usage(tmp_path / "cache").file_bytes == 5 * (30_000 + HEADER_BYTES)
    assert contents(tidied(opened(tmp_path, 8 * MIB))) == entries
    assert usage(tmp_path / "cache").file_bytes == 5 * 30_000


class Crash(BaseException):
    pass


@contextlib.contextmanager
def crashing(monkeypatch, after):
    """No change reaches the disk after so many calls, and the last write is torn."""
    calls = itertools.count()

    def failing(name, function):
        def call(*arguments):
            if (n := next(calls)) < after:
                return function(*arguments)
            if name == "pwrite" and n == after:
                function(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
            raise Crash

        return call

    with monkeypatch.context() as patch, contextlib.suppress(Crash):
        for name in ("pwrite", "ftruncate", "unlink", "replace", "mkdir", "rmdir"):
            patch.setattr(os, name, failing(name, getattr(os, name)))
        yield


@pytest.mark.parametrize("packed", [False, True], ids=["migration", "churn"])
def test_a_crash_at_any_step_keeps_the_other_entries(tmp_path, monkeypatch, packed):
    entries = entries_of([100 + 37 * n for n in range(8)] + [20_480])
    first, *rest = entries
    filled(tmp_path / "start", entries, packs=packed)
    for n in range(0 if packed else 100):  # so that the folder is made anew
        (tmp_path / f"start/cache/whole/{n:081}").touch()
    for after in itertools.count():
        shutil.copytree(tmp_path / "start", state := tmp_path / str(after))
        for padding in (state / "cache/whole").glob("0" * 70 + "???????????"):
            padding.unlink()
        cache, is_done = opened(state), False
        with crashing(monkeypatch, after):
            cache.drop([first])
            tidied(cache).put(bytes(32), memoryview(b"new"), whole=True)
            is_done = True
        found = contents(tidied(opened(state)))
        assert found.items() <= (entries | {bytes(32): b"new"}).items()
        assert len(set(rest) - found.keys()) <= packed  # the one in which the write was torn
        assert [one.name for one in (state / "cache").iterdir()] == ["whole"]
        if is_done:
            return


@pytest.mark.parametrize("at", [0, 3, 10, 40, 200], ids=["mark", "size", "key", "sum", "bytes"])
def test_damage_in_a_pack_costs_one_entry(tmp_path, at):
    filled(tmp_path, entries := entries_of([300] * 9))
    (pack,) = (tmp_path / "cache/whole").iterdir()
    data = bytearray(pack.read_bytes())
    data[4 * RECORD + at] ^= 1
    pack.write_bytes(data)
    found = contents(opened(tmp_path))
    assert [found.get(key) == data for key, data in entries.items()] == [n != 4 for n in range(9)]


def test_a_pack_that_is_cut_short_or_removed_is_noticed_and_the_cache_goes_on(tmp_path):
    cache = filled(tmp_path, entries := entries_of([300] * 9))
    (pack,) = (tmp_path / "cache/whole").iterdir()
    os.truncate(pack, 3 * RECORD + 100)
    assert list(contents(cache)) == list(entries)[:3]
    shutil.rmtree(tmp_path / "cache")
    assert set(cache.vanished()) == entries.keys()
    cache.put(bytes(32), memoryview(b"new"), whole=True)
    assert set(cache.vanished()) == entries.keys() and contents(cache) == {bytes(32): b"new"}


def test_entries_are_read_right_while_another_thread_moves_them(tmp_path):
    entries = entries_of([1000] * 300)
    filled(tmp_path, entries, packs=False)
    cache, kept = opened(tmp_path), list(entries)[::10]

    def change():
        tidied(cache)
        for key in entries.keys() - set(kept):
            cache.drop([key])
            tidied(cache)

    with ThreadPoolExecutor(1) as pool:
        changing = pool.submit(change)
        while not changing.done():
            assert all(read(cache, key) == entries[key] for key in kept)
        changing.result()


def test_a_disk_with_larger_blocks_takes_fewer_entries(tmp_path):
    (tmp_path / MARKER).write_bytes(random_bytes(128 << 10))  # what its smallest file would take
    with pytest.raises(CacheFull):
        filled(tmp_path, entries_of([129 << 10] * 7))
    assert len(opened(tmp_path)) == 3
