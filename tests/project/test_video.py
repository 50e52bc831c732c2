"""The video how-to's commands for local daemons, with the real ffmpeg."""

import re

import pytest

from tests.pages import on_free_ports, run_script
from tests.support import EXAMPLES, need
from tests.video_page import FILM, PAGE, PLAY, SEGMENTS, START, STOP, assert_played_to_the_end


@pytest.mark.slow
def test_five_players_read_the_film_as_hls_and_as_dash(tmp_path):
    need("ffmpeg")
    (tmp_path / "examples").symlink_to(EXAMPLES)
    dash = PLAY.replace("hls/film.m3u8", "dash/film.mpd")
    script = on_free_ports(FILM + SEGMENTS + START + PLAY + dash + STOP, first=240)
    assert_played_to_the_end(run_script(script, tmp_path, seconds=170), 10)
    for name in re.findall(r"/files/([\w/.]+)", PAGE.read_text()):
        assert (tmp_path / "cinema/library" / name).is_file()
