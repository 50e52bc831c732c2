import math
import random
import tracemalloc
from pathlib import Path

import pytest

from sppda_client.prediction import index
from sppda_client.prediction.playlists import Playlist, read_playlist
from sppda_client.prediction.predictor import Predictor
from sppda_client.prediction.runs import MOST_RUNS
from sppda_client.prediction.segments import END, Segment

SAMPLES = Path(__file__).parent / "ffmpeg"


class Daemon:
    """A predictor with a clock."""

    def __init__(self):
        self.predictor, self.now = Predictor(), 0.0

    def fetch(self, name, text=None):
        data = (SAMPLES / name).read_bytes() if text is None else text.encode()
        self.read(name)
        self.predictor.learn(name.encode(), read_playlist(name.encode(), data))

    def title(self, folder="t", numbers=range(200), seconds=2):
        lines = "".join(f"#EXTINF:{seconds},\n{n}.ts\n" for n in numbers)
        self.fetch(f"{folder}/index.m3u8", "#EXTM3U\n" + lines)

    def read(self, *reads, gap=0.0):
        for one in reads:
            self.now += gap
            read = Segment(one.encode()) if isinstance(one, str) else Segment(*one)
            self.predictor.observe(read, self.now)

    def play(self, numbers, folder="t", gap=0.0):
        self.read(*(f"{folder}/{n}.ts" for n in numbers), gap=gap)

    def runs(self):
        return self.predictor.runs(self.now)

    def segments(self):
        return [one.segment for one in self.runs()[0].predictions()]

    def chances(self):
        return [one.chance for one in self.runs()[0].predictions()]

    def nexts(self):
        """The next name of each run that is not paused."""
        active = [run for run in self.runs() if not run.is_paused]
        return [next(run.predictions()).segment.name.decode() for run in active]


@pytest.fixture
def daemon():
    return Daemon()


@pytest.fixture(params=["listed", "numbered"])
def either(request, daemon):
    if request.param == "listed":
        daemon.title(numbers=range(1000))
    return daemon


def test_a_playlist_is_predicted_from_the_first_request_and_ever_deeper(daemon):
    daemon.title()
    assert (daemon.runs(), daemon.predictor.wake_at) == ([], math.inf)
    for hits in range(40):
        daemon.play([hits])
        ahead = range(hits + 1, hits + 1 + min(2 + 2 * hits, 48))
        assert daemon.segments() == [Segment(b"t/%d.ts" % n) for n in ahead]


@pytest.mark.parametrize(("before", "then"), [([0], [1]), ([0, 1], []), ([1, 0], [2])])
def test_a_playlist_that_is_learned_late_gives_one_run(daemon, before, then):
    daemon.play(before)
    daemon.title(numbers=[0, 1, 2, 9])
    daemon.play(then)
    assert len(daemon.runs()) == 1
    assert daemon.segments()[-1] == Segment(b"t/9.ts")


@pytest.mark.parametrize("master_first", [True, False])
def test_of_the_renditions_that_ffmpeg_probes_only_those_it_plays_are_predicted(
    daemon, master_first
):
    playlists = ["master/master.m3u8", *(f"master/v{n}/index.m3u8" for n in range(3))]
    for name in playlists if master_first else reversed(playlists):
        daemon.fetch(name)
    daemon.read(*(f"master/v{v}/index{n}.ts" for v in range(3) for n in range(2)))
    assert daemon.nexts() == ["master/v2/index2.ts"]
    daemon.read("master/v1/index2.ts", "master/v2/index2.ts")
    assert daemon.nexts() == ["master/v2/index3.ts", "master/v1/index3.ts"]


def test_an_init_segment_is_not_one_of_three_in_a_row(daemon):
    daemon.fetch("timeline/a.mpd")
    daemon.read("timeline/init-stream0.m4s", "timeline/c0-0.m4s", "timeline/c0-20480.m4s")
    assert daemon.nexts() == []
    daemon.read("timeline/c0-40960.m4s")
    assert daemon.nexts() == ["timeline/c0-61440.m4s"]


