import asyncio
import contextlib
import http.server
import json
import threading

import aiohttp
import pytest
import trustme

from sppda.daemon import web
from sppda.wire import messages, packing, signals
from sppda.wire.addresses import Address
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
            for body, status in ((b"\xc1", 400), (bytes(MIB + 1), 413)):
                async with http.post(f"{net.url('helper-1')}/v1/assist", data=body) as reply:
                    assert reply.status == status

    asyncio.run(talk())
    assert net.assert_delivers(FILES)["repair"] == 0
    assert all(net.metrics(node)["sppda_connections_total"] == 1 for node in net.nodes[1:])


def test_foreign_pages_and_too_many_demands_are_refused(network):
    net = network({f"f{n}": bytes([n % 256, n // 256]) for n in range(1100)}, start=False)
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

    wait_until(lambda: net.status()["users"][0]["placed"])
    digests = [bytes.fromhex(path.name[:64]) for path in net.cache_files("user-1")]

    async def flood():
        async with aiohttp.ClientSession() as http, asyncio.timeout(10):
            websocket = await http.ws_connect(f"{net.url('server')}/v1/node")
            await websocket.send_bytes(packing.pack_envelope(messages.Hello("user", "2", b"t"), 0))
            for start in range(0, len(digests), 220):
                demand = messages.Demand([], digests[start : start + 220], [], False)
                await websocket.send_bytes(packing.pack_envelope(demand, 0))
            async for _ in websocket:
                pass

    asyncio.run(flood())
    wait_until(lambda: "more than 1024 demands" in net.log("server"))


@pytest.mark.slow
async def test_connections_are_limited_and_mute_ones_are_cut(monkeypatch):
    monkeypatch.setattr(web, "MOST_CONNECTIONS", 2)
    monkeypatch.setattr(web, "_SECONDS_TO_SPEAK", 3)
    async with web.serve(web.new_app(Access(), list), Address("127.0.0.1", 0), Access()) as url:

        async def ask():
            reader, writer = await asyncio.open_connection("127.0.0.1", url.rpartition(":")[2])
            writer.write(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            with contextlib.suppress(ConnectionError):
                return await reader.read(12), reader, writer
            return b"", reader, writer

        async with asyncio.timeout(20):
            _, _, speaker = await ask()
            mute, keep = await asyncio.open_connection("127.0.0.1", url.rpartition(":")[2])
            await asyncio.sleep(0)
            assert (await ask())[0] == b""
            assert await mute.read() == b""
            assert (await ask())[0] == b"HTTP/1.1 200"
        speaker.close()
        keep.close()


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
