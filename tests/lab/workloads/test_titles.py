import re
from itertools import accumulate

import pytest

from sppda_lab.workloads.folders import write_folder
from sppda_lab.workloads.titles import FORMS, write_title


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("form", FORMS)
def test_a_title_has_its_length_and_rate_and_follows_its_seed(tmp_path, form):
    title, _, _ = (
        write_title(tmp_path / library, "t", seconds=20, bits=80_000, form=form, seed=seed)
        for library, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    files, sizes = contents(tmp_path / "a"), [segment.size for segment in title.segments]
    assert files == contents(tmp_path / "b") != contents(tmp_path / "c")
    assert title.size == sum(map(len, files.values())) and title.seconds == pytest.approx(20)
    assert sum(sizes) == pytest.approx(200_000, abs=40) and len(sizes) == 40
    assert 2500 < min(sizes) < 4000 and 6000 < max(sizes) < 7500
    assert (title.playlist is None) == (form in ("numbered", "file"))


@pytest.mark.parametrize("form", ["hls", "hashed", "ranges", "dash"])
def test_the_playlist_names_the_segments(tmp_path, form):
    title = write_title(tmp_path, "t", seconds=6, bits=8000, form=form, seed=1)
    text = (tmp_path / title.playlist.name).read_text()
    names = re.findall(r"(?m)^\w.*", text)
    if form == "dash":
        lengths = [int(one) for one in re.findall(r' d="(\d+)"', text)]
        names = [f"chunk-0-{time}.ts" for time in [0, *accumulate(lengths[:-1])]]
        assert len(set(lengths)) > 1
    assert [f"t/{name}" for name in names] == [segment.name for segment in title.segments]
    if form == "ranges":
        assert re.findall(r"BYTERANGE:(.*)", text) == [
            f"{segment.size}@{segment.offset}" for segment in title.segments
        ]


def test_a_folder_has_its_size_and_a_heavy_tail(tmp_path):
    folder, again = (
        write_folder(tmp_path / library, "f", size=600_000, median=1000, seed=1) for library in "ab"
    )
    files, sizes = contents(tmp_path / "a"), sorted(folder.sizes.values())
    assert files == contents(again.library) and sum(sizes) == 600_000
    assert {name: len(data) for name, data in files.items()} == folder.sizes
    assert 700 < sizes[len(sizes) // 2] < 1400 and sizes[-1] > 10_000
