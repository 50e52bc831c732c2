"""Networks whose nodes have tokens of their own."""

import json
from urllib.parse import quote

from sppda.wire.auth import Access, bearer
from sppda.wire.messages import Grants
from sppda.wire.packing import unpack
from tests.support import run_sppda, wait_until

SERVER_TOKEN, READER_TOKEN = "the-servers-own-token", "pupils-password"
GUARDED = Access(SERVER_TOKEN)
NO_TOKEN = {"Authorization": ""}


def token_command(net, *words, token=SERVER_TOKEN):
    return run_sppda("token", *words, "--server", net.url("server"), env={"SPPDA_TOKEN": token})


def create(net, node):
    reply = net.request("server", f"/v1/tokens?node={quote(node)}", method="POST")
    assert reply.status == 200, reply.body
    return json.loads(reply.body)["token"]


def hand_out(net, nodes=None):
    """Start the server, and give these nodes, or all, a new token for their next start."""
    if "server" not in net.pids:
        net.start("server")
        net.site.wait_listening("server")
    tokens = {node: create(net, node) for node in nodes or net.nodes[1:]}
    for node, token in tokens.items():
        net.settings[node]["SPPDA_TOKEN"] = token
    return tokens


def start_nodes(net):
    net.start(*(node for node in net.nodes if node not in net.pids))
    return net.wait_ready()


def stored_grants(net, node):
    wait_until((path := net.state(node) / "grants").exists)
    return unpack(path.read_bytes(), Grants)


def status_with(net, node, path, token):
    return net.request(node, path, bearer(token) or NO_TOKEN).status
