"""Reader tokens, --public and --allow-origin, as HTTP shows them."""

import pytest

from sppda import InputError
from sppda.wire.auth import bearer, token_from_environment
from sppda.wire.origins import parse_origin
from tests.network import FileNetwork
from tests.support import assert_one_sentence, distinct_files, run_sppda
from tests.tokens import GUARDED, NO_TOKEN, READER_TOKEN, start_nodes

pytestmark = pytest.mark.xdist_group("readers")

FILES = distinct_files(1, 5000)
PLAYER = {"Origin": "https://player.example", "Sec-Fetch-Site": "cross-site"}
READER = bearer(READER_TOKEN)


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with FileNetwork(tmp_path_factory.mktemp("readers"), FILES, access=GUARDED, start=False) as net:
        net.settings["user-1"]["SPPDA_READER_TOKEN"] = READER_TOKEN
        net.flags["user-1"] += ["--allow-origin", "HTTPS://Player.example:443/"]
        net.flags["user-2"] += ["--public", "--allow-host", "library.school.lan"]
        net.flags["user-3"] += ["--allow-origin", "*"]
        start_nodes(net)
        yield net


def test_commands_read_with_the_reader_token_at_that_gateway_alone(net, tmp_path):
    env = {"SPPDA_READER_TOKEN": READER_TOKEN}
    done = run_sppda("get", "f1", "--client", net.url("user-1"), env=env, cwd=tmp_path)
    assert done.returncode == 0 and (tmp_path / "f1").read_bytes() == FILES["f1"]
    assert net.request("user-1", "/favicon.ico", READER).status == 404
    assert "failed attempt" not in net.log("user-1")
    assert net.get(3, "f1", READER).status == 401
    client = ["client", "--id", "1", "--server", net.url("server"), "--state", tmp_path]
    assert_one_sentence(run_sppda(*client, env=env | {"SPPDA_TOKEN": READER_TOKEN}), 2, "another")


def test_public_opens_reading_alone_and_not_to_foreign_pages(net):
    assert net.get(2, "f1", NO_TOKEN).body == FILES["f1"]
    assert net.get(2, "", NO_TOKEN, "HEAD").status == 200
    assert net.get(2, "f1", NO_TOKEN, "DELETE").status == 401
    assert net.request("user-2", "/metrics", NO_TOKEN).status == 401
    assert net.request("user-2", "/files/../metrics", NO_TOKEN).status == 404
    assert net.get(2, "f1", NO_TOKEN | PLAYER).status == 403
    for host, status in (("box", 200), ("library.school.lan", 200), ("rebound.example", 403)):
        assert net.get(2, "f1", NO_TOKEN | {"Host": host}).status == status
    assert net.get(2, "f1", {"Host": "rebound.example"}).status == 200  # no page has that token


def test_an_allowed_origin_reads_ranges_after_a_preflight(net):
    asks = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"}
    granted = net.get(1, "f1", NO_TOKEN | PLAYER | asks, "OPTIONS")
    assert (granted.status, granted.headers["Access-Control-Allow-Headers"]) == (204, "range")
    part = net.get(1, "f1", READER | PLAYER | {"Range": "bytes=5-9"})
    assert part.body == FILES["f1"][5:10]
    assert "Content-Range" in part.headers["Access-Control-Expose-Headers"]
    refusals = [net.get(1, "f1", NO_TOKEN | PLAYER), net.get(1, "absent", READER | PLAYER)]
    assert [one.status for one in refusals] == [401, 404]
    for reply in (granted, part, *refusals):
        assert reply.headers["Access-Control-Allow-Origin"] == PLAYER["Origin"]
    assert net.get(1, "", READER).headers["Vary"] == "Accept, Origin"

    other = PLAYER | {"Origin": "https://player.example.net"}
    for reply in (
        net.get(1, "f1", READER | other),
        net.get(1, "f1", other | asks, "OPTIONS"),
        net.request("user-1", "/metrics", PLAYER),
        net.request("user-1", "/metrics", PLAYER | asks, "OPTIONS"),
    ):
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (403, None)
    writes = asks | {"Access-Control-Request-Method": "PUT"}
    assert net.get(1, "f1", PLAYER | writes, "OPTIONS").status == 403


def test_any_origin_may_not_use_the_browsers_password(net):
    headers = net.get(3, "f1", PLAYER).headers
    assert headers["Access-Control-Allow-Origin"] == "*"
    assert "Access-Control-Allow-Credentials" not in headers


def test_origins_are_spelled_as_browsers_send_them():
    assert parse_origin(" http://[::1]:8080/ ") == "http://[::1]:8080"
    assert parse_origin("https://École.example") == "https://xn--cole-9oa.example"
    for text in (
        "player.example",
        "null",
        "",
        "http://a/b",
        "http://*.a",
        "http://a:x",
        "http://[",
    ):
        with pytest.raises(InputError, match="not an origin"):
            parse_origin(text)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_file_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, encoding):
    (tmp_path / "token").write_bytes("sesame\r\n".encode(encoding))
    monkeypatch.setenv("SPPDA_READER_TOKEN_FILE", str(tmp_path / "token"))
    assert token_from_environment("SPPDA_READER_TOKEN") == "sesame"
