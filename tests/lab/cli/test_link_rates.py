"""`sppda plan --bitrate`."""

import itertools
from fractions import Fraction

import pytest

from sppda import UnevenPDA, man, product
from sppda.arrays.bounds.rates import active_rate
from sppda_lab.config.scheme import example
from sppda_lab.terminal.display import spell_bitrate
from tests.support import (
    ROOT,
    assert_one_sentence,
    code_blocks,
    distinct_files,
    make_library,
    run_json,
    run_sppda,
)

SHARES = ["--profile", "3,2", "--helper-memory", "1/2", "--private-memory", "1/6"]
SHARES += ["--max-subfiles", "6"]
SIZES = ["--profile", "2,1", "--private-size", "480kB", "--max-subfiles", "12"]


@pytest.mark.parametrize(
    "array",
    [
        example(),
        product(man(3, 1), man(4, 1), (4, 2, 1)),
        UnevenPDA([[0, 1, 2], [1, 0, 3], [0, 4, 0]]),
        man(3, 3),
    ],
)
def test_the_rate_is_the_mean_over_every_choice_of_viewers(array):
    for active in range(1, array.users + 1):
        choices = list(itertools.combinations(range(array.users), active))
        needed = sum(len(set(array.cells[:, users].flat) - {0}) for users in choices)
        assert active_rate(array, active) == Fraction(needed, len(choices) * array.subfiles)


def test_all_users_watch_unless_fewer_are_named():
    plain, found = run_json("plan", *SHARES), run_json("plan", *SHARES, "--bitrate", "3mbit")
    link = {"bitrate": 3e6, "active_users": 5, "coded": 1.5e6, "ordinary": 5e6, "no_cache": 15e6}
    assert found["settings"].pop("bitrate") == "3mbit"
    assert found.pop("link") == pytest.approx(link) and found == plain
    alone = run_json("plan", *SHARES, "--bitrate", "3mbit", "--active-users", 1)["link"]
    assert alone["coded"] == alone["ordinary"] == pytest.approx(1e6)


def test_nobody_watches_from_a_spare_seat():
    found = run_json("plan", *SHARES, "--spare-seats", 1, "--bitrate", "1mbit")
    assert found["link"]["active_users"] == 5
    assert found["link"]["coded"] == pytest.approx(1e6 * found["rate_without_spares"])


def test_the_viewers_may_be_counted_beside_a_network_file(tmp_path):
    (path := tmp_path / "network.toml").write_text(
        '[scheme]\nprofile = "3,2"\nhelper_memory = "1/2"\nprivate_memory = "1/6"\nmax_subfiles = 6'
    )
    viewers = ["--bitrate", "2mbit", "--active-users", 2]
    assert run_json("plan", "--config", path, *viewers) == run_json("plan", *SHARES, *viewers)


def test_with_sizes_the_tiers_are_compared_with_caches_of_the_most_popular_files(tmp_path):
    library = make_library(tmp_path / "library", distinct_files(3, 480_000))
    flags = ["plan", *SIZES, "--library", library, "--bitrate", "1mbit"]
    even = run_json(*flags, "--helper-size", "480kB")["link"]
    assert (even["coded"], even["ordinary"]) == pytest.approx((1e6 / 3, 1e6))

    (weights := tmp_path / "weights.csv").write_text("f1,1\nf2,6\nf3,3\n")
    flags += ["--helper-size", "240kB,480kB", "--popularity", weights, "--active-users", 1.5]
    found = run_json(*flags)
    assert found["link"]["coded"] == pytest.approx(1.5e6 * found["expected_share"])
    assert found["link"]["ordinary"] == pytest.approx(1.5e6 * (0.25 + 0.25 + 0.1) / 3)
    assert "Link rate for 1.5 viewers of 1 Mbit/s" in run_sppda(*flags).stdout


def test_the_manual_shows_what_is_printed():
    (block,) = (
        one for one in code_blocks(ROOT / "docs/topics/arrays.md", "console") if "--bitrate" in one
    )
    command, _, shown = block.partition("\n...\n")
    assert run_sppda(*command.split()[2:]).stdout.endswith(shown)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        *((["--bitrate", one], "like 2mbit") for one in ("fast", "2", "", "-2mbit", "9" * 400)),
        *(
            (["--bitrate", "2mbit", "--active-users", one], "whole number from 1 to 5")
            for one in ("0", "6", "2.5", "nan", "inf")
        ),
        (["--active-users", "2"], "needs --bitrate"),
    ],
)
def test_bad_input_is_named(flags, words):
    assert_one_sentence(run_sppda("plan", *SHARES, *flags), 2, words)


def test_a_rate_keeps_three_digits_in_any_unit():
    spelled = list(map(spell_bitrate, [0, 666_667, 999_900, 2.5e6, 1.234e13]))
    assert spelled == ["0 bit/s", "667 kbit/s", "1 Mbit/s", "2.5 Mbit/s", "12,300 Gbit/s"]
