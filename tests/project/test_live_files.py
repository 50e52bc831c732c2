"""Libraries that change under running daemons, and a server whose clock is wrong."""

import subprocess
import sys
import time
from email.utils import formatdate

import pytest

from sppda_client.driver.runner import _RepairLog
from tests.network import KEPT
from tests.server.library.test_versions import again_and_again, replace
from tests.support import MIB, random_bytes, same, together, wait_until

A_DAY_BEHIND = (
    "import runpy, time; now = time.time; time.time = lambda: now() - 86400;"
    "runpy.run_module('sppda_lab', run_name='__main__')"
)


@pytest.mark.slow
def test_files_that_are_replaced_often_are_read_whole_and_recent_and_leave_the_log_quiet(network):
    def content(number, size):
        return b"%07d\n" % number * (size // 8)

    def publish(number):
        for name, size in sizes.items():
            replace(net.library / name, content(number, size))

    def watch(user):
        name = "live.ts" if user == 3 else "live.m3u8"
        for _ in range(12):
            least, (status, _, body) = written[-1], net.get(user, name, KEPT)
            assert status == 200, body
            assert int(body[:8]) >= least and same(body, content(int(body[:8]), sizes[name]))

    net, sizes = network({"still": b"1"}), {"live.m3u8": 800, "live.ts": 5 * MIB}
    with again_and_again(publish, 0.1) as written:
        wait_until(lambda: written)
        together(watch, [1, 2, 3])
    log = net.log("server")
    assert log.count("the library has") <= 2 and "not serving" not in log
    assert all(net.log(user).count("repair") <= 1 for user in net.users)


def test_a_backup_and_a_chmod_in_mid_download_break_nothing(network, tmp_path):
    net = network(files := {"film": random_bytes(24 * MIB)})
    with net.counting() as counts, net.open("user-1", "/files/film") as response:
        body = response.read(1000)
        for command in (["cp", "-al", "library", "backup"], ["chmod", "-R", "o-r", "library"]):
            subprocess.run(command, cwd=tmp_path, check=True)
            body += response.read(10 * MIB)
        assert same(body + response.read(), files["film"])
        net.wait_ready()
    assert counts["repair"] == counts["placement"] == 0


@pytest.mark.slow
def test_a_304_by_date_does_not_rest_on_the_servers_clock(network):
    def status_since(seconds):
        return net.get(1, "page", {"If-Modified-Since": formatdate(seconds, usegmt=True)}).status

    net = network({"page": b"old"}, start=False)
    net.programs["server"] = [sys.executable, "-c", A_DAY_BEHIND]
    net.start()
    net.wait_ready()
    first, fetched_at = net.get(1, "page"), time.time()
    replace(net.library / "page", b"new")
    assert status_since(fetched_at) == 200
    assert net.get(1, "page", {"If-Modified-Since": first.headers["Last-Modified"]}).body == b"new"
    wait_until(lambda: status_since(time.time()) == 304)
    assert status_since(fetched_at) == 200


def test_the_log_names_the_file_of_a_repair_and_does_not_repeat_itself(caplog):
    caplog.set_level("INFO", "sppda")
    repairs = _RepairLog()
    for reason in ["it took too long", "it was damaged"] * 50:
        repairs.note(b"a\nfilm", reason)
    assert caplog.messages == [
        f"repaired a stripe of a\\nfilm from the server: it {one}"
        for one in ("took too long", "was damaged")
    ]