def test_nothing_is_predicted_at_or_past_the_end(daemon):
    daemon.fetch("number/a.mpd")
    for n in range(1, 6):
        daemon.read(f"number/chunk-stream0-0000{n}.m4s")
        assert len(daemon.runs()) == (n < 4)


@pytest.mark.parametrize("end", [71816, END])
def test_the_byte_ranges_of_a_playlist_are_predicted_exactly(daemon, end):
    daemon.fetch("single/index.m3u8")
    name = b"single/index.ts"
    daemon.read((name, 0, 36284), (name, 36284, end))
    assert len(daemon.runs()) == 1
    assert daemon.segments() == [(name, 71816, 107160), (name, 107160, 126148)]


def test_a_request_that_covers_the_whole_file_stands_for_its_entry(daemon):
    daemon.fetch("a.m3u8", "".join(f"#EXTINF:2,\n#EXT-X-BYTERANGE:9@5\n{n}\n" for n in "xyz"))
    daemon.read("x", "y")
    assert daemon.segments() == [(b"z", 5, 14)]
    daemon.title()
    daemon.read((b"t/0.ts", 0, 5000))
    assert daemon.nexts()[0] == "t/1.ts"


def test_an_interlude_that_is_listed_twice_does_not_mislead_the_run(daemon):
    daemon.title(numbers=[0, "ad", 1, 2, "ad", 3])
    daemon.play([1, 2, "ad"])
    assert daemon.nexts() == ["t/3.ts"]


@pytest.mark.parametrize("behind", [0, 2])
def test_a_run_carries_on_as_a_live_playlist_slides(daemon, behind):
    """The reader is at the old end of the window, or at the new one."""
    for first in range(30):
        daemon.title(numbers=range(first, first + 3))
        if first:
            assert daemon.nexts() == [f"t/{first + behind}.ts"]
        daemon.play([first + behind], gap=2)
    daemon.title(numbers=range(30, 200))
    assert len(daemon.segments()) == 48
    daemon.predictor.learn(b"t/index.m3u8", Playlist())
    assert daemon.runs() == []


@pytest.mark.parametrize(
    "order",
    [
        [1, 0, 2, 3, 4, 5],
        [0, 1, 3, 2, 4, 5],
        [0, 1, 2, 4, 3, 5],
        [0, 1, 2, 4, 5],
        [0, 1, 2, 2, 3, 4, 5, 5],
    ],
)
def test_requests_may_be_swapped_skipped_or_repeated(either, order):
    either.play(order)
    assert either.nexts() == ["t/6.ts"]
    assert len(either.segments()) >= 8


def test_dozens_of_viewers_of_one_title_each_have_a_run(either):
    dice, places = random.Random(1), list(range(0, 900, 25))
    for turn in range(12):
        either.play([place + turn for place in dice.sample(places, len(places))], gap=2 / 36)
    assert sorted(either.nexts()) == sorted(f"t/{place + 12}.ts" for place in places)
    assert all(len(list(run.predictions())) >= 20 for run in either.runs())


def test_a_class_that_starts_a_title_together_is_followed(either):
    starts = [n * 0.37 for n in range(20)]
    for either.now, number in sorted((start + 2 * n, n) for start in starts for n in range(15)):
        either.play([number])
    assert len(either.segments()) >= 20


def test_the_least_recently_advanced_run_makes_room(daemon):
    daemon.title(numbers=range(1000))
    for turn in range(70):
        daemon.play([turn, 200 + 5 * turn, 201 + 5 * turn])
    assert len(daemon.runs()) == MOST_RUNS
    assert daemon.nexts()[:2] == ["t/547.ts", "t/70.ts"]
    assert "t/202.ts" not in daemon.nexts()


