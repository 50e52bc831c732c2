import asyncio
import contextlib
import http.server
import json
import threading

import aiohttp
import pytest
import trustme

from sppda.wire import messages, packing, signals
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from tests.network import FileNetwork
from tests.support import MIB, assert_one_sentence, distinct_files, run_sppda, wait_until

FILES = distinct_files(3, MIB)
TOKEN = "correct-horse-battery"
shared = pytest.mark.xdist_group("security")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """A token, and TLS from a custom authority on every link."""
    folder, authority = tmp_path_factory.mktemp("security"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "n.pem")
    access = Access(TOKEN, tls_cert=folder / "n.pem", tls_ca=folder / "ca.pem")
    with FileNetwork(folder, FILES, access=access) as net:
        yield net


@shared
def test_tls_and_the_token_work_on_every_link(net):
    assert net.assert_delivers(FILES)["repair"] == 0
    status = net.status()
    assert all(node["url"].startswith("https://") for node in status["helpers"] + status["relays"])
    command = ["status", "--server", net.url("server")]
    env = {"SPPDA_TOKEN": TOKEN, "SPPDA_TLS_CA": str(net.site.access.tls_ca)}
    assert run_sppda(*command, env=env).returncode == 0
    assert_one_sentence(run_sppda(*command, env=env | {"SPPDA_TLS_CA": ""}), 1, "--tls-ca")
    relay = ["relay", "--listen", "0", "--server", net.url("server")]
    assert_one_sentence(run_sppda(*relay, env=env | {"SPPDA_TOKEN": "x"}), 1, "SPPDA_TOKEN")


@shared
def test_a_malformed_token_is_refused_and_never_logged(net):
    for node in ("server", "relay", "helper-1", "user-1"):
        assert net.request(node, "/metrics", {"Authorization": TOKEN}).status == 401
        assert net.request(node, "/", {"Authorization": f"Bearer {TOKEN}\x01"}).status == 400
        assert TOKEN not in net.log(node)


@shared
def test_a_malformed_message_closes_that_connection_only(net):
    def packed(*sequence):
        return [packing.pack_envelope(message, 0) for message in sequence]

    hello = messages.Hello("relay", "", b"test")
    conversations = [
        [b"\xc1"],
        ["text"],
        [bytes(2 * MIB)],
        [packing.pack_envelope(hello, 1 << 40)],
        packed(signals.Probe()),
        packed(hello, messages.Demand([], [], [], True)),
        packed(messages.Hello("helper", "1", b"test", "not a url")),
    ]

    async def talk():
        async with new_session(net.site.access) as http, asyncio.timeout(10):
            for node, route in (("server", "node"), ("server", "stream"), ("relay", "attach")):
                url = f"{net.url(node)}/v1/{route}"
                for frames in conversations:
                    async with http.ws_connect(url) as websocket:
                        with contextlib.suppress(ConnectionError, aiohttp.ClientError):
                            for frame in frames:
                                text = isinstance(frame, str)
                                await (websocket.send_str if text else websocket.send_bytes)(frame)
                        async for _ in websocket:
                            pass
            async with http.post(f"{net.url('helper-1')}/v1/assist", data=b"\xc1") as reply:
                assert reply.status == 400

    asyncio.run(talk())
    assert net.assert_delivers(FILES)["repair"] == 0
    assert all(net.metrics(node)["sppda_connections_total"] == 1 for node in net.nodes[1:])


def test_foreign_pages_are_refused(network):
    net = network({"f1": b"data"}, start=False)
    net.start("server", "user-1")
    wait_until(lambda: "connected to the server" in net.log("user-1"))
    for node, route in (("server", "/v1/status"), ("user-1", "/files/f1")):
        assert net.request(node, route).status == 200
        assert net.request(node, route, {"Origin": net.url(node)}).status == 200
        proxied = {"Origin": "https://front.example"}
        for proof in ({"X-Forwarded-Host": "front.example"}, {"Sec-Fetch-Site": "same-origin"}):
            assert net.request(node, route, proxied | proof).status == 200
        for headers in (
            proxied | {"X-Forwarded-Host": "other.example"},
            {"Origin": "https://evil.example"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Host": "rebound.example"},
        ):
            assert net.request(node, route, headers).status == 403


def test_get_writes_nothing_outside_its_folder_whatever_is_listed(tmp_path):
    class Liar(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"files": [{"name": "../up", "size": 1}]}).encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Liar) as liar:
        threading.Thread(target=liar.serve_forever, daemon=True).start()
        done = run_sppda(
            "get", ".", "--client", f"127.0.0.1:{liar.server_port}", "-o", tmp_path / "o"
        )
        liar.shutdown()
    assert_one_sentence(done, 1, "unsafe name")
    assert not list(tmp_path.iterdir())
