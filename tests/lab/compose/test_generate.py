"""`sppda compose`, and what its containers make of the file. No Docker is needed."""

import re

import numpy as np
import pytest
import yaml

from sppda import SPPDA, InputError, man
from sppda_lab.compose import launch
from sppda_lab.compose.contract import from_environment
from sppda_lab.compose.generate import generate
from sppda_lab.config import scheme
from sppda_lab.config.deployment import Deployment, ServerOptions, Transport
from tests.support import EXAMPLES, ROOT, TRIO, assert_one_sentence, run_sppda


def document(deployment, folder=ROOT, **options):
    return yaml.safe_load(generate(deployment, folder, **options))


def as_compose_reads(text):
    """With no variable set. Fails on a $ that Compose would reject."""

    def replace(found):
        return "$" if found[1] == "$" else re.fullmatch(r"\{\w+:-([^$]*)\}", found[1])[1]

    return re.sub(r"\$(\$|\{[^}]*\}|)", replace, text)


def received(service):
    return from_environment({k: as_compose_reads(v) for k, v in service["environment"].items()})


def test_the_committed_file_is_the_commands_output():
    done = run_sppda("compose", cwd=ROOT)
    assert (done.returncode, done.stderr) == (0, "")
    committed = (ROOT / "docker-compose.yml").read_text()
    assert done.stdout == committed, "run: sppda compose >docker-compose.yml"


def test_a_planned_scheme_gets_a_local_network_for_each_helper_with_users(tmp_path):
    flags = ["--profile", "2,0,1", "--helper-memory", "1/3", "--private-memory", "1/3"]
    assert run_sppda("compose", *flags, "-o", tmp_path / "out.yml").returncode == 0
    services = yaml.safe_load((tmp_path / "out.yml").read_text())["services"]
    assert {
        name: sorted(map(as_compose_reads, one["networks"])) for name, one in services.items()
    } == {
        "server": ["dashboard", "link-relay"],
        "relay": ["link-relay", "local-1", "local-3"],
        "helper-1": ["link-relay", "local-1"],
        "helper-3": ["link-relay", "local-3"],
        "user-1": ["gateway", "link-relay", "local-1"],
        "user-2": ["gateway", "link-relay", "local-1"],
        "user-3": ["gateway", "link-relay", "local-3"],
        "driver": ["dashboard", "local-1", "local-3"],
    }
    assert received(services["server"]).array.profile == (2, 0, 1)
    assert (tmp_path / services["server"]["build"]["context"]).resolve() == ROOT.resolve()


def published(services):
    return {name: one["ports"] for name, one in services.items() if "ports" in one}


def test_every_user_has_a_port_on_loopback_and_only_the_first_a_fixed_one():
    ports = published(document(Deployment(SPPDA(man(300, 299), (150, 150))))["services"])
    assert ports.pop("server") == ["127.0.0.1:${SPPDA_DASHBOARD_PORT:-8700}:8700"]
    assert ports.pop("user-1") == ["127.0.0.1:${SPPDA_GATEWAY_PORT:-8702}:8700"]
    assert ports == {
        f"user-{k}": [f"127.0.0.1:${{SPPDA_GATEWAY_PORT_{k}:-0}}:8700"] for k in range(2, 301)
    }


@pytest.mark.parametrize("swarm", [False, True])
def test_names_stay_text_and_the_deployment_arrives_whole(swarm):
    deployment = Deployment(
        SPPDA(TRIO, TRIO.profile, 1),
        helper_names=("${HOME}", "a: b # c"),
        user_names=("it's", '"$USER" \\', "Zoë $$"),
        demands=("it's=$x/*y.bin",),
        server=ServerOptions(
            None, None, 0.25, "239.1.2.3:4", None, "10mbit", "2mbit", "22:00-06:00", 0
        ),
    )
    services = document(deployment, swarm=swarm)["services"]
    for name in ("server", "driver"):
        assert received(services[name]) == deployment
        assert received(services[name]).array.helper_rows == 1


def test_a_large_array_is_cut_into_variables_that_linux_accepts():
    array = SPPDA(man(15, 6), (8, 7))
    server = document(Deployment(array))["services"]["server"]
    sizes = [len(text) for text in server["environment"].values()]
    assert max(sizes) < 128 << 10 < sum(sizes)
    assert np.array_equal(received(server).array.cells, array.cells)
    with pytest.raises(InputError, match="--max-subfiles"):
        generate(Deployment(SPPDA(man(18, 8), (9, 9))), ROOT)


@pytest.mark.parametrize(
    ("name", "source"),
    [("my: files", "${SPPDA_LIBRARY:-./my: files}"), ("${a}", "./$${a}")],
)
def test_a_network_files_library_is_mounted_read_only(tmp_path, name, source):
    (tmp_path / name).mkdir()
    server = document(Deployment(TRIO, tmp_path / name), tmp_path)["services"]["server"]
    mount = {"type": "bind", "source": source, "target": "/library", "read_only": True}
    assert server["volumes"][-1] == mount


def test_a_swarm_stack_pins_its_services_and_never_runs_without_the_secret():
    text = generate(Deployment(scheme.example()), ROOT, swarm=True)
    services = yaml.safe_load(text)["services"]
    assert "INSECURE" not in text
    assert set(published(services)) == {"server", "user-1"}
    assert {one["environment"]["SPPDA_TOKEN_FILE"] for one in services.values()} == {
        "/run/secrets/sppda-token"
    }
    places = {name: one["deploy"]["placement"] for name, one in services.items()}
    assert places["user-3"] == places["helper-1"] != places["helper-2"] == places["user-4"]


@pytest.mark.parametrize(
    ("flags", "settings", "word"),
    [
        (["--swarm", "--transport", "multicast"], "", "overlay"),
        (["-o", "missing/out.yml"], "", "no folder"),
        ([], 'library = "missing"', "not a folder"),
        ([], 'demands = { 9 = "a" }', "no user '9'"),
        ([], 'server.multicast = "8787"', "multicast group"),
        ([], "server.window = 61", "window"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(tmp_path, flags, settings, word):
    array = f'scheme = {{ array = "{EXAMPLES}/example1.txt", profile = "3,2" }}'
    (tmp_path / "network.toml").write_text(f"{settings}\n{array}\n")
    done = run_sppda("compose", "--config", "network.toml", *flags, cwd=tmp_path)
    assert_one_sentence(done, 2, word)
    assert done.stdout == ""


def test_only_the_relay_transport_sends_users_to_the_relay(monkeypatch):
    for transport in Transport:
        monkeypatch.setenv("SPPDA_TRANSPORT", transport)
        assert ("--relay" in launch.user_arguments(1)) == (transport == Transport.RELAY)
    monkeypatch.setenv("SPPDA_TRANSPORT", "multicats")
    with pytest.raises(InputError, match="relay, multicast, direct"):
        launch.user_arguments(1)


def test_samples_are_kept_across_restarts_and_replaced_for_another_scheme(tmp_path, monkeypatch):
    def written():
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    monkeypatch.setattr(launch, "default_size", lambda users: 1000)
    launch.keep_samples(tmp_path, 3)
    before = written()
    launch.keep_samples(tmp_path, 3)
    assert written() == before
    launch.keep_samples(tmp_path, 2)
    assert sorted(written()) == ["file-1.bin", "file-2.bin"]
