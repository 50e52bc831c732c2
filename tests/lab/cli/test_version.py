"""The command, the library and every daemon tell the same version."""

import re

import sppda
from tests.support import PAIR, run_json, run_sppda


def test_the_command_prints_the_librarys_version():
    done = run_sppda("--version")
    assert (done.returncode, done.stdout) == (0, f"sppda {sppda.__version__}\n")
    assert re.fullmatch(r"\d+\.\d+\.\d+", sppda.__version__)


def test_status_tells_the_version_of_the_server_and_of_each_node_that_is_connected(network):
    net, version = network({}, PAIR), sppda.__version__
    net.kill("user-2")
    status = run_json("status", "--server", net.url("server"))
    told = [[one["version"] for one in status[role]] for role in ("relays", "helpers", "users")]
    assert (status["version"], told) == (version, [[version], [version] * 2, [version, None]])
    shown = run_sppda("status", "--server", net.url("server")).stdout
    assert f"Version: {version}\n" in shown and re.search(rf"user 1 +up +{version} ", shown)
    assert "offline" in shown and "older" not in shown
