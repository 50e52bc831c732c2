"""The video how-to's commands, with a shorter film and players that tell how they fared."""

import re

from tests.support import ROOT, code_blocks

PAGE = ROOT / "docs/how-to/video.md"
_UNDER_COMPOSE = """\
chmod -R o+rX cinema/library
export SPPDA_LIBRARY=./cinema/library
docker compose up --detach
docker compose exec -T server sppda status --wait-ready 60

players=
for k in 1 2 3 4 5; do
  address=$(docker compose port user-$k 8700)
  ffmpeg -nostdin -v error -re -i http://$address/files/hls/film.m3u8 -c copy -f null - &
  players="$players $!"
  sleep 4
done
wait $players
docker compose exec -T server sppda status | grep Traffic
docker compose down --volumes
"""
FILM, SEGMENTS, START, PLAY, STOP, COMPOSE = (
    block.replace("-t 60", "-t 6")
    .replace("sleep 4", "sleep 0.3")
    .replace("wait $players", "for one in $players; do wait $one; echo player: $?; done")
    .replace("-f null -", "-progress pipe:1 -stats_period 60 -f null -")
    for block in [*code_blocks(PAGE, "sh"), _UNDER_COMPOSE]
)


def assert_played_to_the_end(printed, players):
    """ffmpeg skips a segment that it cannot get, so its frames are counted too."""
    assert re.findall(r"(?m)^player: (\d+)", printed) == ["0"] * players, printed
    assert printed.count("frame=150\n") == players, printed
    assert re.search(r"Traffic: payload [\d.]+ [KM]iB", printed), printed
