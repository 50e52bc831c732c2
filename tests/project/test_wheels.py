"""Every platform that the README claims installs without a compiler, pinned or not.

pip judges markers by the machine that it runs on, so they are applied here first.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.tags import cpython_tags
from packaging.utils import canonicalize_name, parse_wheel_filename

from hatch_build import added_dependencies
from tests.support import ROOT

PYTHONS = ["3.11", "3.12", "3.13", "3.14", "3.15"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PINS = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#"]


def glibc(machine):
    return [*(f"manylinux_2_{n}_{machine}" for n in (28, 27, 26, 17)), f"manylinux2014_{machine}"]


PLATFORMS = {
    "Linux x86-64": ("linux", "x86_64", glibc("x86_64")),
    "Linux ARM64": ("linux", "aarch64", glibc("aarch64")),
    "Alpine x86-64": ("linux", "x86_64", ["musllinux_1_2_x86_64", "musllinux_1_1_x86_64"]),
    "macOS ARM64": ("darwin", "arm64", ["macosx_13_0_arm64"]),
    "macOS x86-64": ("darwin", "x86_64", ["macosx_13_0_x86_64"]),
}


def name_of(line):
    return canonicalize_name(Requirement(line).name)


def applying(lines, python, platform):
    system, machine, _ = PLATFORMS[platform]
    facts = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    found = [one for one in map(Requirement, lines) if not one.marker or one.marker.evaluate(facts)]
    return [f"{one.name}{one.specifier}" for one in found]


def requirements(python, platform, pinned=False):
    """Those of `pip install '.[plot]'`, and of building it."""
    tags = cpython_tags(tuple(map(int, python.split("."))), None, PLATFORMS[platform][2])
    lines = [*PROJECT["project"]["dependencies"], *added_dependencies(tags)]
    lines += PROJECT["project"]["optional-dependencies"]["plot"]
    lines = applying(lines + PROJECT["build-system"]["requires"], python, platform)
    pins = applying(PINS, python, platform) if pinned else []
    return lines + [pin for pin in pins if name_of(pin) in map(name_of, lines)]


def wheels(python, platform, wanted):
    """The versions that pip finds, by name."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "-d", folder]
        command += ["--python-version", python]
        command += [f"--platform={one}" for one in PLATFORMS[platform][2]]
        done = subprocess.run([*command, *wanted], capture_output=True, text=True)
        assert done.returncode == 0, f"{platform}: {done.stderr}"
        return dict(parse_wheel_filename(path.name)[:2] for path in Path(folder).iterdir())


def outdated(python, wanted):
    """Where pip had to go back for a wheel. Left to itself, it would compile a newer version."""
    found = {platform: wheels(python, platform, lines) for platform, lines in wanted.items()}

    def allows(platform, name, version):
        limits = [Requirement(one).specifier for one in wanted[platform] if name_of(one) == name]
        return all(version in limit for limit in limits)

    return {
        (platform, name)
        for platform in wanted
        for name, version in found[platform].items()
        for other in (versions.get(name, version) for versions in found.values())
        if other > version and allows(platform, name, other)
    }


@pytest.mark.wheels
@pytest.mark.timeout(900)
@pytest.mark.parametrize("pinned", [True, False], ids=["pinned", "plain"])
@pytest.mark.parametrize("python", PYTHONS)
def test_pip_finds_wheels(python, pinned):
    assert outdated(python, {one: requirements(python, one, pinned) for one in PLATFORMS}) == set()


@pytest.mark.wheels
def test_a_dependency_whose_newest_version_has_no_wheel_is_noticed():
    wanted = {platform: ["cryptography"] for platform in ("macOS ARM64", "macOS x86-64")}
    assert outdated("3.13", wanted) == {("macOS x86-64", "cryptography")}


def test_the_readme_claims_these_platforms_and_only_glibc_on_x86_gets_raptorq():
    readme = " ".join((ROOT / "README.md").read_text().split())
    assert f"Python {PYTHONS[0]} to {PYTHONS[-1]}" in readme
    assert all(word in readme for platform in PLATFORMS for word in platform.split())
    with_parity = [one for one in PLATFORMS if "raptorq" in str(requirements("3.13", one))]
    assert with_parity == ["Linux x86-64"]
