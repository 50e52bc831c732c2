"""The committed file as a newcomer runs it, under the newest Compose here."""

import pytest

from sppda_lab.testbed.samples import make_library
from tests.lab.compose.stack import DAEMONS, USERS, Stack, composes, docker, rates
from tests.support import MIB, same, together, wait_until

pytestmark = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(600)]

SIZE = 16 * MIB
THEORY = 3 * -(-SIZE // 6)


@pytest.fixture(scope="module")
def stack(image):
    with Stack(composes()[0], SPPDA_IMAGE=image) as stack:
        stack.first_report = stack.up()
        yield stack


def test_up_delivers_five_files_at_the_papers_rate(stack):
    assert rates(stack.first_report) == {"theory": THEORY, "coded": THEORY, "repair": 0}
    assert stack.first_report.count("verified") == 5


def test_every_users_gateway_serves_the_librarys_bytes(stack, tmp_path):
    """They ask together. After lone requests the server would not gather the next test's users."""
    names = dict(zip(USERS, reversed(make_library(tmp_path, 5, SIZE)), strict=True))

    def read(user):
        with stack.open(user, f"/files/{names[user]}") as reply:
            return same(reply.read(), (tmp_path / names[user]).read_bytes())

    for user in USERS:
        address = stack.compose("port", user, "8700").stdout.strip()
        assert address == f"127.0.0.1:{stack.port(user)}"
    assert together(read, USERS) == [True] * 5


def test_the_kernel_counts_one_copy_on_the_link(stack):
    _, sent = stack.measured_drive(["server", "relay", "helper-1", "user-1"])
    print(sent)
    assert THEORY < sent["server"]["link-relay"] <= sum(sent["server"].values()) < 1.03 * THEORY
    for node in ("relay", "helper-1", "user-1"):
        assert sent[node]["link-relay"] < 0.03 * THEORY < THEORY < sent[node]["local-1"]


def test_containers_are_healthy_unprivileged_and_closed(stack):
    found = {}
    for name in DAEMONS:
        wait_until(lambda name=name: stack.inspect(name)["State"]["Health"]["Status"] == "healthy")
        found[name] = stack.inspect(name)
    found["driver"] = stack.inspect("driver")
    assert docker("exec", found["server"]["Id"], "id", "-u") == "10001"
    assert {one["Config"]["User"] for one in found.values()} == {"10001:10001"}
    published = {
        (name, binding["HostIp"])
        for name, one in found.items()
        for bindings in one["NetworkSettings"]["Ports"].values()
        for binding in bindings or []
    }
    assert published == {(name, "127.0.0.1") for name in ("server", *USERS)}
    for name, one in found.items():
        folders = {mount["Destination"] for mount in one["Mounts"]} - {"/state"}
        assert folders == ({"/library", "/samples"} if name == "server" else set())


def test_the_dashboard_opens_and_its_button_delivers(stack):
    with stack.open("server", "/") as page:
        assert page.headers.get_content_type() == "text/html"
    stack.open("server", "/dashboard/deliver", "POST").close()

    def states():
        return [one["state"] for one in stack.status("/dashboard/state")["fetches"].values()]

    wait_until(lambda: "running" not in states())
    assert states() == ["verified"] * 5


def test_new_containers_on_the_same_volumes_are_not_placed_again(stack):
    assert 5 * SIZE < stack.status()["placement_bytes"] < 1.15 * 5 * SIZE
    stack.down()
    assert rates(stack.up()) == {"theory": THEORY, "coded": THEORY, "repair": 0}
    print(stack.status()["placement_bytes"])
    assert stack.status()["placement_bytes"] < 10_000
