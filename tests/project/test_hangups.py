"""SIGHUP ends no daemon at any moment, and still ends other commands."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import PAIR, SPPDA_COMMAND, wait_until

SCRIPT = [str(Path(sys.executable).with_name("sppda"))]
AT_FIRST_SLOW_IMPORT = """
import os, signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in ("sppda", "typer", "numpy"):
            sys.meta_path.remove(self)
            os.kill(os.getpid(), signal.SIGHUP)

sys.meta_path.insert(0, Finder())
"""


@pytest.fixture
def hung_up_early(tmp_path):
    """An environment in which Python sends itself SIGHUP."""
    (tmp_path / "sitecustomize.py").write_text(AT_FIRST_SLOW_IMPORT)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


def test_daemons_outlive_sighup_from_their_start_to_their_end(network):
    net = network({"a": b"a"}, PAIR, start=False)
    net.start()
    pids = list(net.pids.values())

    def hang_up():
        for pid in pids:
            os.kill(pid, signal.SIGHUP)

    wait_until(lambda: hang_up() or all("received SIGHUP" in net.log(one) for one in net.pids))
    wait_until(lambda: "as they were" in net.log("server"))
    net.wait_ready()
    assert net.get(1, "a").body == b"a"
    for pid in pids:  # they stay zombies until they are asked for, so their ids stay theirs
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: hang_up() or all("stopped" in net.log(one) for one in net.pids))
    assert set(net.stop(*net.pids).values()) == {0}


@pytest.mark.parametrize("program", [SCRIPT, SPPDA_COMMAND], ids=["script", "module"])
def test_a_server_reloads_for_a_sighup_during_its_imports(program, hung_up_early, tmp_path):
    (tmp_path / "library").mkdir()
    scheme = ["--profile", "1", "--helper-memory", "0", "--private-memory", "0"]
    folders = ["--library", tmp_path / "library", "--state", tmp_path / "state"]
    command = [*program, "server", *scheme, *folders, "--listen", "0", "--lifeline"]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=hung_up_early, text=True, **pipes) as server:
        assert any("as they were" in line for line in server.stderr)
        server.stdin.close()
        while server.poll() is None:  # all through its stopping and the interpreter's exit
            server.send_signal(signal.SIGHUP)
        assert (server.returncode, "Traceback" in server.stderr.read()) == (0, False)


@pytest.mark.parametrize(
    ("words", "code"),
    [
        pytest.param("relay", 0, marks=pytest.mark.slow),
        pytest.param("helper", 0, marks=pytest.mark.slow),
        pytest.param("client", 0, marks=pytest.mark.slow),
        pytest.param("container user", 0, marks=pytest.mark.slow),
        ("get server", -signal.SIGHUP),
        ("demo", -signal.SIGHUP),
        ("container driver", -signal.SIGHUP),
    ],
)
def test_only_daemons_outlive_a_sighup_during_their_imports(hung_up_early, words, code):
    command = [*SCRIPT, *words.split(), "--help"]
    assert subprocess.run(command, env=hung_up_early, capture_output=True).returncode == code
