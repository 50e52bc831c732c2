"""The tokens that `sppda compose -o` writes."""

import stat
import urllib.error

import pytest
import yaml

from sppda.wire.tokens import hash_of
from sppda_lab.compose import launch
from sppda_lab.compose.contract import HASHES
from sppda_lab.config.deployment import Deployment
from sppda_server.access.register import load_register, store_register
from tests.lab.compose.stack import DAEMONS, Stack, composes, http_open, rates, run
from tests.support import TRIO, assert_one_sentence, need, run_sppda


def write(folder, *flags):
    """Each service's token."""
    done = run_sppda("compose", *flags, "-o", folder / "stack.yml")
    assert done.returncode == 0 and "stack.secrets" in done.stderr
    files = (folder / "stack.secrets").glob("[!.]*")
    return {path.stem: path.read_text().strip().rpartition("=")[2] for path in files}


@pytest.mark.parametrize("flags", [[], ["--swarm"]])
def test_each_service_gets_its_own_secret_which_others_and_git_do_not_see(tmp_path, flags):
    need("git")
    tokens, folder = write(tmp_path, *flags), tmp_path / "stack.secrets"
    assert sorted(tokens) == sorted(DAEMONS) and len(set(tokens.values())) == len(DAEMONS)
    assert {stat.S_IMODE(one.stat().st_mode) & 0o77 for one in [folder, *folder.iterdir()]} == {0}
    run("git", "init", "-q", tmp_path)
    assert run("git", "status", "--porcelain", "-uall", cwd=tmp_path).stdout == "?? stack.yml\n"

    text = (tmp_path / "stack.yml").read_text()
    assert [token for token in tokens.values() if token in text] == []
    found = yaml.safe_load(text)
    for name in DAEMONS[1:]:
        service = found["services"][name]
        (path,) = service.get("env_file") or [
            found["secrets"][one["source"]]["file"] for one in service["secrets"]
        ]
        assert tokens[name] in (tmp_path / path).read_text()
        hashes = found["services"]["server"]["environment"][HASHES].split()
        assert f"{name}={hash_of(tokens[name]).hex()}" in hashes

    (replaced := next(folder.glob("user-2*"))).write_text("")
    done = run_sppda("compose", *flags, "-o", tmp_path / "stack.yml")
    assert_one_sentence(done, 2, replaced.name, "delete it")
    replaced.unlink()
    assert [k for k, token in write(tmp_path, *flags).items() if token != tokens[k]] == ["user-2"]


def test_the_server_registers_tokens_by_name_and_a_revoked_one_stays_revoked(tmp_path):
    deployment, hashes = Deployment(TRIO, user_names=("a", "b", "")), "user-2=01 user-3=02 relay=03"
    launch.register_tokens(deployment, tmp_path, hashes)
    store_register(tmp_path, load_register(tmp_path).without("user-3", 5))
    launch.register_tokens(deployment, tmp_path, hashes)
    found = [(one.node, one.revoked) for one in load_register(tmp_path).tokens]
    assert found == [("user-b", None), ("user-3", 5), ("relay", None)]


@pytest.mark.docker
@pytest.mark.xdist_group("docker")
@pytest.mark.timeout(600)
def test_a_stack_is_open_until_it_is_told_to_use_its_secrets(image, tmp_path):
    scheme = ["--profile", "2", "--helper-memory", "1/2", "--private-memory", "1/4"]
    tokens = write(tmp_path, *scheme)
    with Stack(composes()[-1], tmp_path / "stack.yml", SPPDA_IMAGE=image) as stack:
        stack.up()
        assert stack.status()["ready"]
        stack.settings["SPPDA_SECRETS"] = "1"
        assert rates(stack.up())["repair"] == 0
        with http_open(stack.port("server"), "/v1/tokens", tokens["server"]) as reply:
            assert reply.read().count(b'"connected": true') == 4
        for token in ("", tokens["user-2"]):
            with pytest.raises(urllib.error.HTTPError, match="401"):
                http_open(stack.port("user-1"), "/files/", token)
        given = str(stack.inspect("user-1"))
        assert [name for name, token in tokens.items() if token in given] == ["user-1"]
