"""Libraries as deploy scripts, rsync and other systems leave them."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from email.utils import formatdate, parsedate_to_datetime
from pathlib import Path

import psutil
import pytest

from sppda.coding.layout import digest_of
from tests.network import FileNetwork
from tests.support import (
    MIB,
    make_library,
    need,
    random_bytes,
    run_json,
    same,
    together,
    wait_until,
)

shared = pytest.mark.xdist_group("deploys")
SECRETS = {".git/config": b"1", ".env": b"2", "logs/a": b"3", "a.log": b"4", "deep/key.pem": b"5"}


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    files = SECRETS | {"deep/.sppdaignore": b"*.pem\n", ".hidden": b"6"}
    net = FileNetwork(tmp_path_factory.mktemp("deploys"), files)
    net.flags["server"] += ["--exclude", ".git", "--exclude=.env", "--exclude", "*log*"]
    with net:
        yield net


def names(net):
    return {one["name"] for one in json.loads(net.request("user-1", "/files/?json").body)["files"]}


def swap(link, target):
    (draft := link.with_name("draft")).symlink_to(target)
    draft.replace(link)


def publish(net, name, data, modified):
    (draft := net.library.parent / f"draft of {name}").write_bytes(data)
    os.utime(draft, (modified, modified))
    draft.replace(net.library / name)


@shared
def test_what_is_left_out_is_never_hashed_listed_or_placed(net):
    assert net.get(1, ".hidden").body == b"6"
    assert ": .hidden. Leave them out with --exclude" in net.log("server")
    for name in [*SECRETS, ".git", "logs/", "deep/.sppdaignore"]:
        assert net.get(1, name).status == 404 and name not in names(net)
    placed = {path.name[:64] for path in net.cache_files("helper-1")}
    index = (net.state("server") / "index.sqlite").read_bytes()
    assert digest_of(b"6").hex() in placed and digest_of(b"6") in index
    for digest in map(digest_of, SECRETS.values()):
        assert digest.hex() not in placed and digest not in index

    net.write(".sppdaignore", b".hidden\n!.env\n")
    assert net.get(1, ".hidden").status == net.get(1, ".env").status == 404
    (net.library / ".sppdaignore").unlink()
    assert net.get(1, ".hidden").body == b"6"


@shared
def test_temporaries_cost_nothing_until_somebody_asks_for_one(net):
    files = {name: random_bytes(3 * MIB, name) for name in (".a.Ab12Cd", "a.part", "a.crdownload")}
    server = psutil.Process(net.pids["server"])
    net.wait_ready()
    with net.counting() as counts:
        read = server.io_counters().read_chars
        for size in (MIB, 3 * MIB):
            for name, data in files.items():
                net.write(name, data[:size])
            wait_until(lambda: files.keys() <= names(net))
            net.wait_ready()
        assert server.io_counters().read_chars - read < MIB
        net.assert_delivers(files)
        net.wait_ready()
    assert counts["placement"] == 0 and 9 * MIB < counts["link"] < 9.1 * MIB
    with net.counting() as counts:
        (net.library / "a.part").rename(net.library / "a")
        net.get(1, "a", method="HEAD")
        net.wait_ready()
    assert counts["placement"] == pytest.approx(3 * MIB, rel=0.01)
    assert net.assert_delivers({"a": files["a.part"]})["repair"] == 0


@shared
def test_rsync_places_only_the_finished_file_even_where_its_writing_cannot_be_seen(net, tmp_path):
    """It is interrupted once, and leaves its partial file closed and at rest."""
    need("rsync")
    (tmp_path / "image").write_bytes(data := random_bytes(3 * MIB, "rsync"))
    rsync = ["rsync", "-a", "--partial-dir=.rsync-partial", tmp_path / "image", net.library]
    net.wait_ready()
    with net.counting() as counts:
        with subprocess.Popen([*rsync, "--bwlimit=500"], stderr=subprocess.DEVNULL) as slow:
            wait_until(lambda: any(one.stat().st_size for one in net.library.glob(".image.*")))
            slow.terminate()
        wait_until(lambda: ".rsync-partial/image" in names(net))
        net.wait_ready()
        subprocess.run(rsync, check=True)
        net.get(1, "image", method="HEAD")
        net.wait_ready()
    assert counts["placement"] == pytest.approx(3 * MIB, rel=0.005)
    assert same(net.get(1, "image").body, data)


@shared
def test_a_304_never_hides_changed_content_whatever_the_files_times(net):
    """Each case waits for the clock and for scans, so they run side by side."""
    cases = [(1.1e9, 1e9), (1e9, 1e9), (4e9, 4e9), (4e9, 1e9)]
    together(lambda times: assert_no_change_is_hidden(net, times), cases)


def assert_no_change_is_hidden(net, times):
    name = f"dated {times}"
    publish(net, name, b"one", times[0])
    dated = (first := net.get(1, name).headers)["Last-Modified"]
    assert parsedate_to_datetime(dated) <= parsedate_to_datetime(first["Date"])
    assert times[0] > time.time() or dated == formatdate(times[0], usegmt=True)
    assert net.get(1, name, {"If-Modified-Since": dated}).status == 304
    publish(net, name, b"two", times[1])
    for date in (dated, first["Date"], formatdate(times[0], usegmt=True)):
        assert net.get(1, name, {"If-Modified-Since": date})[::2] == (200, b"two")
    assert net.get(1, name, {"If-Range": dated, "Range": "bytes=1-"})[::2] == (200, b"two")


@shared
@pytest.mark.parametrize("tool", [["curl", "-sfRO", "-z", "rolled"], ["wget", "-qN"]])
def test_curl_and_wget_follow_a_rollback(net, tmp_path, tool):
    need(tool[0])

    def fetched():
        subprocess.run([*tool, f"{net.url(2)}/files/rolled"], cwd=tmp_path, check=True)
        return (tmp_path / "rolled").read_bytes()

    for data, modified in ((b"new", 1.1e9), (b"old", 1e9)):
        publish(net, "rolled", data, modified)
        assert fetched() == data


def test_a_swapped_link_serves_the_new_release_and_places_only_what_is_new(network, tmp_path):
    common, folder = random_bytes(4 * MIB), Path("/dev/shm")
    net = network({}, start=False)
    with tempfile.TemporaryDirectory(dir=folder if folder.is_dir() else None) as releases:
        r1 = make_library(Path(releases, "r1"), {"same": common, "page": b"1", "old": b"old"})
        r2 = make_library(Path(releases, "r2"), {"same": common, "page": b"2", "new": b"new"})
        os.utime(r2 / "new", (0, -11_644_473_600))  # 1601, which few disks but tmpfs can hold
        os.utime(r2 / "same", (0, 2**40))
        (link := tmp_path / "current").symlink_to(r1)
        net.flags["server"] += ["--library", str(link)]
        net.start()
        net.wait_ready()
        with net.counting() as counts:
            swap(link, r2)
            assert net.get(1, "page").body == b"2" and net.get(1, "old").status == 404
            assert names(net) == {"same", "page", "new"} and net.get(1, "").status == 200
            run_json("get", "new", "--client", net.url(1), "-o", tmp_path / "new")
            assert (tmp_path / "new").read_bytes() == b"new"
            asked = {"If-Modified-Since": net.get(1, "page").headers["Last-Modified"]}
            swap(link, r1)
            shutil.rmtree(r2)
            wait_until(lambda: net.status()["library_bytes"] and "old" in names(net))
            assert net.get(1, "page", asked).body == b"1"
            net.wait_ready()
        assert counts["placement"] < 5000
        assert net.assert_delivers({"same": common})["repair"] == 0
