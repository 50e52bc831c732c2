"""Which version a request gets, while files are replaced, rewritten, linked and touched."""

import asyncio
import contextlib
import itertools
import os
import subprocess
import threading

import pytest

from sppda.errors import Unavailable
from sppda_server.library import lookups, stripes
from sppda_server.library.stripes import StripeGone
from sppda_server.library.watcher import Watcher
from tests.server.library.served import SlowReading, serving
from tests.support import make_library

LONG = b"0123456789ab"


@pytest.fixture(params=["watched", "polled"])
def library(request, tmp_path, monkeypatch):
    if request.param == "polled":
        monkeypatch.setattr(Watcher, "open", lambda _: None)
    monkeypatch.setattr(lookups, "_LARGE_BYTES", len(LONG) - 1)
    monkeypatch.setattr(lookups, "_CONFIRMING_SECONDS", 0.1)
    return make_library(tmp_path / "library", {"long": LONG, "short": b"abc"})


def replace(path, data):
    (draft := path.with_name("draft.tmp")).write_bytes(data)
    draft.replace(path)


def overwrite_unseen(path, data):
    """Through a link from outside, which no watch sees, and with its size and time kept."""
    (outside := path.parent.parent / "outside").hardlink_to(path)
    before = outside.stat()
    with outside.open("r+b") as file:
        file.write(data)
    os.utime(outside, ns=(before.st_atime_ns, before.st_mtime_ns))
    outside.unlink()


@contextlib.contextmanager
def again_and_again(write, seconds):
    """Yields the numbers that have been written so far."""
    stop, written = threading.Event(), []

    def keep_writing():
        for number in itertools.count():
            write(number)
            written.append(number)
            if stop.wait(seconds):
                return

    (thread := threading.Thread(target=keep_writing)).start()
    try:
        yield written
    finally:
        stop.set()
        thread.join()


@pytest.mark.slow
@pytest.mark.parametrize("write", [replace, lambda path, data: path.write_bytes(data)])
async def test_a_file_that_never_rests_is_read_whole_and_recent(library, tmp_path, write):
    async with serving(library, tmp_path) as served:
        with again_and_again(lambda n: write(library / "live", b"%05d" % n * 3), 0.01) as written:
            await served.until(lambda: written)
            for _ in range(2):
                least, data = written[-1], await served.read("live")
                assert data == data[:5] * 3 and int(data[:5]) >= least
        assert await served.read("live") == b"%05d" % written[-1] * 3


@pytest.mark.slow
async def test_a_small_version_outlasts_the_next_that_is_written_over_it(tmp_path):
    path = make_library(tmp_path / "library", {"status": b"one"}) / "status"
    async with serving(path.parent, tmp_path) as served:
        path.write_bytes(b"two")
        for_a_request = await served.version(b"status")
        path.write_bytes(b"three")
        await served.until(lambda: served.sizes == {"status": 5})
        from_a_scan = await served.version(b"status")
        path.write_bytes(b"four")
        assert [*map(served.bytes_of, (for_a_request, from_a_scan))] == [b"two", b"three"]


@pytest.mark.slow
async def test_a_file_that_keeps_growing_is_not_served_in_part(tmp_path):
    def append(_):
        with (library / "log").open("ab") as file:
            file.write(b"more")

    library = make_library(tmp_path / "library", {"log": b"1"})
    async with serving(library, tmp_path) as served:
        with again_and_again(append, 0.01) as written, pytest.raises(Unavailable, match="written"):
            await served.until(lambda: written)
            await served.read("log")


