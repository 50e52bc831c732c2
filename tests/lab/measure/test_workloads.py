import csv
import json
import shutil
import subprocess

import pytest

from sppda_lab.config.deployment import Deployment
from sppda_lab.measure import workload_meter
from sppda_lab.measure.meter import Link
from sppda_lab.testbed.hosts import why_not_sealed
from tests.support import PAIR, SPPDA_COMMAND, assert_one_sentence, need, run_json, run_sppda

SCHEME = ["--profile", "2", "--helper-memory", "0", "--private-memory", "1/2"]
SCHEME += ["--max-subfiles", "2"]


@pytest.mark.root
def test_players_on_a_sealed_link_with_both_baselines_and_a_trace_that_replays(tmp_path):
    need("nginx")
    result = run_json(
        *("measure", *SCHEME, "--workload", "players", "--duration", "2s", "--form", "dash"),
        *("--link-rate", "50mbit", "--csv", tmp_path / "p.csv", "--trace", tmp_path / "t.csv"),
    )
    coded, uncoded, nginx = points = result["points"]
    assert (result["workload"], result["bitrate"], result["duration"]) == ("players", 2e6, 2)
    assert [point["delivery"] for point in points] == ["coded", "uncoded", "nginx"]
    assert coded["theory_bytes"] == pytest.approx(250_000, rel=0.01)
    assert coded["theory_bytes"] < coded["link_bytes"] < coded["kernel_bytes"]
    assert uncoded["kernel_bytes"] > 500_000 and 500_000 < nginx["kernel_bytes"] < 600_000
    assert coded["placement_bytes"] > 0 and nginx["placement_bytes"] is None
    assert all(0 < one["first_byte_seconds"] <= one["first_segment_seconds"] for one in points)
    rows = csv.DictReader((tmp_path / "p.csv").read_text().splitlines())
    assert [int(row["kernel_bytes"]) for row in rows] == [one["kernel_bytes"] for one in points]
    replayed = run_json("replay", *SCHEME, "--simulate", "--trace", tmp_path / "t.csv")
    assert replayed["requested_bytes"] == pytest.approx(2 * coded["user_bytes"], abs=20)


def test_folders_without_privilege_are_measured_on_loopback():
    drop = [] if why_not_sealed() else ["setpriv", "--bounding-set=-all"]
    arguments = ["measure", *SCHEME, "--workload", "folders", "--file-size", "500kB", "--json"]
    command = [*drop, *SPPDA_COMMAND, *arguments, "--no-baselines"]
    done = subprocess.run(command, capture_output=True, text=True)
    (point,) = json.loads(done.stdout)["points"]
    assert (point["theory_bytes"], point["kernel_bytes"], point["stalls"]) == (250_000, None, None)
    assert "folder of 488.3 KiB" in " ".join(done.stderr.split())


def test_without_nginx_its_row_is_left_out(monkeypatch, capsys):
    monkeypatch.setattr(shutil, "which", lambda name, path=None: None)
    folders, link = workload_meter.Folders(1000, seed=0), Link(sealed=False)
    points = workload_meter.measure_workload(
        Deployment(PAIR), [PAIR], folders, link, baselines=True
    )
    assert [point.delivery for point in points] == ["coded", "uncoded"]
    assert "nginx is not installed" in capsys.readouterr().err


def test_flags_that_do_not_fit_the_workload_are_refused(tmp_path):
    for workload, option, value, word in [
        ("files", "--bitrate", "2mbit", "--workload players"),
        ("folders", "--html", tmp_path / "r.html", "--workload files"),
        ("players", "--file-size", "1MB", "files or folders"),
        ("players", "--duration", "60", "60s"),
        ("players", "--form", "flash", "flash"),
        ("players", "--trace", tmp_path / "no/t.csv", "t.csv"),
    ]:
        assert_one_sentence(run_sppda("measure", "--workload", workload, option, value), 2, word)
