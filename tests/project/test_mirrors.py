"""The how-to's commands, with the real apt and pip. They see no source but the user daemon."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from sppda.wire.auth import Access
from tests.support import PAIR, ROOT, code_blocks, make_library, need, random_bytes

PUBLISH, *INSTALL = code_blocks(ROOT / "docs/how-to/mirrors.md", "sh")
APT_FOLDERS = ["sources.list.d", "auth.conf.d", "apt.conf.d", "preferences.d"]


def build_packages(folder, version):
    data, about = random_bytes(100_000, version), f"field_notes-{version}.dist-info"
    control = f"Package: field-notes\nVersion: {version}\nArchitecture: all\n"
    control += "Maintainer: sppda\nDescription: a sample\n"
    tree = make_library(folder / "deb", {"DEBIAN/control": control.encode(), "opt/notes": data})
    (tree / "DEBIAN").chmod(0o755)
    subprocess.run(["dpkg-deb", "--build", tree, folder], check=True)
    with zipfile.ZipFile(folder / f"field_notes-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr("notes", data)
        metadata = f"Metadata-Version: 2.1\nName: field-notes\nVersion: {version}\n"
        wheel.writestr(f"{about}/METADATA", metadata)
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{about}/RECORD", "")
    return data


def sealed_environment(root):
    """apt only downloads, and pip installs into `root`."""
    for folder in [*(f"etc/apt/{one}" for one in APT_FOLDERS), "var/lib/apt", "var/cache/apt"]:
        (root / folder).mkdir(parents=True)
    (root / "status").touch()
    (root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "{root}/status"; APT::Get::Download-Only "true";\n'
        'APT::Sandbox::User "root"; APT::Update::Error-Mode "any"; Debug::NoLocking "true";\n'
    )
    return {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "HOME": str(root),
        "APT_CONFIG": str(root / "apt.conf"),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_TARGET": str(root / "site"),
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "SPPDA_TOKEN": "sesame",
    }


@pytest.mark.slow
def test_apt_pip_and_get_follow_two_releases(network, tmp_path):
    need("apt-get", "apt-ftparchive", "dpkg-deb")
    net, env = network({}, PAIR, start=False, access=Access("sesame")), sealed_environment(tmp_path)
    net.flags["server"] += ["--library", f"{tmp_path}/srv/mirror/current"]
    net.flags["user-1"] += ["--index-pages"]

    def run(script, folder):
        script = script.replace("127.0.0.1:8702", str(net.site.addresses["user-1"]))
        script = script.replace("/srv/", f"{tmp_path}/srv/").replace("/etc/", f"{tmp_path}/etc/")
        subprocess.run(["sh", "-ec", script], cwd=folder, env=env, check=True)

    (home := tmp_path / "home").mkdir()
    for version in ("1.0", "2.0+local"):
        data = build_packages(built := tmp_path / version, version)
        run(PUBLISH, built)
        if not net.pids:
            net.start()
        net.wait_ready()
        run("".join(INSTALL), home)
        (deb,), (wheel,) = built.glob("*.deb"), built.glob("*.whl")
        assert (tmp_path / "site/notes").read_bytes() == data
        for copy, original in [
            (tmp_path / "var/cache/apt/archives", deb),
            (home / "mirror/apt", deb),
            (home / "mirror/wheels", wheel),
            (home, wheel),
        ]:
            assert (copy / original.name).read_bytes() == original.read_bytes()
