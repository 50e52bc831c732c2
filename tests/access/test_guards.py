"""Every kind of credential against every route and every message."""

import asyncio
import base64
import re
import typing

import aiohttp
import msgspec.inspect
import pytest

from sppda.coding.layout import Layout, Stripe
from sppda.daemon import process, web
from sppda.wire import messages as wire
from sppda.wire.auth import bearer
from sppda.wire.bodies import Assist
from sppda.wire.packing import pack, pack_envelope, unpack_envelope
from sppda.wire.tokens import new_node_token
from sppda_lab.cli.app import command
from tests.network import FileNetwork
from tests.support import TRIO, distinct_files, wait_until
from tests.tokens import (
    GUARDED,
    READER_TOKEN,
    SERVER_TOKEN,
    hand_out,
    start_nodes,
    stored_grants,
    token_command,
)

pytestmark = pytest.mark.xdist_group("guards")

FILES = distinct_files(3, 60_000)
ANYONE = None
USERS = {"user-1", "user-2", "user-3"}
NODES = {*USERS, "helper-1", "helper-2", "relay"}
AT_HELPER = {"user-1 at its helper", "user-2 at its helper"}
AT_RELAY = {f"{node} at the relay" for node in NODES - {"relay"}}
EVERY_DAEMON = {"GET /healthz": ANYONE, "GET /metrics": set()}
ROUTES = {
    "server": {
        "GET /v1/node": NODES,
        "GET /v1/stream": NODES,
        "GET /v1/manifest": USERS,
        "GET /v1/listing": USERS,
        "GET /v1/stripe": USERS,
        "GET /v1/status": set(),
        "GET /v1/savings": set(),
        "GET /v1/tokens": set(),
        "POST /v1/tokens": set(),
        "DELETE /v1/tokens": set(),
        "GET /": ANYONE,
        "GET /dashboard/static/main.js": ANYONE,
        "GET /dashboard/state": set(),
        "GET /dashboard/cells": set(),
        "GET /dashboard/packet": set(),
        "POST /dashboard/deliver": set(),
        "POST /dashboard/viewers": set(),
    },
    "relay": {"GET /v1/attach": AT_RELAY, "GET /v1/array": AT_RELAY},
    "helper-1": {
        "POST /v1/assist": AT_HELPER,
        "POST /v1/hot": AT_HELPER,
        "POST /v1/holds": AT_HELPER,
        "POST /v1/manifests": AT_HELPER,
        "POST /v1/suspect": AT_HELPER,
        "GET /v1/array": AT_HELPER,
    },
    "user-1": {
        "GET /": {"reader"},
        "GET /files": {"reader"},
        "GET /files/{name}": {"reader"},
        "OPTIONS /files/{name}": ANYONE,
    },
}
"""Who may use each route, besides the server's token and the daemon's own. HEAD goes with GET."""
KNOWN = {"server": NODES, "relay": AT_RELAY, "helper-1": AT_HELPER, "user-1": {"reader"}}
"""Those whom each daemon tells that a route does not exist."""
FLAGS = {"server": ["--demo-button"], "user-1": ["--allow-origin", "https://player.example"]}
"""Those that add routes."""
PREFLIGHT = {"Origin": "https://player.example", "Access-Control-Request-Method": "GET"}

CACHING = {"Beat", "Pong", "Holding", "Took", "Lost", "Writable", "Route"}
SENDS = {
    "user-1": {*CACHING, "Demand", "Open", "HelperCheck"},
    "helper-1": CACHING,
    "relay": {"Beat", "Pong"},
}
"""What each role may send after its hello, without multicast. All else closes its connection."""
MESSAGES = typing.get_args(wire.Message)


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guards")
    with FileNetwork(folder, FILES, access=GUARDED, start=False) as net:
        for node, flags in FLAGS.items():
            net.flags[node] += flags
        net.settings["user-1"]["SPPDA_READER_TOKEN"] = READER_TOKEN
        revoked = hand_out(net, ["user-1"])["user-1"]
        assert token_command(net, "revoke", "user-1").returncode == 0
        net.secrets = hand_out(net) | {"server": SERVER_TOKEN, "reader": READER_TOKEN}
        net.secrets |= {"revoked": revoked, "unknown": new_node_token(), "none": ""}
        net.secrets |= {"longer": SERVER_TOKEN + "x", "shorter": SERVER_TOKEN[:-1]}
        start_nodes(net)
        for node in NODES - {"relay"}:
            grants = stored_grants(net, node)
            net.secrets[f"{node} at the relay"] = grants.to_relay
            if node in USERS:
                net.secrets[f"{node} at its helper"] = grants.to_helper
        yield net
        logs = "".join(map(net.log, net.nodes))
        assert [name for name, secret in net.secrets.items() if secret and secret in logs] == []