@pytest.mark.parametrize("command", ["cp -al library backup", "chmod -R a+x library"])
async def test_files_stay_in_service_while_they_are_confirmed(
    library, tmp_path, monkeypatch, command
):
    async with serving(library, tmp_path) as served:
        before, slow = await served.version(b"long"), SlowReading(monkeypatch, "long")
        subprocess.run(command.split(), cwd=tmp_path, check=True)
        served.stripes.close()
        assert served.bytes_of(before) == await served.read("long") == LONG
        assert await served.read("short") == b"abc"
        (library / "new").write_bytes(b"new")
        assert await served.catalogue.refresh(10) and "new" in served.sizes
        slow.allowed.set()
        files = served.catalogue.snapshot.files
        await served.until(lambda: files[b"long"].signature != before.signature)
        after = await served.version(b"long")
        assert after.dates == before.dates and after.executable == ("chmod" in command)
        assert slow.begun == ["long"]


@pytest.mark.slow
async def test_a_change_that_keeps_size_and_time_is_never_served_as_the_old_version(
    library, tmp_path, monkeypatch
):
    async with serving(library, tmp_path) as served:
        old, slow = await served.version(b"long"), SlowReading(monkeypatch, "long")
        served.stripes.close()  # with its copy of so small a file
        overwrite_unseen(library / "short", b"A")
        overwrite_unseen(library / "long", b"0123XXXX")
        assert await served.read("short") == b"Abc"
        with pytest.raises(StripeGone):
            served.bytes_of(old)
        asking = asyncio.create_task(served.read("long"))
        await served.until(lambda: slow.begun)
        slow.allowed.set()
        assert await asking == b"0123XXXX89ab"


async def test_a_write_that_was_seen_is_waited_for_however_long_it_takes_to_read(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(lookups, "_LARGE_BYTES", 1)
    monkeypatch.setattr(lookups, "_CONFIRMING_SECONDS", 0)
    path = make_library(tmp_path / "library", {"long": LONG}) / "long"
    async with serving(path.parent, tmp_path) as served:
        before = path.stat()
        path.write_bytes(LONG[::-1])
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert await served.read("long") == LONG[::-1]


async def test_a_restart_after_a_backup_does_not_wait_for_the_reading(tmp_path, monkeypatch):
    library = make_library(tmp_path / "library", {"long": LONG, "short": b"abc"})
    async with serving(library, tmp_path):
        pass
    subprocess.run(["cp", "-al", "library", "backup"], cwd=tmp_path, check=True)
    slow = SlowReading(monkeypatch, "long")
    async with serving(library, tmp_path) as served:
        assert served.sizes == {"long": 12, "short": 3} and await served.read("short") == b"abc"
        slow.allowed.set()


async def test_a_replaced_version_is_kept_only_while_it_is_being_downloaded(tmp_path, monkeypatch):
    library = make_library(tmp_path / "library", {"long": LONG})
    async with serving(library, tmp_path) as served:
        old = await served.version(b"long")
        replace(library / "long", LONG[::-1])
        assert await served.read("long") == LONG[::-1]
        monkeypatch.setattr(stripes, "_IDLE_SECONDS", 0)
        served.stripes.expire({(b"long", len(LONG))}, set)
        served.stripes.expire(set(), lambda: {old.stripes[-32:]})
        assert served.bytes_of(old) == LONG
        served.stripes.expire(set(), set)
        assert old.stripes[:32] not in served.catalogue.snapshot.stripes
        with pytest.raises(StripeGone):
            served.bytes_of(old)


async def test_the_old_release_serves_on_while_a_large_new_one_is_read(tmp_path, monkeypatch):
    make_library(tmp_path, {"r1/page": b"1", "r1/old": b"", "r2/page": b"22"})
    (link := tmp_path / "current").symlink_to("r1")
    async with serving(link, tmp_path) as served:
        monkeypatch.setattr(lookups, "_SWAP_SECONDS", 0.1)
        slow = SlowReading(monkeypatch, "page")
        (draft := tmp_path / "draft").symlink_to("r2")
        draft.replace(link)
        assert (await served.read("old"), await served.read("page")) == (b"", b"1")
        slow.allowed.set()
        await served.catalogue.refresh(10)
        assert await served.read("page") == b"22"
