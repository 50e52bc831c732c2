"""The public testbed, used only through what docs/testbed.md offers."""

import asyncio
import json
import tempfile
from urllib.error import URLError
from urllib.request import urlopen

import psutil
import pytest

from sppda import InputError, SppdaError, man
from sppda_lab import Network
from tests.support import PAIR, ROOT, TRIO, distinct_files, make_library, same

pytestmark = pytest.mark.xdist_group("testbed")

FILES = distinct_files(3, 300_000)


def fetch(network, user, name):
    with urlopen(f"{network.url(user)}/files/{name}", timeout=60) as reply:
        return reply.read()


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return make_library(tmp_path_factory.mktemp("library"), FILES)


@pytest.fixture(scope="module")
def shared(library):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPPDA_TOKEN", "the caller's own")
        with Network(TRIO, library=library) as network:
            yield network


def test_it_is_ready_on_entry_and_needs_no_token(shared):
    assert shared.nodes == ("server", "relay", "helper-1", "helper-2", "user-1", "user-2", "user-3")
    status = shared.status()
    assert status["ready"] and [user["path"] for user in status["users"]] == ["relay"] * 3
    assert status.keys() == json.load(urlopen(f"{shared.url('server')}/v1/status")).keys()
    assert shared.url(2) == shared.url("user-2") and not shared.url(2).endswith("/")
    decoded = 'sppda_user_stripes_total{how="decoded"}'
    before = shared.metrics(2)[decoded]
    assert same(fetch(shared, 2, "f1"), FILES["f1"])
    assert shared.metrics(2)[decoded] == before + 1


def test_a_killed_node_is_missed_and_a_restarted_one_keeps_its_cache_and_url(shared):
    before, url = shared.status(), shared.url(3)
    shared.kill("helper-1", 3)
    assert [helper["connected"] for helper in shared.status()["helpers"]] == [False, True]
    assert same(fetch(shared, 1, "f2"), FILES["f2"])
    with pytest.raises(URLError):
        fetch(shared, 3, "f2")
    with pytest.raises(SppdaError, match="without helper-1; restart it"):
        shared.wait_ready()

    logged = shared.log(3)
    shared.restart("helper-1", 3, "relay")
    after = shared.wait_ready()
    assert after["placement_bytes"] - before["placement_bytes"] < 1000
    assert after["repair_bytes"] > before["repair_bytes"]
    assert shared.url(3) == url and same(fetch(shared, 3, "f2"), FILES["f2"])
    assert shared.status()["repair_bytes"] == after["repair_bytes"]
    assert shared.log(3).startswith(logged) and shared.log(3) != logged != ""


def test_waiting_covers_a_file_that_was_just_written(shared, library):
    (library / "new").write_bytes(FILES["f1"][::-1])
    with pytest.raises(SppdaError, match="did not get ready"):
        shared.wait_ready(timeout=0)
    repaired = shared.wait_ready()["repair_bytes"]
    assert same(fetch(shared, 1, "new"), FILES["f1"][::-1])
    assert shared.status()["repair_bytes"] == repaired


def test_it_works_inside_a_running_event_loop_as_in_a_notebook(shared):
    async def cell():
        return shared.status()["K"]

    assert asyncio.run(cell()) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda network: network.url(0), "no user-0; the nodes are server, relay, helper-1"),
        (lambda network: network.kill("helper-2", "helper-3"), "no helper-3"),
        (lambda network: network.restart(), "one or more nodes"),
        (lambda network: network.shape("fast"), "fast"),
        (lambda network: network.shape(loss=5), "from 0 to 100%"),
        (lambda network: network.shape(delay=600), "600ms"),
        (lambda network: network.shape("1mbit", queue=0), "200ms"),
        (lambda network: network.shape(queue="50ms"), "give a rate"),
    ],
)
def test_a_wrong_call_is_named_and_changes_nothing(shared, call, message):
    with pytest.raises(InputError, match=message):
        call(shared)
    assert all(helper["connected"] for helper in shared.status()["helpers"])


def test_shaping_on_loopback_says_why_not(shared):
    with pytest.raises(SppdaError, match=r"sealed=True|cannot be shaped here: \w"):
        shared.shape("1mbit")


def test_wrong_arguments_are_refused_before_anything_starts(library):
    for arguments, options, message in [
        ((man(2, 1), library), {}, "SPPDA"),
        ((PAIR, library / "absent"), {}, "absent"),
        ((PAIR, library, "pigeon"), {}, "relay, multicast, direct"),
        ((PAIR, library), {"window": -1}, "window"),
    ]:
        with pytest.raises(InputError, match=message):
            Network(*arguments, **options)
    with pytest.raises(SppdaError, match="`with` block"):
        Network(PAIR, library).status()


def test_a_daemon_that_cannot_start_is_quoted_and_nothing_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "library").mkdir()
    network, children = Network(PAIR, tmp_path / "library"), psutil.Process().children(True)
    (tmp_path / "library").rmdir()
    with pytest.raises(SppdaError, match=r"server process ended with code 2: .*library"), network:
        pass
    assert set(psutil.Process().children(True)) <= set(children)
    assert list(tmp_path.iterdir()) == []


def test_the_page_names_all_that_is_public():
    page = (ROOT / "docs/testbed.md").read_text().replace("`Network.", "`")
    assert [name for name in dir(Network) if name[0] != "_" and f"| `{name}" not in page] == []
