"""`sppda ls` and `sppda get`, on a real gateway."""

import os
import subprocess

import pytest

from tests.client.served import FILES, MOVIE
from tests.network import Proxy
from tests.support import (
    MIB,
    SPPDA_COMMAND,
    assert_one_sentence,
    run_json,
    run_sppda,
    same,
    wait_until,
)

pytestmark = pytest.mark.xdist_group("gateway")


def tree(folder):
    return {
        os.fsencode(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_ls_and_get_take_names_folders_and_globs(net, tmp_path):
    client = ["--client", net.url("user-1")]
    assert run_sppda("ls", "*.mp4", *client).stdout == f"{len(MOVIE)}  movie.mp4\n"
    assert len(run_sppda("ls", *client).stdout.splitlines()) == len(FILES)
    result = run_json("get", "names/", "sizes/?", "zeros", *client, "-o", tmp_path / "out")
    wanted = [n for n in FILES if n.startswith(b"names/") or n == b"zeros" or n[:-1] == b"sizes/"]
    assert same(tree(tmp_path / "out"), {name: FILES[name] for name in wanted})
    assert len(result["files"]) == len(wanted)
    assert run_sppda("get", "names/[a]*", *client, "-o", "-").stdout == "[a]*" * 3


def test_get_takes_the_listings_url_and_writes_through_a_link(net, tmp_path):
    (tmp_path / "link").symlink_to("target")
    run_json("get", "page.html", "--client", f"{net.url('user-1')}/files/", "-o", tmp_path / "link")
    assert (tmp_path / "target").read_bytes() == FILES[b"page.html"]


def test_an_unknown_name_is_404_a_non_zero_exit_and_no_file(net, tmp_path):
    assert net.get(1, "nope").status == net.get(1, "nope/").status == 404
    for name, words in [("nope", "nope is not in the library"), ("no*", "Nothing")]:
        done = run_sppda("get", "zeros", name, "--client", net.url("user-1"), cwd=tmp_path)
        assert_one_sentence(done, 1, words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("spoilt", [False, True])
def test_a_killed_get_leaves_the_old_file_and_resumes(net, tmp_path, spoilt):
    (target := tmp_path / "movie").write_bytes(b"old")
    with Proxy(net.site.addresses["user-1"], rate=2 * MIB) as proxy:
        arguments = ["get", "movie.mp4", "--client", proxy.url, "-o", str(target)]
        with subprocess.Popen([*SPPDA_COMMAND, *arguments]) as getter:
            partials = wait_until(
                lambda: [p for p in tmp_path.glob(".*") if p.stat().st_size > MIB]
            )
            getter.kill()
        assert target.read_bytes() == b"old"
        if spoilt:
            partials[0].write_bytes(bytes(MIB))
        proxy.rate, proxy.sent = None, 0
        assert run_sppda(*arguments).returncode == 0
        assert spoilt or proxy.sent < len(MOVIE) - MIB // 2
    assert same(tree(tmp_path), {b"movie": MOVIE})
