"""A command that fails says why in one sentence, and exits with the right code."""

import json
import socket

from tests.support import (
    EXAMPLES,
    assert_one_sentence,
    make_library,
    run_sppda,
)

EXAMPLE = ["--array", EXAMPLES / "example1.txt", "--profile", "3,2"]


def test_bad_input_gives_one_sentence_and_exit_code_2(tmp_path):
    (tmp_path / "bad.txt").write_text("* 1\n* 1\n")
    folders = [
        "--library",
        make_library(tmp_path / "library", {"a": b"a"}),
        "--state",
        tmp_path / "s",
    ]
    for arguments, word in [
        (["demo", "--array", tmp_path / "bad.txt", "--profile", "2"], "bad.txt"),
        (["demo", *EXAMPLE[:3], "3,3"], "6"),
        (["demo", "--demand", "1=nope"], "nope is not in the library"),
        (["demo", "--demand", "9=a"], "no user '9'"),
        (["demo", "--library", tmp_path / "absent"], "absent"),
        (["server", *EXAMPLE, *folders, "--listen", "0.0.0.0:0"], "SPPDA_TOKEN"),
        (["server", *EXAMPLE, *folders, "--multicast", "127.0.0.1:1"], "multicast group"),
        (
            ["client", "--id", "1", "--server", "127.0.0.1:1", *folders[2:], "--interface", "no0"],
            "no0",
        ),
    ]:
        assert_one_sentence(run_sppda(*arguments), 2, word)
    usage = run_sppda("ls", "--json")
    assert usage.returncode == 2 and "--client" in json.loads(usage.stdout)["error"]


def test_a_port_in_use_or_an_unreachable_server_gives_one_sentence_and_exit_code_1(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = f"http://127.0.0.1:{closed.getsockname()[1]}"
        env = {"SPPDA_LISTEN": f"127.0.0.1:{taken.getsockname()[1]}", "SPPDA_SERVER": nobody}
        assert_one_sentence(run_sppda("relay", env=env), 1, "already in use")
        done = run_sppda("status", "--server", nobody, "--wait-ready", "0.2", "--json")
        assert_one_sentence(done, 1, nobody, "connection refused")
        assert json.loads(done.stdout)["ok"] is False
        assert_one_sentence(run_sppda("get", "a", "--client", nobody, cwd=tmp_path), 1, nobody)
    assert not list(tmp_path.iterdir())
