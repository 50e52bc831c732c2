"""No daemon touches a cache or the library on the event loop, so no disk can silence it."""

import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sppda_server.caching.sizing import Sizing, bare_array
from tests.support import MIB, ROOT, distinct_files, random_bytes, same, wait_until

FILES = distinct_files(3, 3 * MIB)
WATCHED = ["helper-1", "user-1"]


def start(net, tmp_path, watched=WATCHED):
    for node in watched:
        (tmp_path / node).mkdir()
        net.programs[node] = [
            sys.executable,
            "-P",
            f"{ROOT}/tests/slow_disk.py",
            f"{tmp_path / node}",
        ]
    net.start()
    net.wait_ready()


def calls_on_the_loop(tmp_path):
    return {
        path.parent.name: {*path.read_text().split()} for path in tmp_path.glob("*/on-the-loop")
    }


@contextlib.contextmanager
def hanging(folder):
    (folder / "hang").touch()
    try:
        yield lambda: (folder / "hanging").exists() and (folder / "hanging").read_text().split()
    finally:
        (folder / "hang").unlink()


@pytest.mark.slow
def test_hot_stripes_are_read_off_the_loop(network, tmp_path):
    weights = {name.encode(): 1 / rank**2 for rank, name in enumerate(FILES, 1)}
    net = network(
        FILES, bare_array((2, 1)), sizing=Sizing(6 * MIB, 3 * MIB, weights, 1), start=False
    )
    start(net, tmp_path)
    assert net.assert_delivers(FILES, users=[1, 1, 1])["payload"] == 0
    assert net.metrics("user-1")['sppda_user_stripes_total{how="hot"}'] == 9
    assert calls_on_the_loop(tmp_path) == {}


@pytest.mark.slow
@pytest.mark.timeout(120)
def test_nodes_code_off_the_loop_and_work_on_while_their_disks_hang(network, tmp_path):
    small = {f"small/{n}": random_bytes(5000, f"small {n}") for n in range(40)}
    net = network(FILES | small | {"old": b"old"}, window=2, start=False)
    start(net, tmp_path)
    counts = net.assert_delivers(FILES)
    assert (counts["payload"], counts["repair"]) == (MIB, 0)
    assert calls_on_the_loop(tmp_path) == {}

    with ThreadPoolExecutor(len(small)) as pool:
        with hanging(tmp_path / "user-1") as calls:
            replies = [pool.submit(net.get, 1, name) for name in small]
            wait_until(lambda: net.metrics("user-1")["sppda_user_downloads"] == len(small))
            wait_until(lambda: "open" in (calls() or []))
            (net.library / "old").unlink()
            net.write("new", b"new")
            wait_until(lambda: net.get(1, "old", method="HEAD").status == 404)
            wait_until(lambda: net.get(1, "new", method="HEAD").status == 200)
            assert not any(reply.done() for reply in replies)
        assert same([reply.result().body for reply in replies], [*small.values()])

    with hanging(tmp_path / "helper-1"):
        assert net.assert_delivers(FILES)["repair"] > 0
        assert net.request("helper-1", "/healthz").status == 200
        assert net.status()["helpers"][0]["connected"]
    wait_until(lambda: all(net.metrics(user)["sppda_user_helper_up"] for user in net.users))
    assert net.assert_delivers(FILES)["repair"] == 0
    assert [net.metrics(node)["sppda_connections_total"] for node in WATCHED] == [1, 1]
    assert calls_on_the_loop(tmp_path) == {}


@pytest.mark.slow
def test_the_server_reads_off_the_loop_and_answers_while_its_library_hangs(network, tmp_path):
    net = network(FILES, window=2, start=False)
    start(net, tmp_path, ["server"])
    (tmp_path / "server/on-the-loop").unlink()  # it checks the folder before it serves anybody
    net.write("new", new := random_bytes(MIB, "new"))
    assert same(net.get(1, "new").body, new)
    net.wait_ready()
    assert net.assert_delivers(FILES)["payload"] == MIB

    with ThreadPoolExecutor() as pool:
        with hanging(tmp_path / "server") as calls:
            replies = [pool.submit(net.get, user, f"f{user}") for user in (1, 2, 3)]
            wait_until(lambda: len(calls() or []) >= 2)  # the scan, and a lookup
            net.restart("helper-2")
            wait_until(lambda: net.status()["ready"])
            assert not any(reply.done() for reply in replies)
        assert same([reply.result().body for reply in replies], [*FILES.values()])
    assert calls_on_the_loop(tmp_path) == {}
