"""Status never says ready while a user cannot use its helper, and names each degraded path."""

import socket
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest

from sppda.wire.addresses import parse_address
from sppda.wire.advertising import is_other_family, own_url, seen_url
from sppda.wire.auth import Access
from sppda.wire.messages import Hello
from sppda_lab.testbed.hosts import sealed_hosts
from sppda_server.greeting import reachable
from tests.network import FileNetwork
from tests.support import MIB, distinct_files, run_sppda, wait_until

FILES = distinct_files(3, MIB)


def causes(net, count):
    """Waits for so many."""

    def found():
        listed = net.status()["degraded"]
        return len(listed) == count and {(one["node"], one["path"]): one["cause"] for one in listed}

    return wait_until(found)


@pytest.mark.parametrize(
    ("listen", "server"), [("0.0.0.0", "[::1]"), ("[::]", "127.0.0.1")], ids=["IPv4", "IPv6"]
)
@pytest.mark.root
def test_a_helper_on_a_wildcard_of_the_other_family_is_reached(tmp_path, listen, server):
    """All is on the loopback of one sealed host, where a wildcard opens nothing."""
    with sealed_hosts() as hosts, hosts.inside("server"):
        net = FileNetwork(tmp_path, FILES, transport="direct", start=False, access=Access("t"))
        with mock.patch("tests.network.forked_supervisors"), net:  # a fork would be outside
            net.site.addresses["server"] = parse_address(f"{server}:8700")
            for helper in net.helpers:
                net.flags[helper] += ["--listen", f"{listen}:0"]
            net.start()
            status = net.wait_ready()
            assert status["degraded"] == [] and server not in status["helpers"][0]["url"]
            assert net.get(1, "f1").body == FILES["f1"] and net.status()["repair_bytes"] == 0


def test_a_wildcard_stays_where_its_interface_has_no_address_of_that_family(monkeypatch):
    def entries(*hosts):
        family = {True: socket.AF_INET6, False: socket.AF_INET}
        return [SimpleNamespace(family=family[":" in host], address=host) for host in hosts]

    known = {"a": entries("192.0.2.1", "fe80::1%a"), "b": entries("192.0.2.2", "2001:db8::2")}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: known)
    assert own_url("https://[::]:9", "192.0.2.2") == "https://[2001:db8::2]:9"
    assert own_url("http://0.0.0.0:9", "192.0.2.2") == "http://0.0.0.0:9"
    assert own_url("http://[::]:9", "192.0.2.1") == "http://[::]:9"
    assert seen_url("http://[::]:9", "192.0.2.1") == "http://192.0.2.1:9"
    assert is_other_family("http://[::]:9", "192.0.2.1")
    assert not is_other_family("http://0.0.0.0:9", "192.0.2.1")


def test_behind_a_proxy_a_wildcard_means_the_address_that_the_proxy_saw():
    hello = Hello("helper", "1", b"", "http://0.0.0.0:9")
    for header, host in (("192.0.2.1, 192.0.2.2", "192.0.2.1"), ("unknown", "127.0.0.1")):
        request = SimpleNamespace(headers={"X-Forwarded-For": header}, remote="127.0.0.1")
        assert reachable(hello, request) == f"http://{host}:9"


@pytest.mark.slow
def test_each_degraded_path_is_named_with_its_cause_before_any_download(network):
    net = network(FILES, start=False)
    net.flags["helper-1"] += ["--advertise", net.url("helper-2")]
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        net.flags["helper-2"] += ["--advertise", nowhere]
        net.start()
        net.site.wait_listening("server")
        wait_until(lambda: net.status()["placement"]["state"] == "done")
        wait_until(lambda: all("Cannot use" in user["problem"] for user in net.status()["users"]))
        found = causes(net, 3)
        assert "another helper answers there" in found["user 1", "helper"]
        assert f"{nowhere}: connection refused" in found["user 3", "helper"]
        done = run_sppda("status", "--server", net.url("server"), "--wait-ready", "0")
    assert done.returncode == 1 and "Degraded helper path of user 3: Cannot use" in done.stdout
    metrics, labels = net.metrics("server"), 'node="user 3",path="helper"'
    assert (metrics["sppda_ready"], metrics["sppda_degraded_paths"]) == (0, 3)
    assert metrics[f'sppda_degraded{{cause="{found["user 3", "helper"]}",{labels}}}'] == 1
    assert net.assert_delivers(FILES)["repair"] > 0

    net.flags.clear()
    net.restart(*net.helpers)
    assert net.wait_ready()["degraded"] == []
    assert net.assert_delivers(FILES)["repair"] == 0
    net.kill("helper-2")
    assert causes(net, 1) == {("user 3", "helper"): "Helper 2 is not connected."}
    net.restart("helper-2")
    net.wait_ready()
    net.kill("relay")
    wait_until(lambda: "Cannot reach the relay" in str(net.status()["degraded"]))
    assert {path for _, path in causes(net, 5)} == {"relay"}
