"""The page in Chromium, against real daemons."""

import dataclasses
import json
import re

import pytest
from selenium.webdriver import Keys

from sppda import SPPDA, man, product
from sppda_server.caching.sizing import Sizing
from tests.server.caching.named import Named
from tests.server.web.dashboard.example import EXAMPLE, MARKUP, NAMES, TOKEN
from tests.support import random_bytes, wait_until

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("dashboard")]

XORS = ["W1,5 ⊕ W2,4 ⊕ W4,2 ⊕ W5,1", "W1,6 ⊕ W3,4 ⊕ W4,3", "W2,6 ⊕ W3,5 ⊕ W5,3"]
"""The three transmissions of the paper's Example 2."""


def enter(page, demo, **view):
    page.open(demo.url("server"), **view)
    wait_until(lambda: page.texts("#login, main"))
    if page.texts("#login"):
        page.find("#token").send_keys(TOKEN, Keys.ENTER)
    page.expect(".xor", XORS[0])


def lone_server(network, array):
    net = network({"a": b"a"}, array, start=False)
    net.start("server")
    wait_until(lambda: "serving" in net.log("server"))
    return net


def xor_of(array, number):
    columns, rows = (array.cells == number).T.nonzero()
    return " ⊕ ".join(f"W{k + 1},{j + 1}" for k, j in zip(columns, rows, strict=True))


def test_the_token_is_asked_for_once_and_stays_out_of_urls_and_logs(page, demo):
    page.open(demo.url("server"))
    page.driver.execute_script("sessionStorage.clear()")
    page.driver.refresh()
    page.expect("#health", "Locked")
    assert not page.texts("main, #deliver, #wrong-token")
    page.find("#token").send_keys("wrong", Keys.ENTER)
    page.expect("#wrong-token", "The server refused that token.")
    page.find("#token").send_keys(TOKEN, Keys.ENTER)
    page.expect("#health", "Ready")
    page.driver.refresh()
    page.expect(".xor", XORS[0])
    entries = "performance.getEntriesByType('resource').map(entry => entry.name)"
    urls = [page.driver.current_url, *page.driver.execute_script(f"return {entries}")]
    assert len(urls) > 10 and all(url.startswith(demo.url("server")) for url in urls)
    assert "sesame" not in " ".join(urls) + demo.log("server")


def test_the_button_delivers_distinct_files_whose_names_stay_text(page, demo):
    enter(page, demo)
    with demo.counting() as counts:
        page.find("#deliver").click()
        page.expect("#users .amount", *["✓ 12 MiB verified"] * 5)
    assert page.texts("#users .file") == NAMES
    assert not page.texts("main img")
    assert counts["repair"] == 0 and counts["payload"] == pytest.approx(6 << 20, rel=1e-4)
    for _ in ("live", "after a reload"):
        page.expect("#figures dd", "6 MiB", "6 MiB", "20 MiB", "3.33×")  # noqa: RUF001
        uncoded, link, theory = page.each("#chart polyline", "node.getBBox().height")
        assert link == pytest.approx(theory, rel=0.01) == pytest.approx(0.3 * uncoded, rel=0.01)
        page.driver.refresh()


def test_placement_shows_its_progress_and_time_left_until_it_is_done(page, network):
    net = network({"a": bytes(1 << 20), "b": random_bytes(8 << 20)}, start=False)
    net.flags["server"] += ["--placement-rate", "20kbit"]
    net.start()
    net.site.wait_listening("server")
    page.open(net.url("server"))
    pattern = r"Placing: 0% placed · 9 MiB to send · about 1 h \d+ min left"
    wait_until(lambda: re.fullmatch(pattern, "".join(page.texts("#placement"))))
    net.flags["server"].clear()
    net.restart("server")
    page.expect("#health", "Ready")
    assert not page.texts("#placement")


def test_a_download_through_a_gateway_shows_its_progress(page, demo):
    enter(page, demo)
    with demo.open("user-2", "/files/%3Cimg%20src=x%20onerror=alert(1)%3E&amp;.bin") as unread:
        page.expect("#users .running .name, #users .running .file", "User 2", MARKUP)
        assert page.texts("#users .running .amount")[0].endswith(" of 12 MiB")
        unread.read()
    page.expect("#users .running")


