"""The units in examples/systemd."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.forked import run_forked
from tests.support import EXAMPLES, need

ROLES = ["server", "relay", "helper", "client"]
UNTIL_IT_WOULD_RUN = """
import sys
from sppda.daemon import process
from sppda_lab.cli import main

def run_daemon(name, daemon, *_):
    daemon.close()
    print(name)

process.run_daemon, sys.argv = run_daemon, {}
main()
"""


def installed(name, root):
    """The text of a file, for a machine whose folders are below `root`."""
    text = (EXAMPLES / "systemd" / name).read_text()
    text = text.replace("/opt/sppda/bin", str(Path(sys.executable).parent))
    for folder in ("/etc/sppda", "/var/lib/sppda", "/srv/files"):
        text = text.replace(folder, f"{root}{folder}")
    return text


def settings(text):
    found = {}
    for key, is_set, value in (line.partition("=") for line in text.splitlines()):
        if is_set and not key.startswith("#"):
            found[key] = f"{found.get(key, '')} {value}".strip()
    return found


def test_systemd_accepts_the_units_without_a_remark(tmp_path):
    need("systemd-analyze")
    units = [tmp_path / f"sppda-{role}.service" for role in ROLES]
    for unit in units:
        unit.write_text(installed(unit.name, ""))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (done.returncode, "sppda" in done.stdout + done.stderr) == (0, False), done.stderr


@pytest.mark.parametrize("role", ROLES)
def test_a_unit_waits_for_what_is_late_and_its_settings_make_a_daemon(role, tmp_path):
    unit = settings(installed(f"sppda-{role}.service", tmp_path))
    assert unit["Wants"] == unit["After"] == "network-online.target"
    assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("always", "0")
    assert unit.get("AmbientCapabilities") == ("CAP_LEASE" if role == "server" else None)
    variables = {}
    for file in unit["EnvironmentFile"].split():
        variables |= settings(installed(Path(file).name, tmp_path))
    command, mounts = unit["ExecStart"].split(), unit["RequiresMountsFor"].split()
    if role != "relay":
        assert command[-1] == f"{tmp_path}/var/lib/{unit['StateDirectory']}"
        assert command[-1] in mounts
    if role == "server":
        assert variables["SPPDA_LIBRARY"] in mounts
        os.makedirs(variables["SPPDA_LIBRARY"])
        shutil.copytree(EXAMPLES, tmp_path / "etc/sppda")

    script = UNTIL_IT_WOULD_RUN.format(command)
    done = run_forked([], os.environ | variables | {"SPPDA_TOKEN": "x"}, tmp_path, 30, script)
    name = {"helper": "helper-north", "client": "user-lab-1"}.get(role, role)
    assert (done.returncode, done.stdout.strip()) == (0, name), done.stderr


def test_every_setting_is_one_that_its_daemon_reads():
    from sppda_lab.cli.app import command

    for role in ROLES:
        known = {parameter.envvar for parameter in command.commands[role].params}
        assert settings(installed(f"{role}.env", "")).keys() <= known
