"""Own links, chosen demands and starts, repeats, the log of rounds, and what results name."""

import csv
import json
import statistics
import subprocess
import sys

import pytest

from sppda import InputError, __version__
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.links import LINKS, NamedLink
from sppda_lab.measure.experiment import Demands, Link, parse_demands, parse_own_links
from sppda_lab.testbed.samples import make_library
from tests.support import EXAMPLES, ROOT, TRIO, code_blocks, need, run_json, run_sppda

PAIR = ["--profile", "2", "--helper-memory", "0", "--private-memory", "1/2", "--max-subfiles", "2"]
NAMED = Deployment(TRIO, helper_names=("north", ""), user_names=("ann", "", ""))
TUTORIAL = EXAMPLES / "experiment.py"


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def as_cell(value):
    return (
        json.dumps(value) if isinstance(value, list | dict) else "" if value is None else str(value)
    )


@pytest.mark.parametrize(
    ("workload", "sized"),
    [
        ("files", ["--file-size", "100kB"]),
        ("folders", ["--file-size", "100kB"]),
        ("players", ["--duration", "1s"]),
    ],
)
@pytest.mark.slow
def test_csv_has_all_that_json_has_with_repeats_demands_and_rounds(tmp_path, workload, sized):
    done = run_sppda(
        *("measure", *PAIR, "--workload", workload, *sized, "--no-baselines", "--json"),
        *("--repeats", 2, "--seed", 7, "--demand", "2=1", "--start", "user-2=1.5s"),
        *("--csv", tmp_path / "p.csv", "--round-log", tmp_path / "r.jsonl"),
    )
    result = json.loads(done.stdout)
    (point,) = result.pop("points")
    assert read_csv(tmp_path / "p.csv") == [{k: as_cell(v) for k, v in (point | result).items()}]
    assert not point.keys() & result.keys()

    settings = result["settings"]
    assert (result["version"], result["seed"], settings["workload"]) == (__version__, 7, workload)
    assert (settings["demands"], settings["starts"]) == ({"2": 1}, {"2": 1.5})
    assert settings["scheme"]["helper_memory"] == "0" and "window" not in settings
    runs = point["seconds_runs"]
    assert len(set(runs)) == 2 and min(runs) > 1.5 and "±" in done.stderr
    assert (point["seconds"], point["seconds_stdev"]) == (
        statistics.fmean(runs),
        statistics.stdev(runs),
    )
    rounds = [json.loads(line) for line in (tmp_path / "r.jsonl").read_text().splitlines()]
    assert {one["purpose"] for one in rounds} == {"placement", "delivery"}
    for seed, written in zip((7, 8), point["link_bytes_runs"], strict=True):
        coded = [one for one in rounds if (one["seed"], one["kind"]) == (seed, "coded")]
        assert {(one["point"], one["delivery"], *one["users"]) for one in coded} == {
            (0, "coded", 2)
        }
        assert 0.9 * written < sum(one["payload_bytes"] for one in coded) < written


@pytest.mark.root
def test_own_links_reach_every_delivery_and_the_report(tmp_path):
    result = run_json(
        *("measure", *PAIR, "--transport", "multicast", "--file-size", "1MB", "--repeats", 2),
        *("--node-link", "2:loss=5%,rate=20mbit", "--node-link", "user-1:delay=20ms"),
        *("--html", tmp_path / "r.html", "--round-log", tmp_path / "r.jsonl"),
    )
    assert result["loss"] == 0 and result["node_links"]["user-2"]["loss"] == 0.05
    rounds = [json.loads(line) for line in (tmp_path / "r.jsonl").read_text().splitlines()]
    for n, point in enumerate(result["points"]):
        assert min(point["repair_bytes_runs"]) > 10_000 and min(point["seconds_runs"]) > 0.2
        mine = [
            one for one in rounds if (one["seed"], one["point"], one["kind"]) == (1, n, "coded")
        ]
        assert sum(one["payload_bytes"] for one in mine) == point["payload_bytes_runs"][1]
    page = (tmp_path / "r.html").read_text()
    assert "<td>±" in page and f"sppda {__version__} with seed 0" in page
    assert json.dumps(result["settings"]) in page


