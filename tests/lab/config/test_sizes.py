"""Sizes work wherever a scheme does."""

import pytest

from sppda import InputError
from sppda_lab.compose.contract import from_environment, to_environment
from sppda_lab.config.network_file import load_network
from sppda_lab.config.network_writer import save_network
from sppda_lab.config.scheme import Flags, choose
from sppda_server.caching.sizing import Sizing
from tests.support import distinct_files, make_library, run_json

SIZES = ["--profile", "2,1", "--helper-size", "120kB", "--private-size", "120000"]
SIZES += ["--max-subfiles", "12"]


def test_sizes_travel_through_a_network_file_and_a_compose_file(tmp_path):
    (tmp_path / "weights.csv").write_text("a $b,3\nc,1\n")
    (path := tmp_path / "network.toml").write_text(
        '[scheme]\nprofile = "3,2"\nhelper-size = 1.5 GiB\nprivate_size = 0\n'
        'popularity = "weights.csv"\nactive_users = 2\n'
    )
    loaded = load_network(path)
    assert loaded.sizing == Sizing(3 << 29, 0, {b"a $b": 3, b"c": 1}, 2)
    save_network(loaded, path)
    assert load_network(path).sizing == from_environment(to_environment(loaded)).sizing
    assert load_network(path).sizing == loaded.sizing


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"private_size": None}, "Missing --private-size"),
        ({"helper_memory": "1/2"}, "--helper-size does not go with --helper-memory"),
        ({"helper_size": "50%"}, "helper size '50%' is not a size"),
        ({"private_size": "-1"}, "private size '-1' is not a size"),
        ({"active_users": 6}, "from 1 to 5"),
        ({"active_users": float("nan")}, "from 1 to 5"),
    ],
)
def test_bad_flags_are_named(flags, words):
    with pytest.raises(InputError, match=words):
        choose(Flags(**{"profile": "3,2", "helper_size": "1MB", "private_size": "0"} | flags))


def test_long_files_stay_in_step_to_their_last_stripe():
    sizes = ["--helper-size", "8MB", "--private-size", "3MB", "--max-subfiles", "32"]
    demo = run_json("demo", "--profile", "3,2", *sizes, "--file-size", "8MiB")
    assert demo["payload_bytes"] == pytest.approx(demo["rate"] * (8 << 20), rel=0.001)


@pytest.mark.slow
def test_demo_measure_and_plan_reach_the_rate_of_the_same_shares(tmp_path):
    """The caches are large enough not to pay for their folders."""
    sizes = [*SIZES, "--helper-size", "480kB", "--private-size", "480000"]
    library = make_library(tmp_path, distinct_files(3, 480_000))
    demo = run_json("demo", *sizes, "--library", library)
    assert demo["payload_bytes"] == 160_000 and demo["tiers"]["coded"]["bytes"] == 1_440_000
    assert run_json("plan", *sizes, "--library", library)["rate"] == demo["rate"]
    (point,) = run_json("measure", *sizes, "--file-size", "480kB", "--no-baselines")["points"]
    assert (point["payload_bytes"], point["rate"]) == (160_000, pytest.approx(1 / 3))
