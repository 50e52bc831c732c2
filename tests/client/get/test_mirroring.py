"""`sppda get` run again and again on the same folder."""

import os
import stat

import pytest

from sppda_client.core.attributes import Attributes
from sppda_client.get.target import Target, etag_of, hash_file
from tests.network import FileNetwork
from tests.support import MIB, PAIR, random_bytes, run_json, same

pytestmark = pytest.mark.xdist_group("mirroring")

LARGE, THEN = random_bytes(3 * MIB), 1_000_000_000_123_456_789
MODES = {"run.sh": 0o755, "setuid": 0o6755, "private": 0o600, "empty": 0o644}


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    files = {f"modes/{name}": b"" if name == "empty" else name.encode() for name in MODES}
    net = FileNetwork(tmp_path_factory.mktemp("mirroring"), files | {"tree/large": LARGE}, PAIR)
    for name, mode in MODES.items():
        (net.library / "modes" / name).chmod(mode)
        os.utime(net.library / "modes" / name, ns=(THEN, THEN))
    with net:
        yield net


def get(net, folder, target):
    """The names that were fetched."""
    files = run_json("get", folder, "--client", net.url(1), "-o", target)["files"]
    return {one["name"].partition("/")[2] for one in files if not one["kept"]}


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_only_digests_decide_what_is_fetched_again_and_nothing_is_deleted(net, tmp_path):
    for name in ("changed", "spoilt", "touched", "gone"):
        net.write(f"tree/{name}", b"first")
    assert len(get(net, "tree", tmp_path)) == 5
    net.restart("user-1")  # so that it remembers no stripe
    net.wait_ready()
    with net.counting() as counts:
        assert get(net, "tree", tmp_path) == set()
    assert counts["payload"] == 0 and counts["link"] < 3000

    here, there = tmp_path / "tree", net.library / "tree"
    for path in (there / "changed", here / "spoilt"):  # the size and the time stay
        before = path.stat().st_mtime_ns
        path.write_bytes(b"other")
        os.utime(path, ns=(before, before))
    os.utime(there / "touched", ns=(THEN, THEN))
    (there / "gone").unlink()
    assert get(net, "tree", tmp_path) == {"changed", "spoilt"}
    assert (here / "touched").stat().st_mtime_ns == THEN
    expected = dict.fromkeys(["spoilt", "touched", "gone"], b"first")
    found = {path.name: path.read_bytes() for path in here.iterdir()}
    assert same(found, expected | {"changed": b"other", "large": LARGE})


def test_new_files_get_their_time_and_execute_bit_and_old_ones_never_a_wider_mode(net, tmp_path):
    (tmp_path / "usual").touch()
    usual, folder = mode_of(tmp_path / "usual"), tmp_path / "modes"
    get(net, "modes", tmp_path)
    assert {path.stat().st_mtime_ns for path in folder.iterdir()} == {THEN}
    runnable = usual | (usual & 0o444) >> 2
    assert [mode_of(folder / name) for name in MODES] == [runnable, runnable, usual, usual]

    for name, mode in zip(MODES, (0o600, 0o4750, 0o444, 0o640), strict=True):
        (folder / name).write_bytes(b"" if name == "empty" else b"edited")
        (folder / name).chmod(mode)
    assert get(net, "modes", tmp_path) == MODES.keys() - {"empty"}
    assert [mode_of(folder / name) for name in MODES] == [0o600, 0o750, 0o444, 0o640]


def test_a_replacement_is_private_on_its_way_and_opens_nothing_to_another_group(
    tmp_path, monkeypatch
):
    (path := tmp_path / "file").touch()
    path.chmod(0o664)
    theirs = os.stat_result([*path.stat()[:5], path.stat().st_gid + 1, *path.stat()[6:]])
    with (target := Target(path)).partial() as file, monkeypatch.context() as patch:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
        patch.setattr(type(path), "stat", lambda *_, **__: theirs)
        patch.setattr(os, "fchown", lambda *_: None)
        target.finish(file, Attributes(), etag_of(hash_file(file)))
    assert mode_of(path) == 0o644