def test_helper_rows_and_private_rows_differ_in_more_than_colour(page, demo):
    enter(page, demo)
    grid = ["★★★☆1", "★★★1☆", "★★★23", "☆12★★", "1☆3★★", "23☆★★"]
    page.expect("#grid tbody tr", *(f"{row}{cells}" for row, cells in enumerate(grid, 1)))
    page.hover("#cell-4-1")
    page.expect("#explanation h3", "☆ Private row 4 of user 1")
    page.hover("#cell-4-4")
    page.expect("#explanation h3", "★ Helper row 4 of user 4")


def test_pointing_shows_the_xor_and_how_each_user_cancels(page, demo):
    enter(page, demo)
    page.hover("#cell-4-3")
    page.expect(".xor", XORS[1])
    assert page.each("#explanation tbody tr", "[...node.cells].map(cell => cell.textContent)") == [
        ["1", "W4,3", "W3,4", "W1,6"],
        ["3", "W4,3", "W1,6", "W3,4"],
        ["4", "W1,6 ⊕ W3,4", "\N{EN DASH}", "W4,3"],
    ]
    assert page.each("[data-mark=term]", "node.id") == ["cell-3-4", "cell-4-3", "cell-6-1"]
    assert page.each("[data-mark=cancels]", "node.id") == ["cell-3-3", "cell-6-3"]
    page.hover("h1")
    page.expect(".xor", XORS[0])


def test_arrow_keys_point_too(page, demo):
    enter(page, demo)
    page.find("#grid").send_keys(Keys.DOWN)
    page.expect(".xor", XORS[1])
    page.find("#grid").send_keys(Keys.RIGHT)
    page.expect(".xor", XORS[2])
    assert page.each("#grid", "node.getAttribute('aria-activedescendant')") == ["cell-6-2"]


def test_a_dark_phone_fits_the_page_and_points_by_touch(page, demo):
    enter(page, demo, width=360, height=740, scheme="dark", touch=True)
    page.tap("#cell-3-5")
    page.expect(".xor", XORS[2])
    assert page.each("html", "node.scrollWidth") == [360]
    assert page.each("body", "getComputedStyle(node).backgroundColor") == ["rgb(14, 17, 24)"]


def test_the_topology_follows_a_node_that_leaves_and_returns(page, demo):
    enter(page, demo)
    users = [f"User {k}" for k in range(1, 6)]
    names = ["Server", "Relay 1", "Helper 1", *users[:3], "Helper 2", *users[3:]]
    page.expect(".node .name", *names)
    assert page.texts(".node.helper .note") == ["30 MiB"] * 2
    assert page.each(".node .bar > span", "node.style.width") == ["100%"] * 7
    demo.stop("user-4")
    page.expect("[data-health=bad] :is(.name, .note)", "User 4", "offline")
    page.expect("#health, #node-detail", "Not ready", "Waiting: user 4 is not connected.")
    demo.start("user-4")
    page.expect("#health", "Ready")
    page.hover(".node.user[data-id='4']")
    assert page.texts("#node-detail")[0].startswith("User 4: ready · cache 10 MiB of 10 MiB")


