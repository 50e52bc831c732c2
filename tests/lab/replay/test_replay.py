"""`sppda replay`, simulated and through daemons."""

import pytest

from benchmarks.traces import heavy_tailed, write_trace, write_weights, zipf
from sppda import SppdaError, __version__
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.scheme import Flags, choose, example
from sppda_lab.replay import daemons, simulation
from sppda_lab.replay.names import file_name
from sppda_lab.replay.run import replay
from sppda_lab.replay.trace import Timeline, open_trace
from tests.forked import forked_supervisors
from tests.support import assert_one_sentence, run_json, run_sppda

SMALL = ["--profile", "1,1", "--helper-size", "600kB", "--private-size", "200kB"]
PAIR = choose(Flags(None, "1,1", None, None, "0", "0"))
LINES = [
    ("b", 2, "GET /y?1", 200, 600_000),
    ("a", 1, "GET /x", 200, 200_000),
    ("c", 3, "GET /x", 200, 200_000),
    ("a", 4, "GET /x", 200, 200_000),
    ("b", 5, "GET /y?2", 206, 100_000),
    ("b", 6, "POST /x", 200, 7),
    ("a", 7, "GET /../z/", 200, 1_000_000),
    ("a", 8, "GET /x", 200, 0),
]


@pytest.fixture
def log(tmp_path):
    line = '{} - - [15/Jan/2026:12:00:0{} +0000] "{} HTTP/1.1" {} {}\n'
    (path := tmp_path / "access.log").write_text("".join(line.format(*one) for one in LINES) + "?")
    return path


def sized(sizes, helper, private, **more):
    shares = (str(int(share * sum(sizes))) for share in (helper, private))
    return choose(Flags(None, "3,2", None, None, *shares, max_subfiles=64, **more))


@pytest.mark.parametrize("how", [["--simulate"], []], ids=["simulated", "real"])
def test_a_small_log_by_hand(log, how):
    found = run_json("replay", *SMALL, "--trace", log, *how)
    counts = [found[key] for key in ("requests", "requested_bytes", "files", "unreadable_lines")]
    assert counts == [7, 2_300_000, 3, 1] and found["other_requests"] == 1
    # b and c are user 1. Its helper gives up y for x, and then fetches 100 kB of y.
    assert found["baselines"] == {
        "no_cache": 2_300_000,
        "lru": 2_100_000,
        "frequency": 2_100_000,
        "most_popular": 1_800_000,
    }
    # Each file crosses once.
    assert 1_800_000 == found["content_bytes"] < found["link_bytes"]
    assert found["placement_bytes"] < 1200


def test_a_manifest_crosses_once_for_each_cache_that_keeps_it(log):
    """On the fake clock. The real one decides how many pings and pieces of a file are sent."""
    found = run_json("replay", *SMALL, "--trace", log, "--simulate")
    assert found["link_bytes"] - found["content_bytes"] < 2400


def test_it_says_when_sppda_would_not_help_and_draws_the_result(log, tmp_path):
    shares = ["--profile", "1,1", "--helper-memory", "0", "--private-memory", "1/2"]
    done = run_sppda("replay", *shares, "--trace", log, "--simulate", "--plot", tmp_path / "a.svg")
    assert "sppda would not help" in done.stdout and "the first at line 9" in done.stderr
    picture = (tmp_path / "a.svg").read_text()
    assert "LRU at each user" in picture and f'"version": "{__version__}"' in picture


@pytest.mark.parametrize(
    ("text", "words"),
    [("?", "neither an access log"), ("time,user,name,size\n1,a,b\n", "could not be read")],
)
def test_a_trace_without_requests_is_refused(log, text, words):
    log.write_text(text)
    assert_one_sentence(run_sppda("replay", *SMALL, "--trace", log), 2, words)


def test_wrong_bytes_fail_a_real_replay(log, monkeypatch):
    def play(self, wave, now):
        self._library = log.parent
        (log.parent / file_name(b"x").decode()).write_bytes(bytes(200_000))
        return real(self, wave, now)

    real = daemons.Daemons.play
    monkeypatch.setattr(daemons.Daemons, "play", play)
    deployment = choose(Flags(None, "1", None, None, "0", "0"))
    with forked_supervisors(), pytest.raises(SppdaError, match="wrong bytes"):
        replay(deployment, log, simulate=False)


