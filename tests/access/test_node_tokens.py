"""`sppda token`, and networks whose nodes each have a token of their own."""

import json
import re
import socket
import stat
from functools import partial

import pytest

from sppda.wire import messages as wire
from sppda.wire.auth import bearer
from sppda.wire.packing import pack_envelope, unpack_envelope
from sppda_lab.testbed.port_forwarder import PortForwarder
from sppda_lab.testbed.probe import run_to_end
from sppda_server.caching.sizing import Sizing, bare_array
from tests.server.caching.named import Named
from tests.support import (
    MIB,
    assert_one_sentence,
    distinct_files,
    run_sppda,
    same,
    together,
    wait_until,
)
from tests.tokens import (
    GUARDED,
    NO_TOKEN,
    READER_TOKEN,
    SERVER_TOKEN,
    create,
    hand_out,
    start_nodes,
    status_with,
    stored_grants,
    token_command,
)

FILES = distinct_files(3, 600_000)
LISTING = "/v1/listing"


def assert_codes(net):
    counts = net.assert_delivers(FILES)
    assert (counts["payload"], counts["repair"]) == (200_000, 0)


def listed(net):
    found = json.loads(token_command(net, "list", "--json").stdout)["tokens"]
    return [(one["node"], one["connected"]) for one in found]


def test_own_tokens_code_outlast_a_restart_and_end_when_revoked(network):
    net = network(FILES, window=2, access=GUARDED, start=False)
    tokens = hand_out(net, ["relay", "helper-1", "helper-2", "user-1", "user-3"])
    made = token_command(net, "create", "user-2")
    assert re.fullmatch(r"\S{40,}\n", made.stdout) and not made.stderr
    tokens["user-2"] = net.settings["user-2"]["SPPDA_TOKEN"] = made.stdout.strip()
    start_nodes(net)
    assert_codes(net)
    assert listed(net) == [(node, True) for node in tokens]

    ticket = stored_grants(net, "user-2").to_helper
    assert status_with(net, "helper-1", "/v1/hot", ticket) == 403  # known, but it is no GET route
    done = token_command(net, "revoke", "user-2")
    assert done.returncode == 0 and "disk still has its cache" in done.stdout
    assert [user["connected"] for user in net.status()["users"]] == [True, False, True]
    assert status_with(net, "server", LISTING, tokens["user-2"]) == 401
    wait_until(lambda: status_with(net, "helper-1", "/v1/hot", ticket) == 401)
    wait_until(lambda: net.metrics("relay")["sppda_relay_users"] == 2)
    assert net.metrics("user-1")["sppda_connections_total"] == 1
    wait_until(lambda: "the revoked token of user-2" in net.log("server"))

    net.stop("user-2")
    net.restart("server")
    assert status_with(net, "server", LISTING, tokens["user-1"]) == 200
    assert status_with(net, "server", LISTING, tokens["user-2"]) == 401
    tokens |= {"new": hand_out(net, ["user-2"])["user-2"]}
    start_nodes(net)
    net.wait_for_paths("relay")
    assert_codes(net)
    assert stored_grants(net, "user-2").to_helper != ticket

    kept = b"".join(one.read_bytes() for one in net.state("server").iterdir() if one.is_file())
    assert [one for one in (*tokens.values(), ticket, SERVER_TOKEN) if one.encode() in kept] == []
    for path in (net.state("server") / "tokens", net.state("user-1") / "grants"):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


class Tap(PortForwarder):
    """Notes the secrets that a daemon is shown."""

    def __init__(self, address):
        self.shown = set()
        super().__init__(lambda: _Tapped(address, self.shown))
        self.url = f"http://{self.address}"


class _Tapped(socket.socket):
    def __init__(self, address, shown):
        super().__init__()
        self._shown = shown
        self.connect(address)

    def sendall(self, data):
        self._shown.update(one.decode() for one in re.findall(rb"Bearer (\S+)", data))
        super().sendall(data)


@pytest.mark.slow
@pytest.mark.parametrize("own", [None, ["relay", "helper-1"], ["user-1", "user-2", "helper-2"]])
def test_a_neighbour_is_shown_nothing_that_works_elsewhere(network, request, own):
    """All nodes have their own tokens, or some do and the others still have the server's."""
    net = network(FILES, window=2, access=GUARDED, start=False)
    taps = {node: Tap(net.site.addresses[node]) for node in ("helper-1", "relay")}
    for tap in taps.values():
        request.addfinalizer(tap.close)
    net.flags["helper-1"] += ["--advertise", taps["helper-1"].url]
    for node in (*net.users, *net.helpers):
        net.flags[node] += ["--relay", taps["relay"].url]
    tokens = hand_out(net, own)
    start_nodes(net)
    assert_codes(net)
    assert len(taps["helper-1"].shown) == 2 and len(taps["relay"].shown) >= 4
    for node, tap in taps.items():
        secrets = tap.shown if node in tokens else tap.shown - {SERVER_TOKEN}
        others = {"server", "relay", "helper-1", "helper-2", "user-1"} - {node}
        tries = [(other, "/metrics", secret) for other in others for secret in secrets]
        assert set(together(lambda one: status_with(net, *one), tries)) == {401}


@pytest.mark.slow
def test_a_revoked_helper_is_not_shown_the_token_that_its_users_share(network, request):
    net = network(FILES, access=GUARDED, start=False)
    request.addfinalizer((tap := Tap(net.site.addresses["helper-1"])).close)
    net.flags["helper-1"] += ["--advertise", tap.url]
    hand_out(net, ["helper-1"])
    start_nodes(net)
    token_command(net, "revoke", "helper-1")
    net.assert_delivers(FILES)
    wait_until(lambda: len(tap.shown) == 4)
    assert SERVER_TOKEN not in tap.shown


