import json
import os
import platform
import subprocess
import sys
import sysconfig
import zipfile
from importlib import metadata

import pytest

import sppda
from tests.support import ROOT, code_blocks

pytestmark = pytest.mark.xdist_group("wheel")

ROLES = ["server", "relay", "helper", "client"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def run_from_wheel(site, folder, *arguments):
    """The wheel comes first on the path, so its packages hide those of the editable install."""
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    env = os.environ | {"PYTHONPATH": path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-S", "-m", *arguments]
    return subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True)


def test_a_wheel_runs_the_demo_outside_the_checkout(site, tmp_path):
    packages = {path.name for path in site.iterdir() if "dist-info" not in path.name}
    assert packages == {"sppda", "sppda_lab", *(f"sppda_{r}" for r in ROLES)}
    assert (site / "sppda/py.typed").exists() and (site / "sppda_lab/py.typed").exists()
    scheme = ["--profile", "1", "--helper-memory", "1/2", "--private-memory", "0"]
    demo = ["sppda_lab", "demo", *scheme, "--file-size", "1000", "--json"]
    done = run_from_wheel(site, tmp_path, *demo)
    assert done.returncode == 0 and json.loads(done.stdout)["ok"]


def test_a_wheel_has_every_module_and_the_librarys_version(site):
    """Tools leave out folders by name, such as `build`, unless they are told otherwise."""
    for package in (path for path in site.iterdir() if "dist-info" not in path.name):
        (source,) = ROOT.glob(f"*/{package.name}")
        packed, written = (
            {path.relative_to(one) for path in one.rglob("*.py")} for one in (package, source)
        )
        assert packed == written
    (found,) = metadata.distributions(path=[str(site)])
    assert found.version == sppda.__version__


def test_the_testbed_pages_ten_line_test_passes_with_the_wheels_fixture(site, tmp_path):
    example = code_blocks(ROOT / "docs/reference/testbed.md", "python")[0]
    assert example.count("\n") <= 10
    (tmp_path / "test_it.py").write_text(example)
    done = run_from_wheel(site, tmp_path, "pytest", "-p", "sppda", "-rP", "--assert=plain")
    assert done.returncode == 0 and "1 passed" in done.stdout
    assert "server INFO" in done.stdout.partition("Captured stdout teardown")[2]


def test_a_wheel_that_is_built_without_glibc_does_not_ask_for_raptorq(site, tmp_path):
    """A module `_manylinux` is how a system says that it takes no wheels made for glibc."""
    (tmp_path / "_manylinux.py").write_text("def manylinux_compatible(*version): return False")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, env=os.environ | {"PYTHONPATH": str(tmp_path)})

    def asks(folder):
        (found,) = metadata.distributions(path=[str(folder)])
        return any(one.startswith("raptorq") and "extra" not in one for one in found.requires)

    on_x86 = sysconfig.get_platform() == "linux-x86_64"
    assert asks(next(tmp_path.glob("*.whl"))) != on_x86
    assert asks(site) == (platform.libc_ver()[0] == "glibc" or not on_x86)
