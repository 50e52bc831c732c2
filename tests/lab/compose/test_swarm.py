"""A generated stack on a swarm of one node, which the test makes and dissolves."""

import contextlib
import json
import socket
import urllib.error

import pytest

from tests.lab.compose.stack import docker, http_open, rates, run, succeeds, unique_name
from tests.support import MIB, random_bytes, run_sppda, same, wait_until

pytestmark = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(600)]

NETWORK = """
library = "files"
scheme.array = "trio.txt"
helpers = [{ name = "$HOME", users = ["it's", '"${X}"'] }, { users = 1 }]
demands = { "it's" = "$a", '"${X}"' = "b", 3 = "c" }
"""


@pytest.fixture
def swarm(image):
    """The name for a stack. All that goes by that name is removed afterwards."""
    if docker("info", "-f", "{{.Swarm.LocalNodeState}}") != "inactive":
        pytest.skip("this engine is in a swarm, which is not ours to change")
    name, had_bridge = unique_name(), succeeds("docker", "network", "inspect", "docker_gwbridge")
    own = f"--filter=label=com.docker.stack.namespace={name}"
    addresses = ["--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1"]
    started = run("docker", "swarm", "init", *addresses, check=False)
    if started.returncode:
        pytest.skip(f"the engine makes no swarm: {started.stderr.strip()}")
    try:
        yield name
    finally:
        docker("stack", "rm", name, check=False)
        try:
            wait_until(lambda: not docker("ps", "-aq", own) + docker("network", "ls", "-q", own))
        finally:
            docker("swarm", "leave", "--force")
            for volume in docker("volume", "ls", "-q", own).split():
                docker("volume", "rm", volume)
            if not had_bridge:
                docker("network", "rm", "docker_gwbridge", check=False)


def free_ports(count):
    with contextlib.ExitStack() as held:
        sockets = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(one.getsockname()[1]) for one in sockets]


def test_a_network_file_runs_as_a_stack_behind_its_secret(swarm, image, tmp_path):
    (tmp_path / "network.toml").write_text(NETWORK)
    (tmp_path / "trio.txt").write_text("* * 1\n* * 2\n* 1 *\n1 * *\n* 2 *\n2 * *\n")
    files = {name: random_bytes(3 * MIB, name) for name in ("$a", "b", "c")}
    (tmp_path / "files").mkdir()
    for name, data in files.items():
        (tmp_path / "files" / name).write_bytes(data)
    run("chmod", "-R", "o+rX", tmp_path / "files")
    stack = tmp_path / "stack.yml"
    written = run_sppda("compose", "--swarm", "--config", tmp_path / "network.toml", "-o", stack)
    assert written.returncode == 0, written.stderr

    labels = [f"--label-add=sppda.{one}=true" for one in ("server", "relay", "local-1", "local-2")]
    docker("node", "update", *labels, docker("node", "ls", "--quiet"))
    docker("secret", "create", "sppda-token", secret := tmp_path / "stack.secrets/server")
    token, (dashboard, gateway) = secret.read_text().strip(), free_ports(2)
    env = {"SPPDA_IMAGE": image, "SPPDA_DASHBOARD_PORT": dashboard, "SPPDA_GATEWAY_PORT": gateway}
    docker("stack", "deploy", "--resolve-image=never", "--compose-file", stack, swarm, env=env)

    task = f"--filter=label=com.docker.swarm.service.name={swarm}_driver"
    driver = wait_until(lambda: docker("ps", "-aq", task, "--filter=status=exited"), 200)
    logs = run("docker", "logs", driver)
    assert docker("wait", driver) == "0", logs.stdout + logs.stderr
    assert rates(logs.stdout) == {"theory": MIB, "coded": MIB, "repair": 0}
    assert "1 it's" in logs.stdout and '2 "${X}"' in logs.stdout
    with http_open(gateway, "/files/%24a", token) as reply:
        assert same(reply.read(), files["$a"])
    with http_open(dashboard, "/v1/status", token) as reply:
        assert b'"name": "$HOME"' in reply.read()
    with http_open(dashboard, "/v1/tokens", token) as reply:
        assert [one["connected"] for one in json.load(reply)["tokens"]] == [True] * 6
    with pytest.raises(urllib.error.HTTPError, match="401"):
        http_open(dashboard, "/v1/status")
