"""The committed file with every setting changed, and with faults, under the oldest Compose here."""

import secrets
import urllib.error

import pytest

from sppda.wire.udp import interfaces
from tests.lab.compose.stack import Stack, composes, docker, http_open, rates
from tests.support import MIB, distinct_files, random_bytes, same

pytestmark = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(600)]

SIZE = 6 * MIB
THEORY = SIZE // 2
LONG = "the $long one's.bin"
"""It sorts last, so the driver leaves it alone, and it outlasts every buffer on its way."""


@pytest.fixture(scope="module")
def files():
    return distinct_files(5, SIZE) | {LONG: random_bytes(64 * MIB, 99)}


@pytest.fixture(scope="module")
def stack(image, files, tmp_path_factory):
    library = tmp_path_factory.mktemp("my library")
    library.chmod(0o755)
    for name, data in files.items():
        (library / name).write_bytes(data)
        (library / name).chmod(0o644)
    settings = {"SPPDA_LIBRARY": str(library), "SPPDA_TOKEN": secrets.token_hex()}
    settings["SPPDA_TRANSPORT"] = "multicast"
    with Stack(composes()[-1], SPPDA_IMAGE=image, **settings) as stack:
        stack.first_report = stack.up()
        yield stack
    assert sorted(path.name for path in library.iterdir()) == sorted(files)
    (library / LONG).unlink()


def assert_codes_again(stack):
    stack.wait_for(lambda status: all(user["path"] == "multicast" for user in status["users"]))
    assert rates(stack.drive())["coded"] == THEORY


def test_the_users_own_folder_is_delivered(stack, files):
    assert rates(stack.first_report)["coded"] == THEORY
    with stack.download("f2") as reply:
        assert same(reply.read(), files["f2"])


def test_multicast_puts_one_copy_on_a_closed_link(stack):
    assert [user["path"] for user in stack.status()["users"]] == ["multicast"] * 5
    report, sent = stack.measured_drive(["server", "helper-1"])
    print(report, sent)
    assert rates(report)["coded"] == THEORY
    assert THEORY < sent["server"]["link-multicast"] < 1.25 * THEORY
    assert sent["server"]["dashboard"] + sent["helper-1"]["link-multicast"] < 0.03 * THEORY
    link = f"{stack.name}_link-multicast"
    assert docker("network", "inspect", "-f", "{{.Internal}}", link) == "true"
    assert "240.0.0.1" not in {one.address for one in interfaces()}


def test_a_driver_that_gets_no_file_exits_with_1(stack):
    arguments = ["run", "--rm", "--no-deps", "-T", "-e", "SPPDA_TOKEN=another", "driver"]
    done = stack.compose(*arguments, check=False)
    assert done.returncode == 1 and "the token is missing or wrong" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("service", "path"),
    [("server", "/v1/status"), ("user-1", "/files/f1"), ("user-5", "/files/f1")],
)
def test_a_token_closes_the_published_ports(stack, service, path):
    with pytest.raises(urllib.error.HTTPError, match="401"):
        http_open(stack.port(service), path)


def test_a_download_survives_its_helper_being_killed(stack, files):
    before = stack.status()
    with stack.download(LONG) as reply:
        start = reply.read(MIB)
        docker("kill", stack.container("helper-1"))
        assert same(start + reply.read(), files[LONG])
    after = stack.status()
    assert after["payload_bytes"] > before["payload_bytes"]
    assert 0 < after["repair_bytes"] - before["repair_bytes"] < len(files[LONG])
    docker("start", stack.container("helper-1"))
    assert_codes_again(stack)


def test_a_user_cut_off_in_mid_download_finishes_once_reconnected(stack, files):
    link, user = f"{stack.name}_link-multicast", stack.container("user-1")
    with stack.download(LONG) as reply:
        start = reply.read(MIB)
        docker("network", "disconnect", link, user)
        stack.wait_for(lambda status: not status["users"][0]["connected"])
        cut = stack.status()["link_bytes"]
        docker("network", "connect", link, user)
        assert same(start + reply.read(), files[LONG])
    assert stack.status()["link_bytes"] > cut + MIB
    assert_codes_again(stack)