@pytest.mark.root
def test_nginx_is_read_across_the_readers_own_link():
    need("nginx")
    result = run_json(
        *("measure", *PAIR, "--workload", "folders", "--file-size", "500kB"),
        *("--demand", "2=2", "--node-link", "2:rate=2mbit"),
    )
    assert [point["seconds"] > 1 for point in result["points"]] == [True] * 3


@pytest.mark.slow
def test_the_figures_name_how_they_were_made(tmp_path, monkeypatch):
    from sppda_lab.measure import figures

    monkeypatch.setattr(figures, "_NETWORKS", [(1, 1, 1, 1)])  # the paper's take long to plan
    figures.redraw(tmp_path, 1000, Link(sealed=False))
    row = read_csv(tmp_path / "figures.csv")[-1]
    assert (row["version"], row["seed"]) == (__version__, "0")
    assert json.loads(row["settings"])["file_size"] == 1000
    for name in ("figures.png", "figures.html"):
        data = (tmp_path / name).read_bytes()
        assert __version__.encode() in data and row["settings"].encode() in data


def test_a_seed_chooses_the_files(tmp_path):
    def files(seed):
        return [(tmp_path / name).read_bytes() for name in make_library(tmp_path, 2, 16, seed)]

    assert files(1) == files(1) and len({*files(0), *files(1)}) == 4


def test_nodes_are_named_in_every_usual_way():
    flags = [
        "ann: rate=5mbit, loss=2%",
        "north:low-orbit,loss=0",
        "3:delay=40ms",
        "relay:narrowband",
    ]
    assert parse_own_links(NAMED, flags) == {
        "user-1": NamedLink(5e6, loss=0.02),
        "helper-1": LINKS["low-orbit"]._replace(loss=0),
        "user-3": NamedLink(round_trip=0.04),
        "relay": LINKS["narrowband"],
    }
    demands = parse_demands(NAMED, ["ann=file-2.bin", "user-3 = 2"], ["3=250ms"])
    assert demands == Demands({1: 2, 3: 2}, {3: 0.25})


@pytest.mark.parametrize(
    ("links", "demands", "starts", "message"),
    [
        (["server:rate=1mbit"], [], [], "shared one"),
        (["4:rate=1mbit"], [], [], "no user-4"),
        (["1:rate=1mbit", "ann:loss=1%"], [], [], "more than one"),
        (["1:speed=1mbit"], [], [], "rate, loss, delay and queue"),
        (["1:loss=1%,loss=2%"], [], [], "once at most"),
        (["1:loss=50%"], [], [], "0 to 30%"),
        (["1:queue=1s"], [], [], "give a rate"),
        ([], ["1=4"], [], "from 1 to 3"),
        ([], ["1=1", "ann=2"], [], "more than one demand"),
        ([], ["north=1"], [], "Only users"),
        ([], ["1=1"], ["2=1s"], "no demand"),
        ([], [], ["2=5"], "500ms or 2s"),
    ],
)
def test_a_wrong_flag_is_named(links, demands, starts, message):
    with pytest.raises(InputError, match=message):
        parse_own_links(NAMED, links)
        parse_demands(NAMED, demands, starts)


def test_the_page_shows_the_tutorial_which_is_short_and_uses_public_names():
    script = TUTORIAL.read_text()
    assert code_blocks(ROOT / "docs/tutorial/experiments.md", "python")[0] == script
    assert script.count("\n") < 40 and "._" not in script
    imports = [line for line in script.splitlines() if "import" in line and "sppda" in line]
    assert imports == ["import sppda", "from sppda_lab import Network"]


@pytest.mark.root
def test_the_tutorial_measures_what_theory_expects(tmp_path):
    rates = {}
    for line in subprocess.check_output([sys.executable, TUTORIAL], cwd=tmp_path).splitlines():
        spread, loss, _, rate = (float(word.partition(b"=")[2]) for word in line.split())
        rates.setdefault((spread, loss), []).append(rate)
    headers, uncoded = 1.047, 5 / 3
    for loss in (0, 0.05, 0.1, 0.15):  # a round costs what its worst receiver needs
        expected = pytest.approx(headers * 0.5 / (1 - loss), rel=0.025)
        assert statistics.median(rates[0, loss]) == expected
    assert rates[4, 0] == [pytest.approx(headers * uncoded, rel=0.025)]
    assert (tmp_path / "experiment.png").read_bytes().startswith(b"\x89PNG")
