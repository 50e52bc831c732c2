import json
import os
import subprocess
import sys
import sysconfig
import zipfile

from tests.support import ROOT

ROLES = ["server", "relay", "helper", "client"]


def test_a_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    """The wheel comes first on the path, so its packages hide those of the editable install."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = wheel.namelist()
    packages = {name.partition("/")[0] for name in names if "dist-info" not in name}
    assert packages == {"sppda", "sppda_lab", *(f"sppda_{r}" for r in ROLES)}
    assert "sppda/py.typed" in names

    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    scheme = ["--profile", "1", "--helper-memory", "1/2", "--private-memory", "0"]
    demo = [
        sys.executable,
        "-S",
        "-m",
        "sppda_lab",
        "demo",
        *scheme,
        "--file-size",
        "1000",
        "--json",
    ]
    output = subprocess.check_output(demo, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path})
    assert json.loads(output)["ok"]
