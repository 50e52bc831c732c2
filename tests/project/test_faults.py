"""Each user gets the right bytes or a clear error: never wrong bytes, never a hang."""

import contextlib
import http.client
import os
import shutil
import signal
import subprocess

import psutil
import pytest

from benchmarks.chaos import run_chaos
from sppda_lab.config.deployment import Transport
from tests.forked import forked_supervisors
from tests.network import FileNetwork, Proxy
from tests.support import (
    MIB,
    assert_one_sentence,
    distinct_files,
    random_bytes,
    run_sppda,
    same,
    together,
    wait_until,
)

FILES = distinct_files(3, 24 * MIB)
"""Larger than read-ahead and socket buffers, so that an unread download is really in mid-stream."""
shared = pytest.mark.xdist_group("faults")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    with FileNetwork(folder, FILES) as net:
        yield net
    shutil.rmtree(folder)


@pytest.fixture
def net(running):
    """One network for many tests, whole again before each."""
    if stopped := [node for node in running.nodes if node not in running.pids]:
        running.start(*stopped)
    running.wait_ready()
    running.wait_for_paths("relay")
    wait_until(lambda: all(running.metrics(u)["sppda_user_helper_up"] for u in running.users))
    return running


@contextlib.contextmanager
def in_mid_download(net, finishing=(1, 2, 3)):
    """All users are in mid-download during the block, and some must then finish."""
    with contextlib.ExitStack() as stack:
        responses = together(lambda k: net.open(f"user-{k}", f"/files/f{k}"), (1, 2, 3))
        starts = [stack.enter_context(response).read(MIB) for response in responses]
        yield responses
        bodies = together(lambda k: starts[k - 1] + responses[k - 1].read(), finishing)
    assert same(bodies, [FILES[f"f{k}"] for k in finishing])