def routes_of(node, folder, monkeypatch):
    """Those of the real daemon, which is stopped just before it would listen."""
    found = set()

    def stop(app, **options):
        found.update(f"{one.method} {one.resource.canonical}" for one in app.router.routes())
        raise InterruptedError

    monkeypatch.setattr(web.web, "AppRunner", stop)
    monkeypatch.setattr(process, "run_daemon", lambda name, main, *_: asyncio.run(main))
    (folder / "files").mkdir()
    state, dials = ["--state", str(folder / "state")], ["--server", "http://127.0.0.1:1"]
    scheme = ["--profile", "2", "--helper-memory", "0", "--private-memory", "1/2"]
    words = {
        "server": ["server", *scheme, *state, "--library", str(folder / "files")],
        "relay": ["relay", *dials],
        "helper-1": ["helper", "--id", "1", *dials, *state],
        "user-1": ["client", "--id", "1", *dials, *state],
    }
    with pytest.raises(InterruptedError):
        command.main([*words[node], *FLAGS.get(node, [])], standalone_mode=False)
    return {re.sub("static/.*", "static/main.js", one.replace("HEAD ", "GET ")) for one in found}


@pytest.mark.parametrize("node", ROUTES)
def test_the_table_has_every_route(node, tmp_path, monkeypatch):
    assert routes_of(node, tmp_path, monkeypatch) == {*ROUTES[node], *EVERY_DAEMON}


@pytest.mark.slow
@pytest.mark.parametrize("node", ROUTES)
async def test_each_credential_opens_exactly_its_routes(net, node):
    others = {"GET /nothing": KNOWN[node], "PUT /files/{name}": set(), "PUT /metrics": set()}
    if node != "user-1":
        del others["PUT /files/{name}"]
    table = ROUTES[node] | EVERY_DAEMON | others

    async def admitted(http, route, name, as_password):
        method, path = route.format(name="f1").split()
        headers = bearer(secret := net.secrets[name]) | (PREFLIGHT if method == "OPTIONS" else {})
        if as_password:
            headers["Authorization"] = "Basic " + base64.b64encode(f"me:{secret}".encode()).decode()
        options = {"headers": headers, "allow_redirects": False}
        async with at_once, http.request(method, net.url(node) + path, **options) as reply:
            assert reply.status < 500
            return None if reply.status in (401, 403) else name

    async def all_admitted(http, route, as_password):
        asked = (admitted(http, route, name, as_password) for name in net.secrets)
        return (route, as_password), set(await asyncio.gather(*asked)) - {None}

    at_once = asyncio.Semaphore(200)
    cases = [(route, as_password) for route in table for as_password in (False, True)]
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        found = dict(await asyncio.gather(*(all_admitted(http, *case) for case in cases)))
    assert found == {
        case: set(net.secrets) if table[case[0]] is ANYONE else {"server", node, *table[case[0]]}
        for case in cases
    }


def hello_of(node):
    role, _, number = node.partition("-")
    return wire.Hello(role, number, b"test", "http://127.0.0.1:1", plain=True, timed=True)


async def converse(url, secret, *sent, until=()):
    """The messages that come back before the connection closes, or up to one of some kinds."""
    answers, skip = [], 0
    async with (
        aiohttp.ClientSession(headers=bearer(secret)) as http,
        http.ws_connect(url) as websocket,
        asyncio.timeout(60),
    ):
        for message in sent:
            await websocket.send_bytes(pack_envelope(message, 0))
        async for frame in websocket:
            if skip:
                skip -= len(frame.data)
                continue
            skip, answer = unpack_envelope(frame.data)
            answers.append(answer)
            if isinstance(answer, until):
                break
    return answers