def test_a_hundred_users_fall_into_one_lane_for_each_path(page, network):
    net = lone_server(network, product(man(10, 1), man(10, 1), (10,) * 10))
    state = json.loads(net.request("server", "/dashboard/state").body)
    paths = [("relay", 1), ("relay", 2), ("multicast", None), ("direct", None)]
    for user in state["users"]:
        path, relay = paths[(user["id"] - 1) // 25]
        user.update(connected=True, path=path, relay=relay)
    state["relays"] = [{"id": n, "connected": True, "served_bytes": 0} for n in (1, 2)]
    page.open(net.url("server"))
    page.find(".lane")
    script = """
        const { showTopology } = await import("./dashboard/static/topology.js");
        showTopology(arguments[0]);
        const edge = document.querySelector("#network").getBoundingClientRect().right;
        return [...document.querySelectorAll(".lane")].map((lane) => [
          lane.querySelector(".name").textContent,
          [...lane.querySelectorAll(".user")]
            .filter((user) => user.getBoundingClientRect().right < edge)
            .map((user) => Number(user.querySelector(".name").textContent)),
        ]);"""
    lanes = ["Relay 1", "Relay 2", "Multicast", "Direct"]
    assert page.driver.execute_script(script, state) == [
        [lane, list(range(25 * n + 1, 25 * n + 26))] for n, lane in enumerate(lanes)
    ]


def test_the_page_outlives_a_restart_with_a_large_array(page, network):
    net = lone_server(network, EXAMPLE)
    page.open(net.url("server"))
    page.expect(".xor", XORS[0])
    assert not page.texts("#deliver, #away")
    net.stop("server")
    page.expect("#health", "Server away")
    assert "is not answering" in page.texts("#away")[0]

    large = product(man(8, 4), man(10, 5), (10, 2, 2, 2, 2, 2, 2, 2))
    assert large.cells.shape == (17640, 24)
    net.site.deployment = dataclasses.replace(net.site.deployment, array=large)
    net.start("server")
    page.expect("#explanation h3", f"Packet 1 serves {(large.cells == 1).sum()} users")
    assert not page.texts("#away") and len(page.texts("#users li")) == 24
    page.find("#find-packet input").send_keys("9000", Keys.ENTER)
    page.expect(".xor", xor_of(large, 9000))
    page.expect("[aria-selected=true]", "9000")
    page.find("#find-row input").send_keys("12345", Keys.ENTER)
    page.expect("tr:has([aria-selected=true]) th", "12345")
    page.each("#grid", "node.scrollTo(1e9, 1e9)")
    assert large.private_cache(24)[-1] == 17640
    page.expect("#cell-17640-24", "☆")
    assert len(page.texts("#grid td")) < 400


def test_a_long_xor_is_folded_and_a_wide_array_scrolls(page, network):
    array = SPPDA(man(500, 499), (250, 250))
    page.open(lone_server(network, array).url("server"))
    page.expect("#explanation h3", "Packet 1 serves 500 users")
    page.find(".xor .more").click()
    page.expect(".xor", xor_of(array, 1))
    page.find("#grid").send_keys(Keys.CONTROL, Keys.END)
    page.expect("#explanation h3", "★ Helper row 500 of user 500")
    assert page.each("[aria-selected=true]", "node.id") == ["cell-500-500"]


def test_the_tiers_and_the_saving_are_shown(page, network):
    files = {name: random_bytes(1 << 16, name) for name in "abc"}
    net = network(files, sizing=Sizing(80 << 10, 0, {b"a": 1}, 1))
    page.open(net.url("server"))
    basis = "by given popularity, 1 active at once"
    page.expect("#tiers li", "64 KiB hot", "0 B coded", "128 KiB cold", basis)
    assert page.texts("#saved") == []
    net.assert_delivers({"a": files["a"]})
    net.assert_delivers({"a": files["a"]})
    wait_until(lambda: "fewer than the 128 KiB of no cache" in "".join(page.texts("#saved")))
    page.open("about:blank")


def test_an_uneven_array_and_the_cost_of_a_newcomer_are_shown(page, network):
    site = Named(network, {"a": random_bytes(1 << 16)})
    site.scheme = 'helper_memory = ["2/3", "1/3"]\nprivate_memory = 0\nmax_subfiles = 12'
    site.start(north="ab", south="c")
    page.open(site.net.url("server"))
    page.expect("#scheme dd", "3", "3", "1\u20132", "1\u20132", "2", "0.667", "1.33")
    assert page.texts("#membership") == []
    site.write(north="b", south="c")
    site.hang_up()
    wait_until(lambda: "1 empty seat" in "".join(page.texts("#membership")))
    page.expect("#users .name", "b", "c")
    page.open("about:blank")