@pytest.mark.slow
def test_a_site_restarts_and_serves_its_readers_while_the_server_is_away(network):
    sizing = Sizing((3 * MIB, 0), 0, pins=((b"**",), ()))
    net = network(FILES, bare_array((2, 1)), sizing=sizing, access=GUARDED, start=False)
    net.flags["user-1"] += ["--stale-if-error", "1h"]
    net.flags["user-2"] += ["--stale-if-error", "1h", "--public"]
    net.settings["user-1"]["SPPDA_READER_TOKEN"] = READER_TOKEN
    hand_out(net)
    start_nodes(net)
    site = ["helper-1", "user-1", "user-2"]
    for node in site:
        stored_grants(net, node)
        wait_until((net.state(node) / "helper-url").exists)
    net.stop("server", *site)
    net.restart(*site)
    for user, headers in ((1, bearer(READER_TOKEN)), (2, NO_TOKEN), (1, bearer(SERVER_TOKEN))):
        reply = net.get(user, "f2", headers | {"Cache-Control": "public"})
        assert reply.status == 200 and same(reply.body, FILES["f2"])
    assert net.get(1, "f2", NO_TOKEN).status == 401
    net.stop("helper-1")
    assert b"Cannot use the helper" in net.get(1, "f3", {"Cache-Control": "public"}).body


def welcome(net, token, hello):
    url = f"{net.site.url('server')}/v1/node"

    async def ask():
        async with (
            net.site.session("server") as http,
            http.ws_connect(url, headers=bearer(token)) as websocket,
        ):
            await websocket.send_bytes(pack_envelope(hello, 0))
            return unpack_envelope(await websocket.receive_bytes())[1]

    return run_to_end(ask())


@pytest.mark.root
def test_revoking_changes_the_multicast_key_and_downloads_go_on(network):
    files = distinct_files(2, 30 * MIB)
    net = network(files, transport="multicast", access=GUARDED, start=False, sealed=True)
    tokens, hello = hand_out(net), wire.Hello("user", "3", b"test", plain=True, timed=True)
    stolen = welcome(net, tokens["user-3"], hello).group.key
    assert welcome(net, tokens["user-3"], hello).group.key == stolen
    start_nodes(net)
    with net.open("user-1", "/files/f1") as reply:
        start = reply.read(MIB)
        assert token_command(net, "revoke", "user-3").returncode == 0
        assert same(start + reply.read(), files["f1"])
    assert welcome(net, create(net, "user-3"), hello).group.key != stolen
    net.wait_for_paths("multicast", users=[1, 2])
    net.assert_delivers(files, users=[1, 2])


@pytest.mark.slow
def test_a_token_follows_its_name_and_ends_when_the_node_leaves(network):
    named = Named(partial(network, access=GUARDED), distinct_files(4, 60_000))
    net = named.net
    named.write(north="ab", south="de")
    net.start("server")
    net.site.wait_listening("server")
    tokens = {name: create(net, name) for name in ("north", "south", *"abde")}
    for name, token in tokens.items():
        net.settings[named.nodes[name]]["SPPDA_TOKEN"] = token
    net.start("relay")
    named.settle()
    named.write(north="b", south="de")  # every user now has another number
    named.hang_up()
    named.settle()
    named.assert_codes()
    assert status_with(net, "server", LISTING, tokens["a"]) == 401
    assert re.search("user-a .* not in the network", token_command(net, "list").stdout)
    assert token_command(net, "revoke", "a").returncode == 0
    assert "user-a" not in token_command(net, "list").stdout
    assert "Revoked user-b;" in token_command(net, "revoke", "user-1").stdout


def test_mistakes_get_one_sentence(network, tmp_path):
    net = network(FILES, access=GUARDED, start=False)
    token = hand_out(net, ["user-1"])["user-1"]
    for words in (["create", "user-2"], ["list"], ["revoke", "user-1"]):
        assert_one_sentence(token_command(net, *words, token=token), 1, "not good for that")
    assert_one_sentence(token_command(net, "list", token=""), 1, "SPPDA_TOKEN")
    assert_one_sentence(token_command(net, "create", "user-4"), 2, "no node 'user-4'", "user-3")
    assert_one_sentence(token_command(net, "create", "1"), 2, "helper-1 or user-1")
    assert_one_sentence(token_command(net, "revoke", "user-2"), 2, "no token of its own")
    assert "still work" in token_command(net, "create", "user-1").stderr
    assert listed(net) == [("user-1", False)] * 2
    client = ["client", "--id", "2", "--server", net.url("server"), "--listen", "0"]
    done = run_sppda(*client, "--state", tmp_path / "state", env={"SPPDA_TOKEN": token})
    assert_one_sentence(done, 2, "its token is that of user-1")

    net.start("user-3")
    wait_until(lambda: "use the server's token: user-3" in token_command(net, "list").stderr)
    create(net, "user-3")
    assert_one_sentence(token_command(net, "revoke", "user-3"), 1, "is not cut off")

    net.stop("user-3", "server")
    (path := net.state("server") / "tokens").write_text(cut := path.read_text()[:-20])
    net.start("server")
    assert wait_until(net.ended) == {"server": 2}
    assert "restore it" in net.log("server") and path.read_text() == cut

    net.stop("server")
    path.unlink()
    net.settings["server"]["SPPDA_TOKEN"] = ""
    net.restart("server")
    assert_one_sentence(token_command(net, "create", "user-1"), 1, "admits anyone")