def test_a_scan_of_other_files_does_not_push_a_viewer_out(either):
    either.play(range(5))
    either.read(*(f"{n}/photo{n * 7}.jpg" for n in range(2000)))
    either.play([5])
    assert either.nexts() == ["t/6.ts"]


@pytest.mark.parametrize(("seconds", "patience"), [(6, 18), (0.2, 2)])
def test_a_run_pauses_resumes_and_ends(daemon, seconds, patience):
    daemon.title(seconds=seconds)
    daemon.play(range(10))
    (run,) = daemon.runs()
    assert daemon.predictor.wake_at == patience
    assert daemon.predictor.runs(patience - 0.01) == [run] and not run.is_paused
    assert daemon.predictor.runs(patience) == [run] and run.is_paused
    assert daemon.predictor.wake_at == 120
    daemon.play([10], gap=100)
    assert daemon.runs() == [run] and not run.is_paused
    assert len(daemon.segments()) == 22 and daemon.chances()[0] > 0.99
    assert daemon.predictor.runs(220) == []
    assert daemon.predictor.wake_at == math.inf


def test_after_a_seek_the_old_run_pauses(either):
    either.play(range(20), gap=2)
    either.play(range(100, 105), gap=2)
    assert either.nexts() == ["t/105.ts"]
    assert [run.is_paused for run in either.runs()] == [False, True]


@pytest.mark.parametrize("seconds", [1, 2, 5.9])
def test_a_steady_player_is_trusted_and_never_paused_after_its_burst(either, seconds):
    either.play(range(15), gap=0.01)
    for number in range(15, 60):
        either.now += seconds
        assert either.nexts() == [f"t/{number}.ts"]
        assert either.chances()[9] >= 0.7
        either.play([number])
    assert either.chances() == sorted(either.chances(), reverse=True)


def test_a_fast_download_pauses_two_seconds_after_it_stops(daemon):
    daemon.play(range(1000), gap=0.1)
    assert daemon.predictor.wake_at == pytest.approx(daemon.now + 2)


@pytest.mark.parametrize(
    ("reads", "expected"),
    [
        (["s998.ts", "s999.ts"], "s1000.ts"),
        (["s999.ts", "s1000.ts"], "s1001.ts"),
        (["s0098.m4s", "s0099.m4s"], "s0100.m4s"),
        (["1_720_5.ts", "1_720_6.ts"], "1_720_7.ts"),
        (["1_720_5.ts", "1_721_5.ts"], "1_722_5.ts"),
        (["d1/720_5.mp4", "d2/720_5.mp4"], "d3/720_5.mp4"),
        (["a.7z.001", "a.7z.002"], "a.7z.003"),
        (["%d 1", "%d 2"], "%d 3"),
        ([f"s{10**30 - 2}", f"s{10**30 - 1}"], f"s{10**30}"),
        (["t0", "t9000", "t18000"], "t27000"),
        (["t0", "t2", "t4", "t6"], "t8"),
        (["t0", "t9000"], None),
        (["s2", "s1"], None),
        (["a1", "b2"], None),
        (["s1", "s1"], None),
        (["v0/a.m3u8", "v1/a.m3u8"], None),
        (["9" * 5000, "1" + "0" * 5000], None),
    ],
)
def test_numbered_names(daemon, reads, expected):
    daemon.read(reads[0])
    assert daemon.runs() == []
    daemon.read(*reads[1:])
    assert daemon.nexts() == ([expected] if expected else [])


@pytest.mark.parametrize("form", ["stream{track}-{n:05}.m4s", "{n}-track{track}.m4s"])
def test_numbered_sound_and_picture_alternate_as_two_runs(daemon, form):
    for n in range(1, 12):
        daemon.read(*(form.format(track=track, n=n) for track in (0, 1)), gap=1)
    assert daemon.nexts() == [form.format(track=track, n=12) for track in (1, 0)]


