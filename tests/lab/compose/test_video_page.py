"""The video how-to's commands for Compose, with the real ffmpeg on the host."""

import shlex

import pytest

from tests.lab.compose.stack import Stack, composes
from tests.pages import run_script
from tests.support import need
from tests.video_page import COMPOSE, FILM, SEGMENTS, assert_played_to_the_end

pytestmark = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(600)]


def test_five_players_read_the_film_each_through_its_own_container(image, tmp_path):
    need("ffmpeg")
    with Stack(composes()[0], SPPDA_IMAGE=image) as stack:
        script = COMPOSE.replace("docker compose", shlex.join(stack.command))
        script = script.replace("./cinema", '"$PWD"/cinema')  # the Compose file is elsewhere
        printed = run_script(FILM + SEGMENTS + script, tmp_path, stack.settings, 400)
    assert_played_to_the_end(printed, 5)
