"""A listing costs the link what it shows."""

import json
from urllib.parse import urljoin

import pytest

from sppda_server.caching.sizing import Sizing, bare_array
from tests.network import FileNetwork
from tests.support import MIB, random_bytes, run_json

pytestmark = pytest.mark.xdist_group("listings")
MANY = [f"many/{n % 3}/{random_bytes(8, n).hex()}" for n in range(2500)]
NAMES = sorted([*MANY, "a.pdf", "b c&d/\u00e9+.txt"])


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("listings"), dict.fromkeys(NAMES, b"12")
    with FileNetwork(folder, files, bare_array((1,)), sizing=Sizing(0, MIB)) as net:
        yield net


def listed(net, path):
    status, _, body = net.request("user-1", path)
    assert status == 200, body
    return json.loads(body)


def test_the_top_page_and_a_glob_carry_nothing_of_other_folders(net):
    with net.counting() as counts:
        page = net.get(1, "").body.decode()
        found = [run_json("ls", one, "--client", net.url(1))["files"] for one in ("*.pdf", "b c&d")]
    assert '<a href="many/">many/</a>' in page and "<td>5,000</td>" in page
    assert [[one["name"] for one in files] for files in found] == [[NAMES[0]], [NAMES[1]]]
    assert counts["link"] < 3000


def test_json_has_every_file_and_crosses_the_link_again_only_if_it_has_changed(net):
    first = net.request("user-1", "/files/?json")
    assert json.loads(first.body).keys() == {"files"}
    assert [one["name"] for one in json.loads(first.body)["files"]] == NAMES
    known = {"If-None-Match": first.headers["ETag"]}
    with net.counting() as counts:
        assert net.request("user-1", "/files/?json").body == first.body
        assert net.request("user-1", "/files/?json", known).status == 304
        assert net.request("user-1", "/files/?json", method="HEAD")[::2] == (200, b"")
    assert counts["link"] < 2000
    net.write("many/new", b"")
    assert b"many/new" in net.request("user-1", "/files/?json", known).body
    (net.library / "many/new").unlink()
    assert net.request("user-1", "/files/?json", known).status == 304


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("/files/?json&limit=1000", NAMES),
        ("/files/?json&shallow&limit=1", ["a.pdf", "b c&d/", "many/"]),
        ("/files/many/?json&glob=1/&limit=500", [one for one in NAMES if one[:7] == "many/1/"]),
        ("/files/?json&glob=**/*.[pt]??&limit=1", NAMES[:2]),
        ("/files/many/?json&glob=none&limit=1", []),
    ],
)
def test_pages_lead_through_all_that_was_asked_for(net, path, names):
    found = []
    while path:
        page = listed(net, path)
        found += [one["name"] for one in page["files"] + page.get("folders", [])]
        path = page["next"] and urljoin(path, page["next"])
    assert found == names


def test_a_browser_can_turn_pages_and_a_bad_limit_is_named(net):
    page = net.request("user-1", "/files/?limit=2").body.decode()
    assert "many/" not in page and 'href="?limit=2&amp;after=b%20c%26d/">Next page' in page
    for limit in ("0", "-1", "ten", "9" * 5000):
        status, _, body = net.request("user-1", f"/files/?json&limit={limit}")
        assert (status, body) == (400, b"The limit of a listing must be a number from 1.\n")
