"""Real HLS titles, and ffmpeg as their player."""

import os
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sppda_lab.workloads.deliveries import Source, Traffic, counted
from sppda_lab.workloads.titles import Segment, Title
from sppda_lab.workloads.traces import Request
from sppda_lab.workloads.viewers import Viewer

_FFMPEG = ["ffmpeg", "-nostdin", "-v", "error", "-y"]
_SEGMENT_SECONDS = 2
_CHECKSUM = ["-c", "copy", "-f", "md5"]


def encode_titles(folder: Path, count: int, seconds: float, bits: float) -> list[Title]:
    """Into folder/library. One film is encoded. Each title has other timestamps and stream ids."""
    film, library, titles = folder / "film.ts", folder / "library", []
    picture = ["-f", "lavfi", "-i", f"testsrc2=320x180:25:{seconds},noise=alls=30:allf=t"]
    codec = ["-c:v", "mpeg2video", "-b:v", f"{bits:.0f}", "-g", str(25 * _SEGMENT_SECONDS)]
    subprocess.run([*_FFMPEG, *picture, *codec, film], check=True)
    for n in range(count):
        (home := library / f"title-{n}").mkdir(parents=True)
        own = ["-output_ts_offset", str(1000 * n), "-streamid", f"0:{256 + n}"]
        hls = ["-f", "hls", "-hls_time", str(_SEGMENT_SECONDS), "-hls_playlist_type", "vod"]
        playlist = home / "index.m3u8"
        subprocess.run([*_FFMPEG, "-i", film, "-c", "copy", *own, *hls, playlist], check=True)
        names = [line for line in playlist.read_text().split() if not line.startswith("#")]
        first, *segments = (
            Segment(f"{home.name}/{name}", 0, (home / name).stat().st_size, length)
            for name, length in [(playlist.name, 0), *((one, _SEGMENT_SECONDS) for one in names)]
        )
        titles.append(Title(library, home.name, "hls", first, tuple(segments)))
    return titles


def watch_with_ffmpeg(source: Source, viewers: Sequence[Viewer]) -> tuple[Traffic, list[float]]:
    """Also returns how far each player ever fell behind the clock: its stalls, added up."""
    with counted(source) as traffic, ThreadPoolExecutor(len(viewers)) as pool:
        stalled = list(pool.map(lambda viewer: _play(source, viewer), viewers))
    for user, title, start in viewers:
        traffic.requests += [(user, Request(start, part.name, part.size)) for part in title.parts]
    return traffic, stalled


def _play(source: Source, viewer: Viewer) -> float:
    site, playlist = source.network.site, viewer.title.parts[0].name
    checksum = source.network.folder / f"{viewer.user}.md5"
    command = [*_FFMPEG, "-progress", "pipe:1", "-stats_period", "0.1", "-re"]
    command += ["-headers", f"Authorization: Bearer {site.access.token}\r\n"]
    command += ["-i", f"{source.files_urls[viewer.user - 1]}/{playlist}"]
    command += ["-c", "copy", "-f", "null", "-", *_CHECKSUM, str(checksum)]
    time.sleep(viewer.start)
    with site.hosts.inside("user-1"):
        environment = os.environ | {"no_proxy": "*"}
        player = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)
    behind = []
    with player:
        for line in player.stdout or ():
            key, _, value = line.strip().partition("=")
            if key == "out_time_us" and value.isdecimal():
                behind.append(time.monotonic() - int(value) / 1e6)
    local = [*_FFMPEG, "-i", str(viewer.title.library / playlist), *_CHECKSUM, "-"]
    if player.returncode or checksum.read_bytes() != subprocess.check_output(local):
        raise SystemExit("ffmpeg failed, or played other bytes.")
    return max(behind) - behind[0]
