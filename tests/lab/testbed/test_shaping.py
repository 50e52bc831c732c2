import os
import re
import subprocess
import sys
import time
from urllib.request import Request, urlopen

import pytest

from tests.network import AFRESH
from tests.support import MIB, PAIR, ROOT, code_blocks, distinct_files, make_library, same, together

pytestmark = pytest.mark.root

FILES = distinct_files(2, 2 * MIB)
UNPRIVILEGED = ["setpriv", "--bounding-set", "-sys_admin", "--inh-caps", "-sys_admin"]
EXAMPLE = code_blocks(ROOT / "docs/reference/testbed.md", "python")[1]


def fetch(network, user, name):
    return urlopen(Request(f"{network.url(user)}/files/{name}", headers=AFRESH)).read()


def test_rate_and_loss_act_on_the_link_and_the_kernel_counts_it(sppda_network, tmp_path):
    network = sppda_network(PAIR, make_library(tmp_path, FILES), "multicast", window=2)

    def deliver():
        """Kernel-counted bytes over the payload, bits a second, and the server's repair bytes."""
        before, repaired = network.sent_bytes(), network.status()["repair_bytes"]
        started = time.monotonic()
        bodies = together(lambda k: fetch(network, k, f"f{k}"), [1, 2])
        seconds, sent = time.monotonic() - started, network.sent_bytes() - before
        assert same(bodies, list(FILES.values()))
        return sent / MIB, 8 * sent / seconds, network.status()["repair_bytes"] - repaired

    ratio, _, repair = deliver()
    assert 1.03 < ratio < 1.06 and repair == 0
    network.shape(loss="10%")
    ratio, _, repair = deliver()
    assert ratio > 1.1 and repair > 0.05 * MIB
    network.shape()
    assert deliver()[2] == 0
    network.shape("8mbit")
    assert deliver()[1] < 8.3e6  # a bound that a slow machine only helps
    network.restart(1)
    network.wait_ready()
    assert same(fetch(network, 1, "f2"), FILES["f2"])


def test_a_delay_is_set_changed_and_lifted_under_running_daemons(sppda_network, tmp_path):
    network = sppda_network(PAIR, make_library(tmp_path, FILES), sealed=True)

    def least_round_trip():
        def once():
            started = time.monotonic()
            urlopen(Request(f"{network.url(1)}/files/f1", method="HEAD"))
            return time.monotonic() - started

        return min(once() for _ in range(3))

    for delay, seconds in (("0.5s", 0.5), (0.25, 0.25), (0, 0)):
        network.shape("100mbit", delay=delay)
        assert seconds <= least_round_trip() < seconds + 0.25  # not twice, nor the one before
        assert same(fetch(network, 2, "f2"), FILES["f2"])


@pytest.mark.parametrize("prefix", [[], ["unshare", "--net"]], ids=["plain", "loopback down"])
def test_the_pages_experiment_runs(prefix):
    printed = subprocess.check_output([*prefix, sys.executable, "-c", EXAMPLE], text=True)
    sent = re.fullmatch(r"(.*) files sent; S/F is 1/4\n", printed)
    assert sent and float(sent[1]) > 1 / 4


def test_without_the_privilege_a_script_is_told_why_and_a_test_is_skipped(tmp_path):
    reason = "network namespaces need root"
    command = [*UNPRIVILEGED, sys.executable]
    done = subprocess.run([*command, "-c", EXAMPLE], capture_output=True, text=True)
    assert f"The link cannot be shaped here: {reason}" in done.stderr.splitlines()[-1]

    (tmp_path / "test_it.py").write_text("def test(sppda_network): sppda_network(sealed=True)")
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command += ["-m", "pytest", "-p", "sppda", "-rs"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
    assert "1 skipped" in printed and reason in printed
