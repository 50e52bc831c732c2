"""The catalogue follows the disk by notifications, and by scans where there are none."""

import errno
import os
import random
import shutil
import subprocess

import pytest
from inotify_simple import INotify

from sppda_server.library import scanner, versions, watcher
from sppda_server.library.folder import Library
from sppda_server.library.walk import file_sizes
from tests.server.library.served import serving
from tests.support import make_library


@pytest.fixture(autouse=True)
def _without_waits_or_walks(monkeypatch):
    monkeypatch.setattr(versions, "REST_SECONDS", 0.02)
    monkeypatch.setattr(scanner, "_LEAST_WALK_SECONDS", 3600)


def change_at_random(chance, root):
    def any_name():
        return root.joinpath(*chance.choices(["a", "b", "\xe9", "e\u0301"], k=chance.randint(1, 3)))

    path, other, kind = any_name(), any_name(), chance.randrange(8)
    try:
        if kind <= 2:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(bytes(chance.randrange(12)))
        elif kind == 3:
            path.rename(other)
        elif kind == 4:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        elif kind == 5:
            path.symlink_to(other)
        elif kind == 6:
            (path.parent / ".sppdaignore").write_text(chance.choice(["", "a", "b/", "/\xe9"]))
        else:
            path.rename(root.parent / f"out {chance.random()}")
    except (OSError, RecursionError):
        pass


@pytest.mark.parametrize("watches", [1000, 2, 0])
async def test_whatever_is_done_to_the_library_the_catalogue_ends_as_a_walk_would(
    tmp_path, monkeypatch, caplog, watches
):
    def add_watch(inotify, path, mask, add=INotify.add_watch):
        if path.count(b"/") - str(root).count("/") >= watches:
            raise OSError(errno.ENOSPC, "")
        return add(inotify, path, mask)

    monkeypatch.setattr(INotify, "add_watch", add_watch)
    chance, root = random.Random(watches), make_library(tmp_path / "library", {"a/b": b"1"})
    async with serving(root, tmp_path) as served:
        for _ in range(40):
            for _ in range(chance.randint(1, 8)):
                change_at_random(chance, root)
            assert await served.catalogue.refresh(10)
            found = {os.fsdecode(name): n for name, n in file_sizes(Library(root)).items()}
            assert served.sizes == found and served.catalogue.snapshot.size == sum(found.values())
    assert ("raise fs.inotify.max_user_watches" in caplog.text) == (watches < 3)


async def test_one_new_file_costs_no_look_at_the_others(tmp_path, monkeypatch):
    root = make_library(tmp_path / "library", {f"a/{n}": b"" for n in range(50)})
    async with serving(root, tmp_path) as served:
        looked_at, lstat = [], os.lstat
        monkeypatch.setattr(os, "lstat", lambda path: looked_at.append(path) or lstat(path))
        (root / "a/new").write_bytes(b"new")
        await served.until(lambda: "a/new" in served.sizes)
        parts = {os.fsencode(path).rpartition(b"/")[2] for path in looked_at}
        assert b"new" in parts and not any(part.isdigit() for part in parts)


async def test_more_changes_than_can_be_told_lead_to_a_walk(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_MOST_NOTICES", 3)
    async with serving(root := make_library(tmp_path / "library", {"a": b""}), tmp_path) as served:
        make_library(root, {str(n): b"" for n in range(20)})
        await served.until(lambda: len(served.sizes) == 21)


async def test_the_slow_walk_finds_what_no_watch_sees(tmp_path, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_WALK_SECONDS", 0)
    root = make_library(tmp_path / "library", {"a": b"1"})
    (outside := tmp_path / "outside").hardlink_to(root / "a")
    async with serving(root, tmp_path) as served:
        outside.write_bytes(b"22")
        await served.until(lambda: served.sizes == {"a": 2})


async def test_a_folder_above_the_library_may_be_swapped(tmp_path):
    make_library(tmp_path, {"site/library/old": b"", "next/library/new": b""})
    async with serving(tmp_path / "site/library", tmp_path) as served:
        (tmp_path / "site").rename(tmp_path / "last")
        (tmp_path / "next").rename(tmp_path / "site")
        assert await served.catalogue.refresh(10) and served.sizes == {"new": 0}


@pytest.mark.root
async def test_a_disk_that_is_mounted_inside_the_library_is_followed(tmp_path):
    root = make_library(tmp_path / "library", {"a disk/below": b""})
    async with serving(root, tmp_path) as served:
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", root / "a disk"], check=True)
        try:
            await served.until(lambda: not served.sizes)
            (root / "a disk/above").write_bytes(b"1")
            await served.until(lambda: served.sizes == {"a disk/above": 1})
        finally:
            subprocess.run(["umount", "-l", root / "a disk"], check=True)
        await served.until(lambda: served.sizes == {"a disk/below": 0})
