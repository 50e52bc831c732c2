"""The savings and the nodes' names in Chromium, against real daemons."""

import json
from datetime import date, timedelta

import pytest
from selenium.webdriver.support.select import Select

from tests.server.caching.named import Named
from tests.support import MIB, distinct_files, wait_until

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("dashboard")]

MARKUP = "<img src><b>"


def test_the_page_opens_with_a_new_networks_loss_and_calls_nodes_by_name(page, network):
    site = Named(network, distinct_files(1, MIB))
    site.start(north="ab", south="c")
    page.open(site.net.url("server"))
    page.expect("#sites tbody th", "north", "south")
    assert page.each("main > *", "node.id")[:2] == ["savings", "scheme"]
    assert page.texts("#saved-total .amount")[0].startswith("\N{MINUS SIGN}")
    assert page.texts("#savings-advice")[0].startswith("No reader has been served yet.")
    assert page.texts("#daily-chart .loss")
    page.expect("#grid thead th", "", "north", "south", "Row", "a", "b", "c")
    site.net.kill(site.nodes["south"])
    page.expect("#degraded li", "Degraded helper path of user c: Helper south is not connected.")
    page.open("about:blank")


def test_earlier_days_are_drawn_for_each_site_and_names_stay_text(page, network):
    net, today = network({"a": b"a"}, start=False), date.today()
    recent, old = str(today - timedelta(2)), str(today - timedelta(50))
    days = {old: {"1": [4 * MIB, MIB]}, recent: {"1": [4 * MIB, MIB], MARKUP: [MIB, 2 * MIB]}}
    total = {"1": [8 * MIB, 2 * MIB], MARKUP: [MIB, 2 * MIB]}
    stored = {"format": 1, "since": old, "total": total, "days": days, "users": {}}
    net.state("server").mkdir(exist_ok=True)
    (net.state("server") / "savings.json").write_text(json.dumps(stored))
    net.start("server")
    wait_until(lambda: "serving" in net.log("server"))
    assert net.metrics("server")['sppda_site_day_saved_bytes{days_ago="2",site="1"}'] == 3 * MIB

    page.open(net.url("server"), width=360)
    page.expect("#savings-figures .amount", "0 B", "5 MiB 55%")
    page.expect("#sites tbody th", "Site 1", "Site 2", f"{MARKUP} (left)")
    page.expect("#daily-detail", "These 30 days: 5 MiB served · 3 MiB on the link · 2 MiB saved")
    assert not page.texts("main img") and page.each("html", "node.scrollWidth <= 360") == [True]
    Select(page.find("#daily-span")).select_by_value("90")
    page.expect("#daily-detail", "These 90 days: 9 MiB served · 4 MiB on the link · 5 MiB saved")
    Select(page.find("#daily-site")).select_by_index(3)
    page.hover(f"[data-date='{recent}']")
    loss = "\N{MINUS SIGN}1 MiB saved"
    page.expect("#daily-detail", f"{recent}: 1 MiB served · 2 MiB on the link · {loss}")
    Select(page.find("#daily-site")).select_by_index(2)
    page.expect("#daily-chart text", "Nothing on these days")
    page.open("about:blank")
