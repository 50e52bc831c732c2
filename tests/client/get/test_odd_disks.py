"""`sppda get` where names clash or are refused, and where a file and a folder have swapped."""

import asyncio
import contextlib
import errno
import io
import os
import shutil
import subprocess
import unicodedata
from pathlib import Path

import pytest

from sppda import SppdaError
from sppda_client.core.attributes import Attributes
from sppda_client.get.mirror import Mirror
from sppda_client.get.target import Target, etag_of, hash_file
from tests.network import FileNetwork
from tests.support import PAIR, need, run_sppda, together

pytestmark = pytest.mark.xdist_group("odd disks")

COMPOSED, DECOMPOSED = "caf\u00e9", "cafe\u0301"


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder := tmp_path_factory.mktemp("cache")))
    return folder


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with FileNetwork(tmp_path_factory.mktemp("odd"), {"first": b""}, PAIR) as net:
        yield net


@pytest.fixture
def exfat(tmp_path):
    need("mkfs.exfat", "mount.exfat-fuse", "losetup")
    if not (os.path.exists("/dev/fuse") and os.path.exists("/dev/loop-control")):
        pytest.skip("there are no FUSE and loop devices")

    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    (folder := tmp_path / "disk").mkdir()
    (image := tmp_path / "image").write_bytes(bytes(16 << 20))
    run("mkfs.exfat", image)
    with contextlib.ExitStack() as undo:
        undo.callback(run, "losetup", "-d", device := run("losetup", "--find", "--show", image))
        run("mount.exfat-fuse", device, folder)
        undo.callback(run, "umount", folder)
        yield folder


def stand_in(monkeypatch, root, *, same, stored):
    """Below `root`, names are one if `same` maps them alike, and are created as `stored` has it."""
    listdir = os.listdir

    def resolved(path):
        if isinstance(path, int) or not Path(path).is_relative_to(root):
            return path
        found = root
        for part in Path(path).relative_to(root).parts:
            entries = []
            with contextlib.suppress(OSError):
                entries = listdir(found)
            found /= next((one for one in entries if same(one) == same(part)), stored(part))
        return found

    def patch(module, name, paths=1):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, **k: real(*map(resolved, a[:paths]), *a[paths:], **k)
        )

    for name in ("open", "stat", "lstat", "mkdir", "rmdir", "listdir", "getxattr", "setxattr"):
        patch(os, name)
    patch(os, "replace", 2)
    patch(io, "open")


def decomposed(name):
    return unicodedata.normalize("NFD", name)


def tree(folder):
    """With hidden files and empty folders."""
    return {
        str(path.relative_to(folder)): path.read_text() if path.is_file() else None
        for path in folder.rglob("*")
        if path.is_file() or not any(path.iterdir())
    }


def holding_their_names(*names):
    return {name: name for name in names}


def write(path, text):
    with (target := Target(path)).partial() as file:
        file.write(text.encode())
        file.flush()
        target.finish(file, Attributes(), etag_of(hash_file(file)))


def mirror(root, *names):
    """Download files that hold their names. Returns the problems."""
    ready, problems = asyncio.run(Mirror(root, print).prepare(root / name for name in names))
    for path in ready:
        write(path, str(path.relative_to(root)))
    return problems


def get(net, root, *names):
    return run_sppda("get", *names, "--client", net.url(1), "-o", f"{root}/")


def publish(net, folder, *names):
    shutil.rmtree(net.library / folder, ignore_errors=True)
    for name in names:
        net.write(f"{folder}/{name}", name.encode())


@pytest.mark.parametrize(
    ("same", "stored", "first", "second"),
    [
        (str.lower, str, "README", "Readme"),
        (str.lower, str, "Docs/a", "docs/b"),
        (str.lower, str, "Data", "data/a"),
        (str.lower, str, "Data/a", "data"),
        (decomposed, str, DECOMPOSED, COMPOSED),
        (decomposed, decomposed, DECOMPOSED, COMPOSED),
        (lambda name: name.rstrip(". "), lambda name: name.rstrip(". "), "a", "a. "),
    ],
)
def test_a_clash_names_both_and_overwrites_nothing(
    tmp_path, monkeypatch, same, stored, first, second
):
    stand_in(monkeypatch, tmp_path, same=same, stored=stored)
    for names in ([second, first, "other"], [first, second], [second]):
        (problem,) = mirror(tmp_path, *names)
        loser, winner = (tmp_path / name.partition("/")[0] for name in (second, first))
        assert f"write {loser}: " in problem and f"apart from {winner};" in problem
        assert tree(tmp_path) == holding_their_names(first, "other")


def test_a_name_that_the_disk_spells_its_own_way_is_no_clash_with_itself(tmp_path, monkeypatch):
    stand_in(monkeypatch, tmp_path, same=decomposed, stored=decomposed)
    name = f"{COMPOSED}/{COMPOSED}"
    assert mirror(tmp_path, name) == mirror(tmp_path, name) == []
    assert tree(tmp_path) == {decomposed(name): name}


async def test_another_process_that_takes_the_place_first_keeps_it(tmp_path, monkeypatch):
    stand_in(monkeypatch, tmp_path, same=str.lower, stored=str)
    await (ours := Mirror(tmp_path, print)).prepare([path := tmp_path / "Readme"])
    with pytest.raises(OSError, match="meanwhile"), (target := Target(path)).partial() as file:
        write(tmp_path / "README", "theirs")
        target.finish(file, Attributes(), etag_of(hash_file(file)))
    with pytest.raises(SppdaError, match=r"Readme.*README"):
        await ours.check_again(path)
    assert tree(tmp_path) == {"README": "theirs"}


