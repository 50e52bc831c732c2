"""The public testbed, as docs/reference/testbed.md describes it."""

import asyncio
import json
import signal
import tempfile
import threading
from pathlib import Path
from urllib.error import URLError
from urllib.request import urlopen

import numpy as np
import psutil
import pytest

from sppda import InputError, SppdaError, man
from sppda_lab import Network
from tests.support import PAIR, ROOT, TRIO, distinct_files, make_library, same

pytestmark = pytest.mark.xdist_group("testbed")

FILES = distinct_files(3, 300_000)
DEMANDS = {1: "f1", 2: "f2", 3: "f3"}
PACKET = 50_000


def fetch(network, user, name):
    with urlopen(f"{network.url(user)}/files/{name}", timeout=60) as reply:
        return reply.read()


def payload(rounds, purpose="delivery"):
    return sum(one["payload_bytes"] for one in rounds if one["purpose"] == purpose)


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


def test_a_delivery_has_its_own_counts_and_rounds_across_restarts_and_failures(library):
    with Network(TRIO, library, window=np.float32(2)) as network:
        placement = network.rounds()
        assert {(one["kind"], one["purpose"]) for one in placement} == {("plain", "placement")}
        assert {n for one in placement for n in one["helpers"]} == {1, 2}
        for demands in (DEMANDS, {np.int64(1): Path("f3"), "user-2": "./f1", "3": b"f2"}):
            result = network.deliver(demands, {3: np.float32(0.25)})
            assert result["ok"] and (result["kernel_bytes"], result["repair_bytes"]) == (None, 0)
            assert 2 * PACKET == result["payload_bytes"] < result["link_bytes"] < 2.2 * PACKET
            assert result["seconds"] > 0.25 and json.loads(json.dumps(result)) == result
            rounds = network.rounds()
            assert {(one["kind"], *one["users"]) for one in rounds} == {("coded", 1, 2, 3)}
            assert payload(rounds) == 2 * PACKET and rounds[0]["time"] > result["time"] + 0.24
            assert sum(one["uncoded_bytes"] for one in rounds) == result["uncoded_bytes"] == 300_000
        assert [(one["user"], one["name"], one["start"]) for one in result["files"]] == [
            (1, "f3", 0),
            (2, "f1", 0),
            (3, "f2", 0.25),
        ]

        network.kill("server")
        assert network.rounds() == rounds
        network.restart("server")
        network.wait_ready()
        network.kill("helper-1", 3)
        result = network.deliver(DEMANDS)
        assert not result["ok"]
        assert [bool(one["problem"]) for one in result["files"]] == [False, False, True]
        assert payload(network.rounds(), "repair") == result["repair_bytes"] > 0
        everything = network.rounds(since_start=True)
        assert everything[: len(placement)] == placement and payload(everything) == 4 * PACKET


@pytest.mark.slow
def test_a_restart_in_mid_delivery_is_an_error_and_no_wrong_count(shared, monkeypatch):
    def sent_bytes():
        """A delivery calls this just after it has noted the server's counts."""
        monkeypatch.undo()
        shared.restart("server")
        shared.wait_ready()

    monkeypatch.setattr(shared._site.hosts, "sent_bytes", sent_bytes)
    with pytest.raises(SppdaError, match="restarted in mid-delivery"):
        shared.deliver({1: "f1"})


def test_a_delivery_compares_with_the_library_and_not_only_with_the_server(shared, monkeypatch):
    """Only this process finds another file there."""
    other = Path.open
    monkeypatch.setattr(Path, "open", lambda path, *mode: other(path.with_name("f2"), *mode))
    result = shared.deliver({1: "f1", 2: "f2"})
    monkeypatch.undo()
    assert not result["ok"] and result["files"][1]["problem"] == ""
    assert "differ from the library" in result["files"][0]["problem"]


async def test_it_works_inside_a_running_event_loop_as_in_a_notebook(library):
    with Network(PAIR, library) as network:
        network.restart(2)
        assert network.wait_ready(np.int64(60))["K"] == 2 and network.metrics(2)
        result = network.deliver({2: "f1"})
        assert result["ok"] and payload(network.rounds()) == result["payload_bytes"] == 150_000


async def test_async_with_lets_the_loop_run_and_a_cancelled_entry_leaves_nothing(library):
    async def use():
        async with Network(PAIR, library) as network:
            return await asyncio.to_thread(network.deliver, {1: "f1"})

    children = set(psutil.Process().children(True))
    cancelled = asyncio.create_task(use())
    await asyncio.sleep(0)
    assert cancelled.cancel()
    assert (await use())["ok"]
    with pytest.raises(asyncio.CancelledError):
        await cancelled
    assert set(psutil.Process().children(True)) <= children


def test_an_interrupt_in_a_notebook_ends_a_delivery(shared):
    async def cell():
        signal.signal(signal.SIGINT, signal.default_int_handler)  # as a notebook's kernel does
        threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            shared.deliver({1: "f1"}, {1: "1h"})

    asyncio.run(cell())
    assert shared.deliver({1: "f1"})["ok"]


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
        (lambda network: network.shape(rate={"user-1": "1mbit"}), "not a bit rate"),
        (lambda network: network.shape(10**400), "not a bit rate"),
        (lambda network: network.shape(loss=np.array([0.1, 0.2])), "from 0 to 100%"),
        (lambda network: network.shape(delay=None), "600ms"),
        (lambda network: network.shape("1mbit", queue=[1]), "200ms"),
        (lambda network: network.shape(node="user-4"), "no user-4"),
        (lambda network: network.shape(node="server"), "shared one"),
        (lambda network: network.shape(seed=1.5), "whole number"),
        (lambda network: network.shape(seed=-1), "whole number"),
        (lambda network: network.wait_ready("soon"), "give seconds"),
        (lambda network: network.deliver(["f1"]), "dictionary by user"),
        (lambda network: network.deliver({}), "dictionary by user"),
        (lambda network: network.deliver({"relay": "f1"}), "Only users"),
        (lambda network: network.deliver({1: "f1", "user-1": "f2"}), "more than one demand"),
        (lambda network: network.deliver({1: 1}), "as a path"),
        (lambda network: network.deliver({1: "../f1"}), "not in the library; try 'f1'"),
        (lambda network: network.deliver({1: "f1"}, [0]), "dictionary by user"),
        (lambda network: network.deliver({1: "f1"}, {2: 0}), "no demand"),
        (lambda network: network.deliver({1: "f1"}, {1: -1}), "500ms"),
        (lambda network: network.deliver({1: "f1"}, {1: np.nan}), "500ms"),
        (lambda network: network.rounds(since_start="no"), "True or False"),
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
        ((PAIR, library), {"window": "long"}, "window"),
        ((PAIR, library), {"sealed": "no"}, "True, False or None"),
        ((PAIR, None), {}, "as a path"),
        ((PAIR, "a\0b"), {}, "as a path"),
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
    page = (ROOT / "docs/reference/testbed.md").read_text().replace("`Network.", "`")
    assert [name for name in dir(Network) if name[0] != "_" and f"| `{name}" not in page] == []
