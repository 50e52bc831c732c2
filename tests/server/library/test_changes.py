"""A library that changes under a running server."""

import contextlib
import http.client
import os

import pytest

from sppda import SPPDA, save_array
from sppda.coding.layout import Layout
from tests.network import FileNetwork
from tests.support import MIB, TRIO, random_bytes, same, wait_until

STRIPE = Layout(TRIO).stripe_size
shared = pytest.mark.xdist_group("library")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    net = FileNetwork(tmp_path_factory.mktemp("library"), {"first": b"1"})
    net.flags["server"] += ["--grace", "1"]
    with net:
        yield net


@shared
@pytest.mark.slow
def test_only_what_changed_is_placed_again(net):
    data, before = bytearray(random_bytes(4 * STRIPE)), net.cache_files("helper-1")

    def cost(change):
        with net.counting() as counts:
            change()
            net.get(1, "new/file", method="HEAD")  # waits for the scan
            net.wait_ready()
        return counts["placement"] / STRIPE

    assert cost(lambda: net.write("new/file", data)) == pytest.approx(4, abs=0.01)
    data[STRIPE + 5] ^= 1
    assert cost(lambda: net.write("new/file", data)) == pytest.approx(1, abs=0.01)
    assert cost((net.library / "new/file").touch) == 0
    assert net.assert_delivers({"new/file": data})["repair"] == 0
    assert cost(lambda: (net.library / "new").rename(net.library / "moved")) == 0
    assert net.get(1, "new/file").status == 404
    assert net.assert_delivers({"moved/file": data})["repair"] == 0
    (net.library / "moved/file").unlink()
    wait_until(lambda: set(net.cache_files("helper-1")) <= set(before))


@shared
def test_a_file_still_being_written_is_an_error_and_then_whole(net):
    with (net.library / "growing").open("wb", buffering=0) as file:
        file.write(b"half ")
        status, _, body = net.get(1, "growing")
        assert status == 503 and b"being written" in body
        file.write(b"and half")
    assert net.get(1, "growing").body == b"half and half"


@shared
@pytest.mark.parametrize("name", ["replaced", "being-written", "removed"])
def test_a_download_ends_with_its_own_version_unless_that_is_overwritten(net, name):
    old, new = random_bytes(32 * MIB, f"old {name}"), random_bytes(32 * MIB, f"new {name}")
    path, draft = net.library / name, net.library.parent / "draft"
    net.write(name, old)
    with net.open("user-1", f"/files/{name}") as response, contextlib.ExitStack() as writing:
        start = response.read(1000)
        if name == "replaced":
            draft.write_bytes(new)
            draft.replace(path)
        elif name == "being-written":
            writing.enter_context(path.open("wb")).write(new)
        else:
            path.unlink()
        if name == "being-written":
            with pytest.raises((http.client.IncompleteRead, ConnectionError)) as broken:
                response.read()
            assert old.startswith(start + getattr(broken.value, "partial", b""))
            wait_until(lambda: f"{name} changed during delivery" in net.log("user-1"))
        else:
            net.get(2, name, method="HEAD")  # the server has now seen the change
            assert same(start + response.read(), old)
    if name != "removed":
        assert same(net.get(1, name).body, new)
        path.unlink()
    assert net.get(1, name).status == 404


@shared
def test_only_regular_files_inside_the_library_are_served(net):
    (outside := net.library.parent / "outside").mkdir()
    (outside / "secret").write_bytes(b"secret")
    for name, target in {
        "in": "first",
        "out": outside / "secret",
        "dir": outside,
        "loop": ".",
    }.items():
        os.symlink(target, net.library / name)
    os.mkfifo(net.library / "pipe")
    assert net.get(1, "in").body == b"1"
    for name in ("out", "dir/secret", "pipe", "../outside/secret", str(outside / "secret")):
        assert net.get(1, name).status == 404
    for path in ("%2e%2e/outside/secret", "..%2foutside%2fsecret", "first%00"):
        assert net.request("user-1", f"/files/{path}").status == 404
    manifest = f"/v1/manifest?name={b'../outside/secret'.hex()}"
    assert net.request("server", manifest).status == 404
    assert b"secret" not in net.request("user-1", "/files/?json").body
    assert "leads out of the library" in net.status()["skipped"]["out"]


def test_a_new_scheme_is_placed_anew_even_in_mid_download(network):
    files = {"a": random_bytes(24 * MIB)}
    net = network(files)
    other = SPPDA([[0, 0, 1], [0, 0, 2], [1, 3, 0], [2, 4, 0]], (2, 1))
    with net.open("user-1", "/files/a") as response:
        start = response.read(1000)
        net.stop("server")
        save_array(other, net.folder / "other.txt")
        config = net.folder / "other.toml"
        config.write_text('[scheme]\narray = "other.txt"\nprofile = "2,1"\n')
        net.flags["server"] += ["--config", str(config)]
        net.start("server")
        assert same(start + response.read(), files["a"])
    assert net.wait_ready()["F"] == 4
    assert net.assert_delivers(files, users=[3])["repair"] == 0
    sizes = {node: sum(p.stat().st_size for p in net.cache_files(node)) for node in net.nodes[2:]}
    assert sizes == dict.fromkeys(net.helpers, 12 * MIB) | dict.fromkeys(net.users, 0)