def test_a_name_that_is_too_long_is_refused_and_a_killed_probe_is_cleared(tmp_path):
    (tmp_path / ".names-999999999-x.sppda-tmp").mkdir()
    problems = mirror(tmp_path, "x" * 300, "y" * 300 + "/a", "short")
    assert ["does not allow this name" in one for one in problems] == [True, True]
    assert tree(tmp_path) == holding_their_names("short")


def test_the_mirror_follows_a_file_that_becomes_a_folder_and_the_reverse(net, tmp_path):
    for names in (["a", "b/c", "b/d/e"], ["a/b/c", "b"], ["a", "b/c"]):
        publish(net, "swap", *names)
        done = get(net, tmp_path, "swap")
        assert done.returncode == 0, done.stderr
        assert tree(tmp_path / "swap") == holding_their_names(*names)
    assert done.stderr.count("Removed the earlier download") == 2


def test_a_kept_file_counts_as_a_download_and_an_edited_one_stays(net, tmp_path):
    publish(net, "edit", "a", "b")
    shutil.copytree(net.library / "edit", here := tmp_path / "edit")
    assert get(net, tmp_path, "edit").returncode == 0
    before = (here / "b").stat().st_mtime_ns
    (here / "b").write_text("B")
    os.utime(here / "b", ns=(before, before))
    publish(net, "edit", "a/new", "b/new", "c")
    done = get(net, tmp_path, "edit")
    assert done.returncode == 1 and f"{here / 'b'} is not known" in done.stderr
    assert tree(here) == holding_their_names("a/new", "c") | {"b": "B"}


@pytest.mark.parametrize(
    "add",
    [
        lambda own: own.write_text("notes"),
        lambda own: own.mkdir(),
        lambda own: own.symlink_to("a"),
        lambda own: shutil.copy2(own.with_name("a"), own),
    ],
    ids=["file", "folder", "link", "copy"],
)
def test_nothing_is_removed_from_a_folder_with_something_of_the_users_own(tmp_path, add):
    mirror(tmp_path, "d/a", "d/z")
    add(own := tmp_path / "d/own")
    before = tree(tmp_path)
    (problem,) = mirror(tmp_path, "d")
    assert str(own) in problem and problem.endswith("move it away and run again.")
    assert tree(tmp_path) == before


def test_a_partial_file_goes_with_its_folder_unless_it_is_being_written(tmp_path):
    with Target(tmp_path / "d/a").partial():
        assert len(mirror(tmp_path, "d")) == 1
    assert mirror(tmp_path, "d") == [] and tree(tmp_path) == {"d": "d"}


def test_a_link_to_a_folder_is_followed_and_never_replaced(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    assert mirror(tmp_path, "link/a") == [] and len(mirror(tmp_path, "link")) == 1
    assert (tmp_path / "real/a").exists() and (tmp_path / "link").is_symlink()


def test_without_extended_attributes_receipts_are_kept_outside(tmp_path, monkeypatch, cache):
    def refuse(*_, **__):
        raise OSError(errno.ENOTSUP, "refused")

    monkeypatch.setattr(os, "setxattr", refuse, raising=False)
    (cache / "sppda").mkdir()
    (cache / "sppda/receipts.sqlite").write_text("damaged" * 100)
    assert mirror(tmp_path, "a") == mirror(tmp_path, "a/b") == []
    assert tree(tmp_path) == holding_their_names("a/b")
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert mirror(tmp_path, "c") == [] and len(mirror(tmp_path, "c/d")) == 1


@pytest.mark.root
def test_get_to_exfat(net, exfat):
    winners = ["README", "Docs/a", "Data", "plain", *(f"N{n}" for n in range(12))]
    losers = ["Readme", "docs/b", "data/a", "a:b", "c?/d", *(f"n{n}" for n in range(12))]
    publish(net, "fat", *winners, *losers)
    for _ in range(2):
        done = get(net, exfat, "fat")
        problems = [line for line in done.stderr.splitlines() if line.startswith("sppda: ")]
        assert (done.returncode, len(problems)) == (1, len(losers)), done.stderr
        assert any("fat/Readme:" in one and "fat/README;" in one for one in problems)
        assert any("a:b: its file system does not allow" in one for one in problems)
        assert tree(exfat / "fat") == holding_their_names(*winners)
    alone = run_sppda("get", "fat/plain", "--client", net.url(1), "-o", exfat / "fat/e*")
    assert alone.returncode == 1 and "does not allow this name" in alone.stderr

    publish(net, "fat", "Docs", "plain/a")
    assert get(net, exfat, "fat").returncode == 0
    stay = [name for name in winners if name not in ("Docs/a", "plain")]
    assert tree(exfat / "fat") == holding_their_names(*stay, "Docs", "plain/a")


@pytest.mark.root
def test_two_gets_at_once_to_exfat_never_both_save_under_one_name(net, exfat):
    publish(net, "race", *(f"{letter}{n}" for letter in "Nn" for n in range(40)))
    runs = together(lambda glob: get(net, exfat, glob), ["race/N*", "race/n*"])
    found = tree(exfat / "race")
    assert len(found) == 40 and found == holding_their_names(*found)
    for letter, done in zip("Nn", runs, strict=True):
        assert (done.returncode == 0) == all(name[0] == letter for name in found)