def test_requests_run_together_within_a_window_or_while_the_link_is_busy(tmp_path):
    rows = ["0,a,f,1", "0.05,b,f,1", "0.06,a,g,1", "1,b,f,1", "2,a,f,1", "9,b,f,1"]
    (path := tmp_path / "trace.csv").write_text("\n".join(rows[::-1]))
    with open_trace([path], PAIR) as trace:
        for bits, expected in [
            (None, [[2, 1, 2], [1], [2], [1]]),
            (8, [[2, 1, 2], [1], [2], [1]]),
            (4, [[2, 1, 2], [1, 2], [1]]),
        ]:
            timeline, waves = Timeline(trace, 0.1, bits), []
            for wave in timeline:
                waves.append([request[0] for request in wave])
                timeline.carried(1.25 if bits == 4 else 0.5)
            assert waves == expected


@pytest.mark.parametrize(
    ("times", "seconds", "warning"),
    [
        (["01/02/2026 00:00", "01/03/2026 00:00"], 86400, "with the month first"),
        (["31/01/2026 00:00", "01/02/2026 00:00"], 86400, ""),
        (["46037.5", "46037.75"], 21600, "a spreadsheet's days"),
        (["7.5", "7.75"], 0.25, ""),
    ],
)
def test_times_that_could_mean_two_things(tmp_path, times, seconds, warning):
    (path := tmp_path / "trace.csv").write_text("".join(f"{t};{t};f;1.000\n" for t in times))
    with open_trace([path], PAIR) as trace:
        first, last = trace
    assert (last[0] - first[0], last[3]) == (seconds, 1000)
    assert [warning in one for one in trace.warnings] == [True] * bool(warning)


@pytest.mark.slow
def test_the_simulation_agrees_with_real_daemons(tmp_path):
    sizes, weights = heavy_tailed(40, 60_000, 1_500_000), zipf(40, 0.5)
    trace = write_trace(tmp_path / "trace.csv", sizes, weights, users=5, active=5, rounds=25)
    given = {"popularity": write_weights(tmp_path / "weights.csv", weights), "active_users": 5}
    deployment = sized(sizes, 0.4, 0.2, **given).with_window(0.25)
    with forked_supervisors():
        real, simulated = (replay(deployment, trace, simulate=one).bill for one in (False, True))
    assert real.tiers == simulated.tiers and real.tiers["coded"]["bytes"]
    assert simulated.link_bytes == pytest.approx(real.link_bytes, rel=0.05)
    assert simulated.content_bytes == pytest.approx(real.content_bytes, rel=0.05)
    assert simulated.placement_bytes == pytest.approx(real.placement_bytes, rel=0.05)


@pytest.mark.parametrize("active", [1, 5])
@pytest.mark.parametrize("tiered", [False, True])
def test_larger_stripes_for_long_traces_change_little(tmp_path, monkeypatch, active, tiered):
    sizes = heavy_tailed(300, 2_000_000, 12_000_000)
    trace = write_trace(
        tmp_path / "t", sizes, zipf(300, 0.4), users=5, active=active, rounds=600 // active
    )
    deployment = sized(sizes, 0.4, 0.2) if tiered else Deployment(example())
    scheduled = replay(deployment, trace, simulate=True).total_bytes
    monkeypatch.setattr(simulation, "_MOST_ASKED_STRIPES", 1)
    assert replay(deployment, trace, simulate=True).total_bytes == pytest.approx(
        scheduled, rel=0.04
    )


@pytest.mark.slow
def test_learning_from_empty_beats_lru(tmp_path):
    sizes, shape = heavy_tailed(400, 50_000, 2_000_000), {"users": 5, "active": 1, "rounds": 6000}
    results = []
    for shuffled in (False, True):
        trace = write_trace(tmp_path / "t", sizes, zipf(400, 1), shuffled_midway=shuffled, **shape)
        results.append(result := replay(sized(sizes, 0.15, 0.05), trace, simulate=True))
        assert result.total_bytes < 0.8 * result.baselines["lru"]
        assert result.bill.placement_bytes < 0.005 * result.bill.link_bytes
    asked, *_, sent = results[0].course[1]
    assert sent > 0.7 * asked
