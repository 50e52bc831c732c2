"""Daemons behind nginx, under a prefix."""

import json
import signal
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from urllib.parse import urljoin

import pytest

from tests.network import FileNetwork
from tests.nginx import documented, nginx
from tests.support import MIB, distinct_files, run_json, run_sppda, same, wait_until

FILES = {f"a b/{name}": data for name, data in distinct_files(3, 16 * MIB).items()}
pytestmark = pytest.mark.xdist_group("proxies")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Helper 1 is behind it too, on connections that last for three requests."""
    folder = tmp_path_factory.mktemp("proxies")
    with FileNetwork(folder, FILES, window=2, start=False) as net:
        more = f"""
            location /bare/ {{ proxy_pass {net.url(1)}/; }}
            location /helper/ {{ proxy_pass {net.url("helper-1")}/; keepalive_requests 3; }}
            location /plain/ {{ proxy_pass {net.url("server")}/; }}
            location /mirror/"""
        with nginx(folder, documented(net).replace("location /mirror/", more)) as url:
            for node in net.nodes[1:]:
                net.flags[node] += ["--server", f"{url}/sppda/"]
            net.flags["helper-1"] += ["--advertise", f"{url}/helper"]
            net.start()
            net.wait_ready()
            yield net, url, folder / "nginx" / "access.log"
            net.stop_all()


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.url, response.read()


def test_rounds_and_helpers_work_through_it(site):
    net, _, log = site
    net.wait_ready()
    counts = net.assert_delivers(FILES)
    assert counts["repair"] == 0 and counts["payload"] < 0.34 * 16 * MIB
    assert log.read_text().count("/helper/v1/assist") > 6


@pytest.mark.parametrize(("prefix", "keys"), [("mirror", ["href", "url"]), ("bare", ["href"])])
def test_redirects_and_listings_keep_the_prefix(site, prefix, keys):
    base = f"{site[1]}/{prefix}"
    assert fetch(f"{base}/")[0] == f"{base}/files/"
    where, listing = fetch(f"{base}/files/a%20b?json")
    assert where == f"{base}/files/a%20b/?json"
    for key in keys:
        assert urljoin(where, json.loads(listing)["files"][0][key]) == f"{base}/files/a%20b/f1"


@pytest.mark.parametrize("node", ["server", "user-1"])
def test_its_502_during_a_restart_is_waited_out(site, node, tmp_path):
    net, url, log = site
    net.wait_ready()
    net.stop(node, how=signal.SIGKILL)
    log.write_text("")
    commands = [("/mirror/files/", ["get", "a b", "--client", f"{url}/mirror", "-o", tmp_path])]
    if node == "server":
        status = ["status", "--server", f"{url}/sppda", "--wait-ready", "60"]
        commands = [("/v1/status", status), ("/v1/manifest", commands[0][1])]

    def refused(route):
        return any(route in line and " 502 " in line for line in log.read_text().splitlines())

    with ThreadPoolExecutor() as pool:
        jobs = []
        for route, command in commands:
            jobs.append(pool.submit(run_json, *command))
            wait_until(partial(refused, route))
        net.start(node)
        assert all(job.result()["ok"] for job in jobs)
    assert same({name: (tmp_path / name).read_bytes() for name in FILES}, FILES)


def test_a_proxy_that_drops_the_upgrade_is_named(site):
    net, url, _ = site
    net.flags["relay"] += ["--server", f"{url}/plain"]
    net.restart("relay")
    wait_until(lambda: "must pass on the Upgrade header" in net.log("relay"))
    del net.flags["relay"][-2:]
    net.restart("relay")


def test_proxy_variables_are_not_honoured(site):
    net, url, _ = site
    env = dict.fromkeys(["HTTP_PROXY", "http_proxy", "ALL_PROXY"], url) | {"no_proxy": ""}
    assert run_sppda("status", "--server", net.url("server"), env=env).returncode == 0