def simplest(kind):
    """A valid value of a msgspec type."""
    if isinstance(kind, msgspec.inspect.StructType):
        return kind.cls(*(simplest(one.type) for one in kind.fields if one.required))
    if isinstance(kind, msgspec.inspect.BytesType):
        return bytes(kind.min_length or 0)
    if isinstance(kind, msgspec.inspect.LiteralType):
        return kind.values[0]
    return {"IntType": 1, "BoolType": False, "StrType": "", "ListType": []}[type(kind).__name__]


@pytest.fixture
def lone_server(network):
    net = network(FILES, access=GUARDED, start=False)
    net.secrets = hand_out(net)
    return net


async def test_a_token_is_good_for_its_own_id_alone(lone_server):
    net, welcomed = lone_server, set()
    for holder, token in net.secrets.items():
        for claimed in NODES:
            ends = (wire.Welcome, wire.Refused)
            *_, answer = await converse(
                f"{net.url('server')}/v1/node", token, hello_of(claimed), until=ends
            )
            if isinstance(answer, wire.Welcome):
                welcomed.add((holder, claimed))
            else:
                assert answer == wire.Refused(f"its token is that of {holder}", final=True)
    assert welcomed == {(node, node) for node in NODES}


async def test_a_stream_joins_only_its_own_nodes_connection(lone_server):
    """Even for one who knows the node's whole hello."""
    net, hello = lone_server, hello_of("user-1")
    url = f"{net.url('server')}/v1/stream"
    async with (
        aiohttp.ClientSession(headers=bearer(net.secrets["user-1"])) as http,
        http.ws_connect(f"{net.url('server')}/v1/node") as node,
        http.ws_connect(url) as own,
    ):
        await node.send_bytes(pack_envelope(hello, 0))
        await node.receive()
        await own.send_bytes(pack_envelope(hello, 0))
        for holder in NODES - {"user-1"}:
            assert await converse(url, net.secrets[holder], hello) == []
        assert "user 1 left" not in net.log("server")
        with pytest.raises(TimeoutError):
            await own.receive(0.05)  # it stays open


@pytest.mark.parametrize("node", SENDS)
async def test_each_role_may_send_exactly_its_messages(lone_server, node):
    net, last, accepted = lone_server, wire.Attached(b"", b""), set()
    for count, kind in enumerate(MESSAGES, 1):
        message = simplest(msgspec.inspect.type_info(kind))
        await converse(
            f"{net.url('server')}/v1/node", net.secrets[node], hello_of(node), message, last
        )
        reasons = wait_until(
            lambda n=count: re.findall("closed the connection of .*", net.log("server"))[n - 1 :]
        )
        if f"an unexpected {kind.__name__} message" not in reasons[0]:
            accepted.add(kind.__name__)
    assert accepted == SENDS[node]


@pytest.mark.slow
async def test_a_ticket_is_good_for_its_own_nodes_work_alone(net):
    relay, names = f"{net.url('relay')}/v1/attach", {"user-1": "1", "helper-1": "helper-1"}
    for holder in ("user-1", "user-2", "helper-1", "helper-2"):
        for claimed, name in names.items():
            hello = wire.Hello(claimed.partition("-")[0], name, b"test")
            ticket = net.secrets[f"{holder} at the relay"]
            answers = await converse(relay, ticket, hello, until=wire.Attached)
            assert len(answers) == (holder == claimed)

    asked = pack(Assist(Layout(TRIO).scheme_id, (2, Stripe(bytes(32), 60_000)), []))
    for holder, status in (("user-1", 403), ("user-2", 409)):  # the helper lacks that stripe
        async with (
            aiohttp.ClientSession(headers=bearer(net.secrets[f"{holder} at its helper"])) as http,
            http.post(f"{net.url('helper-1')}/v1/assist", data=asked) as reply,
        ):
            assert reply.status == status, await reply.text()