@contextlib.contextmanager
def frozen(net, node):
    os.kill(net.pids[node], signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(net.pids[node], signal.SIGCONT)


@shared
@pytest.mark.parametrize("node", ["server", "relay", "helper-1"])
def test_downloads_survive_a_kill_and_restart_and_nothing_is_placed_again(net, node):
    caches = net.cache_stamps()
    placed = 0 if node == "server" else net.status()["placement_bytes"]
    with in_mid_download(net):
        net.stop(node, how=signal.SIGKILL)
        net.start(node)
    assert net.wait_ready()["placement_bytes"] - placed < 2000  # the array
    assert net.cache_stamps() == caches


@shared
def test_a_lone_download_goes_on_when_its_helper_dies_with_stripes_queued(net):
    with net.open("user-1", "/files/f1") as response:
        start = response.read(MIB)
        net.stop("helper-1", how=signal.SIGKILL)
        assert same(start + response.read(), FILES["f1"])


@shared
def test_a_restarted_user_never_takes_the_old_streams_bytes(net):
    caches = net.cache_stamps()
    with in_mid_download(net, finishing=(1, 3)) as responses:
        net.stop("user-2", how=signal.SIGKILL)
        net.start("user-2")
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            responses[1].read()
        net.wait_ready()
        assert same(net.get(2, "f3").body, FILES["f3"])
    assert net.cache_stamps() == caches


@shared
@pytest.mark.parametrize(("node", "extra"), [("helper-2", 16 * MIB), ("relay", 24 * MIB)])
def test_with_a_helper_or_relay_down_the_extra_bytes_are_repair(net, node, extra):
    net.stop(node)
    assert "stopped" in net.log(node).splitlines()[-1]
    if node == "relay":
        net.wait_for_paths("fallback")
    counts = net.assert_delivers(FILES)
    assert counts["repair"] == extra <= counts["link"]


@pytest.mark.slow
@shared
@pytest.mark.parametrize("node", ["helper-1", "relay"])
def test_a_frozen_helper_or_relay_is_given_up(net, node):
    with frozen(net, node):
        assert net.assert_delivers(FILES)["repair"] > 0


@shared
def test_a_frozen_user_blocks_nobody_and_catches_up(net):
    relay = psutil.Process(net.pids["relay"])
    with in_mid_download(net, finishing=[2]) as responses, frozen(net, "user-2"):
        served = net.metrics("relay")["sppda_relay_served_bytes_total"]
        assert same(
            together(lambda n: responses[n].read(), [0, 2]), [FILES[f][MIB:] for f in ("f1", "f3")]
        )
        assert net.status()["users"][1]["connected"]  # they did not wait for it to be dropped
        assert net.metrics("relay")["sppda_relay_served_bytes_total"] - served < 20 * MIB
        assert relay.memory_info().rss < 200e6


@shared
@pytest.mark.parametrize("node", ["helper-1", "user-3"])
@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
def test_a_damaged_cache_is_detected_repaired_and_healed(net, node, damage):
    victims = {path: path.read_bytes() for path in net.cache_files(node)[::3]}
    for path, data in victims.items():
        if damage == "delete":
            path.unlink()
        else:
            path.write_bytes(bytes([data[0] ^ 1]) + data[1:] if damage == "flip" else data[:99])

    def healed():
        with contextlib.suppress(FileNotFoundError):
            return all(path.read_bytes() == data for path, data in victims.items())

    user = int(node[-1])
    repaired = sum(net.assert_delivers({name: FILES[name]}, [user])["repair"] for name in FILES)
    assert repaired > 0 or damage == "delete"  # the patrol may find those first
    wait_until(healed)
    net.wait_ready()
    assert net.assert_delivers(FILES)["repair"] == 0


@shared
def test_after_a_power_cut_whole_data_is_kept_and_the_rest_fetched_again(net):
    net.stop("helper-2", how=signal.SIGKILL)
    torn, zeroed, *_ = paths = net.cache_files("helper-2")
    whole = {path: path.read_bytes() for path in (torn, zeroed)}
    torn.write_bytes(whole[torn][:4096])
    zeroed.write_bytes(bytes(len(whole[zeroed])))
    torn.with_name(".0123.sppda-tmp").write_bytes(b"half")
    with net.counting() as counts:
        net.start("helper-2")
        wait_until(lambda: net.status()["helpers"][1]["connected"])
        wait_until(lambda: net.metrics("helper-2").get("sppda_cache_damaged_total") == 2)
        wait_until(lambda: net.cache_files("helper-2") == paths)
    assert same({path: path.read_bytes() for path in whole}, whole)
    assert counts["placement"] == pytest.approx(sum(map(len, whole.values())), abs=2000)


@pytest.mark.slow
@shared
def test_without_a_server_a_request_gets_a_clear_error(net):
    assert net.stop("server") == {"server": 0}
    status, _, body = net.get(1, "f1")
    assert status == 503 and b"Cannot reach the server" in body


def test_daemons_start_in_any_order_and_survive_kills_during_placement(network):
    files = distinct_files(3, 8 * MIB)
    net = network(files, start=False)
    with Proxy(net.site.addresses["server"], rate=3 * MIB) as proxy:
        for node in net.nodes[1:]:
            net.flags[node] += ["--server", proxy.url]
        net.start(*net.nodes[1:])
        wait_until(lambda: all("Trying again" in net.log(node) for node in net.nodes[1:]))
        net.start("server")
        wait_until(lambda: net.cache_files("helper-1") and net.cache_files("user-1"))
        assert not net.status()["ready"]
        victims = ["helper-1", "user-1", "relay", "server"]
        net.stop(*victims, how=signal.SIGKILL)
        kept = net.cache_stamps()
        proxy.rate = None
        net.start(*victims)
        net.wait_ready()
        net.wait_for_paths("relay")
        assert kept.items() <= net.cache_stamps().items()
        assert net.assert_delivers(files)["repair"] == 0


@pytest.mark.root
def test_a_full_disk_is_a_clear_error_and_needs_no_restart(network, tmp_path):
    files = {"a": random_bytes(12 * MIB)}
    net = network(files, start=False)
    (disk := net.state("user-1")).mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "tmpfs", disk], check=True)
    try:
        (disk / "filler").write_bytes(bytes(18 * MIB))
        net.start()
        wait_until(lambda: "No space left" in net.log("user-1"))
        wait_until(lambda: "No space left" in net.status()["users"][0]["problem"])
        assert net.assert_delivers(files)["repair"] > 0
        get = ["get", "a", "--client", net.url("user-1"), "-o", disk / "a"]
        assert_one_sentence(run_sppda(*get), 1, "No space left")
        assert not (disk / "a").exists()
        (disk / "filler").unlink()
        wait_until(lambda: net.status()["ready"])
        with net.counting() as counts:
            assert run_sppda(*get).returncode == 0
        assert same((disk / "a").read_bytes(), files["a"]) and counts["repair"] == 0
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_memory_stays_flat_for_a_large_file_and_a_slow_reader(network):
    """The benchmark `large` does this with 5 GiB."""
    net = network({"big": b"".join(bytes([n]) * (2 * MIB) for n in range(128))})
    with net.open("user-1", "/files/big") as paused, net.open("user-3", "/files/big") as response:
        for n in range(128):
            assert same(response.read(2 * MIB), bytes([n]) * (2 * MIB))
        assert paused.read(1) == b"\0"
        assert net.metrics("user-1")["sppda_user_served_bytes_total"] < 32 * MIB
        for pid in net.pids.values():
            assert psutil.Process(pid).memory_info().rss < 200e6


@pytest.mark.parametrize("transport", ["relay", pytest.param("multicast", marks=pytest.mark.root)])
@pytest.mark.slow
def test_chaos(tmp_path, transport):
    with forked_supervisors():
        outcome = run_chaos(tmp_path, 1, downloads=60, faults=8, transport=Transport(transport))
    assert (outcome.wrong, outcome.hung, outcome.tracebacks) == (0, 0, 0)
    assert outcome.right >= 60 and outcome.healed and outcome.amid_placement > 0
