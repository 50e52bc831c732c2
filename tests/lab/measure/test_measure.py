import csv
import json
import re
import subprocess

import pytest

from sppda_lab.config.links import LINKS
from sppda_lab.testbed.hosts import why_not_sealed
from tests.support import ROOT, SPPDA_COMMAND, assert_one_sentence, run_json, run_sppda

PAIR = ["--profile", "2", "--helper-memory", "0", "--max-subfiles", "2"]
SIZE = 4_000_000


@pytest.mark.root
def test_a_shaped_lossy_link_with_both_baselines_and_every_output(tmp_path):
    def networks():
        return [subprocess.check_output(["ip", *words]) for words in (["netns"], ["-br", "link"])]

    before = networks()
    result = run_json(
        *("measure", *PAIR, "--private-memory", "1/2", "--file-size", SIZE),
        *("--transport", "multicast", "--link-rate", "100mbit", "--loss", "1%"),
        *("--csv", tmp_path / "p.csv", "--html", tmp_path / "r.html", "--plot", tmp_path / "r.pdf"),
    )
    assert before[0] == networks()[0] and b"wire0" not in networks()[1]
    coded, uncoded, bare = points = result["points"]
    assert [point["delivery"] for point in points] == ["coded", "uncoded", "no caches"]
    for point, rate in zip(points, (0.5, 1, 2), strict=True):
        assert point["rate"] == rate and point["payload_bytes"] == rate * SIZE
        assert point["payload_bytes"] + point["repair_bytes"] < point["link_bytes"]
        assert point["link_bytes"] < point["kernel_bytes"] < 1.12 * rate * SIZE
        assert point["repair_bytes"] > 0
        assert point["seconds"] > 0.9 * 8 * point["kernel_bytes"] / 100e6  # the link is shaped
    assert (
        coded["placement_bytes"] == uncoded["placement_bytes"] == pytest.approx(2 * SIZE, rel=0.02)
    )
    assert (
        coded["repaid_after"] == pytest.approx(2 / 1.5, rel=0.05) and bare["repaid_after"] is None
    )
    for point in points:
        assert point["total_bytes"] == point["placement_bytes"] + point["link_bytes"]
        assert (
            point["total_kernel_bytes"] == point["placement_kernel_bytes"] + point["kernel_bytes"]
        )
    assert 1.02 < coded["placement_kernel_bytes"] / coded["placement_bytes"] < 1.06
    assert (tmp_path / "r.pdf").read_bytes().startswith(b"%PDF")
    with (tmp_path / "p.csv").open(newline="") as file:
        assert [int(row["kernel_bytes"]) for row in csv.DictReader(file)] == [
            point["kernel_bytes"] for point in points
        ]
    page = (tmp_path / "r.html").read_text()
    assert "<th>whole bill</th>" in page and "<td>uncoded</td>" in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"]


@pytest.mark.root
def test_a_named_link_has_its_figures_unless_a_flag_overrides_one():
    arguments = ["measure", *PAIR, "--private-memory", "1/2", "--file-size", "1MB"]
    result = run_json(*arguments, "--link", "Low orbit", "--delay", "500 ms", "--no-baselines")
    assert (result["link_rate"], result["loss"], result["delay"]) == (100e6, 0.005, 0.5)
    assert result["queue"] == 0.05 and result["points"][0]["seconds"] > 0.5
    done = run_sppda(*arguments, "--link", "low-orbit", "--queue", "0.3s", "--no-baselines")
    assert "a round trip of 40 ms, a far queue of 300 ms" in " ".join(done.stdout.split())


def test_the_page_states_every_named_link():
    page = (ROOT / "docs/how-to/measuring.md").read_text()
    for name, link in LINKS.items():
        times = f"{1000 * link.round_trip:g} ms | {1000 * link.queue:g} ms"
        assert f"| `{name}` | {link.bits / 1e6:g} Mbit/s | {times} |" in page


@pytest.mark.slow
def test_without_privilege_a_sweep_says_so_and_measures_on_loopback(tmp_path):
    drop = [] if why_not_sealed() else ["setpriv", "--bounding-set=-all"]
    arguments = ["measure", *PAIR, "--private-memory", "0,1/2", "--file-size", "1000", "--json"]
    arguments += ["--link-rate", "1mbit", "--no-baselines", "--html", tmp_path / "r.html"]
    done = subprocess.run([*drop, *SPPDA_COMMAND, *arguments], capture_output=True, text=True)
    result = json.loads(done.stdout)
    assert "the link is not shaped" in done.stderr and result["link_rate"] is None
    assert [(p["payload_bytes"], p["kernel_bytes"]) for p in result["points"]] == [
        (2000, None),
        (500, None),
    ]
    assert "not shaped" in (tmp_path / "r.html").read_text()


def test_bad_options_are_refused_before_anything_runs(tmp_path):
    for option, value in [
        ("--loss", "1"),
        ("--link-rate", "fast"),
        ("--delay", "600"),
        ("--queue", "200"),
        ("--queue", "200ms"),  # with no rate
        ("--link", "lunar"),
        ("--csv", tmp_path / "no/p.csv"),
        ("--round-log", tmp_path / "no/r.jsonl"),
        ("--node-link", "user-3"),
        ("--start", "3"),
    ]:
        assert_one_sentence(run_sppda("measure", option, value), 2, str(value))


@pytest.mark.root
def test_helpers_sized_to_their_load_deliver_at_their_rate_by_the_kernels_count():
    scheme = ["--profile", "10,4,2,2,2,2,1,1", "--helper-memory", "1/4", "--private-memory", "0"]
    scheme += ["--size-helpers", "--max-subfiles", "256", "--link-rate", "50mbit"]
    (point,) = run_json("measure", *scheme, "--file-size", 221 * 8000, "--no-baselines")["points"]
    assert point["rate"] <= 4.81 and (point["helper_memory"], point["private_memory"]) == (0.25, 0)
    assert point["payload_bytes"] == point["S"] * point["file_bytes"] // point["F"]
    assert point["link_bytes"] < 1.002 * point["payload_bytes"]
    assert point["link_bytes"] < point["kernel_bytes"] < 1.12 * point["payload_bytes"]