def test_contiguous_ranges_go_on_at_the_last_length(daemon):
    daemon.read((b"f", 100, 200))
    assert daemon.runs() == []
    daemon.read((b"f", 200, 300))
    assert daemon.segments()[0] == (b"f", 300, 400)
    daemon.read((b"f", 300, 350), (b"f", 400, 450), (b"f", 350, 400), (b"f", 450, 470))
    assert len(daemon.runs()) == 1
    assert daemon.segments()[:2] == [(b"f", 470, 490), (b"f", 490, 510)]


def test_the_head_tail_and_body_of_an_mp4_predict_nothing(daemon):
    daemon.read("f.mp4", (b"f.mp4", 9000, END), (b"f.mp4", -500, END), (b"f.mp4", 48, END))
    daemon.read((b"f.mp4", 0, 10), (b"f.mp4", 11, 20), (b"g.mp4", 20, 30), (b"g.mp4", 30, 30))
    assert daemon.runs() == []


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize("files", [50, 300, 10_000])
@pytest.mark.parametrize("in_a_row", [1, 2])
def test_readers_that_hop_are_soon_not_predicted(daemon, gap, files, in_a_row):
    dice, offers = random.Random(1), []
    for _ in range(600):
        first = dice.randrange(files)
        daemon.play(range(first, first + in_a_row), gap=gap)
        offers.append(len(daemon.nexts()))
    # Among few files, a hop now and then lands just where another left off.
    assert sum(offers[300:]) / 300 < {50: 1, 300: 0.3, 10_000: 0.02}[files]
    daemon.play(range(12), folder="steady", gap=2)
    assert daemon.nexts()[0] == "steady/12.ts"


def test_readers_that_stop_after_three_are_not_predicted_beyond_that(daemon):
    for first in random.Random(1).sample(range(0, 4000, 10), 30):
        daemon.play(range(first, first + 3), gap=2)
    assert daemon.nexts() == []
    daemon.play([5000, 5001], gap=2)
    assert daemon.segments() == [Segment(b"t/5002.ts")]


def test_old_counts_fade(daemon):
    for first in random.Random(1).sample(range(0, 30_000, 10), 300):
        daemon.play(range(first, first + 2), gap=10)
    assert daemon.runs() == []
    for first in random.Random(1).sample(range(0, 6000, 10), 60):
        daemon.play(range(first, first + 6), folder="u", gap=2)
    daemon.play([0, 1], folder="v")
    assert daemon.chances()[0] > 0.6


def test_runs_that_are_live_or_finished_do_not_count_as_stopped(daemon):
    daemon.title(numbers=range(500))
    daemon.play([0])
    before = daemon.chances()
    daemon.play(range(10, 400, 10))
    assert daemon.chances() == before
    daemon.now += 10
    assert daemon.runs() == []
    other = Daemon()
    other.title()
    other.play([199] * 20, gap=200)
    other.play([0], gap=200)
    assert other.chances() == before


def test_the_playlist_that_was_used_least_recently_is_forgotten(daemon, monkeypatch):
    monkeypatch.setattr(index, "MOST_BYTES", 50_000)
    daemon.title("played")
    for n in range(10):
        daemon.title(f"t{n}")
        daemon.play([n], "played")
    daemon.play([0], "t0")
    daemon.play([0], "t9")
    assert daemon.nexts() == ["t9/1.ts", "played/10.ts"]


def test_memory_is_bounded(daemon, monkeypatch):
    monkeypatch.setattr(index, "MOST_BYTES", 30_000)
    daemon.title()
    tracemalloc.start()
    try:
        for n in range(25):
            daemon.title(f"t{n}", range(100))
        playlists = tracemalloc.get_traced_memory()[0]
        for n in range(1500):
            daemon.read(f"{n * n}/{n}.jpg", (b"%d" % n, 0, 10))
        reads = tracemalloc.get_traced_memory()[0] - playlists
    finally:
        tracemalloc.stop()
    assert playlists < 60_000 and reads < 800_000
