"""What a browser makes of a proxy in front, a degraded path, and a site in the library."""

import pytest

from tests.nginx import nginx
from tests.support import PAIR, wait_until

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("dashboard")]

SITE = {
    "site/index.html": b"""<link rel=stylesheet href=a.css><h1>Home</h1><img src=a.svg>
        <a href=more>More</a><script>document.querySelector("h1").textContent = "Ran"</script>""",
    "site/a.css": b"h1 { color: rgb(1, 2, 3) }",
    "site/a.svg": b'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>',
    "site/more/index.html": b"<h1>More</h1>",
}


def test_the_dashboard_works_behind_a_bare_proxy_and_names_a_degraded_path(page, network, tmp_path):
    """Under a name that is not loopback's, a browser sends no Sec-Fetch-Site over plain HTTP."""
    net = network({"a": b"a"}, start=False)
    net.flags["server"] += ["--demo-button"]
    net.start()
    net.wait_ready()
    bare = f"server {{ listen 8080; location /sppda/ {{ proxy_pass {net.url('server')}/; }} }}"
    with nginx(tmp_path, bare) as url:
        page.open(f"{url.replace('127.0.0.1', 'proxy.test')}/sppda")
        page.expect("#health", "Ready")
        page.find("#deliver").click()
        wait_until(lambda: len(page.texts("#users .verified")) == 3)
        assert not page.texts("#degraded")
        net.kill("helper-1")
        cause = "Degraded helper path of user 1, user 2: Helper 1 is not connected."
        page.expect("#degraded li", cause)


def test_a_site_shows_with_its_styles_pictures_and_links_but_runs_no_script(page, network):
    net = network(SITE, PAIR, start=False)
    net.flags["user-1"] += ["--index-pages"]
    net.start()
    net.wait_ready()
    page.open(f"{net.url(1)}/files/site")
    assert page.each("h1", "[node.textContent, getComputedStyle(node).color, origin]") == [
        ["Home", "rgb(1, 2, 3)", "null"]
    ]
    assert page.each("img", "node.naturalWidth") == [7]
    page.find("a").click()
    page.expect("h1", "More")
    assert all("Blocked script execution" in one for one in page.complaints())

    foreign = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}
    for path, kind in (
        ("/files/site/a.css", "script"),
        ("/files/", "empty"),
        ("/metrics", "image"),
    ):
        assert net.request("user-1", path, foreign | {"Sec-Fetch-Dest": kind}).status == 403
    assert b"a.css" in net.get(1, "site/", {"Accept": "application/json"}).body
    assert b'href="site/"' in net.get(1, "").body
