"""Ranges as players and download tools send them, and what they cost on the link."""

import email
import random
import subprocess

import pytest

from tests.client.served import STRIPE
from tests.network import KEPT, FileNetwork
from tests.support import MIB, need, random_bytes, same, together

pytestmark = pytest.mark.xdist_group("ranges")

DATA = random_bytes(16 * MIB, "ranges")
WHOLE = len(DATA) // 3


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with FileNetwork(tmp_path_factory.mktemp("ranges"), {"data.pdf": DATA}) as net:
        yield net


def ask(net, user, ranges, name="data.pdf"):
    listed = ",".join(f"{start}-{end - 1}" for start, end in ranges)
    return net.get(user, name, KEPT | {"Range": f"bytes={listed}"})


def test_ranges_in_any_order_and_many_at_once_cost_one_download(net):
    dice = random.Random(1)
    starts = [dice.randrange(len(DATA)) for _ in range(96)]
    ranges = [(start, start + dice.choice([1, 4096, 3 * MIB])) for start in starts]

    def read(some):
        return all(ask(net, 1, [(start, end)]).body == DATA[start:end] for start, end in some)

    with net.counting() as counts:
        assert all(together(read, [ranges[n::8] for n in range(8)]))
    assert 0.8 * WHOLE < counts["link"] < 1.01 * WHOLE


def test_several_ranges_come_as_parts_in_the_order_asked_for(net):
    ranges = [(5 * STRIPE, 5 * STRIPE + 1), (STRIPE - 7, 2 * STRIPE + 7), (0, 10)]
    with net.counting() as counts:
        status, headers, body = ask(net, 2, ranges)
    assert (status, int(headers["Content-Length"])) == (206, len(body))
    assert counts["payload"] == 4 * STRIPE // 3
    head = f"Content-Type: {headers['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + body).get_payload()
    for part, (start, end) in zip(parts, ranges, strict=True):
        assert part["Content-Range"] == f"bytes {start}-{end - 1}/{len(DATA)}"
        assert part["Content-Type"] == "application/pdf"
        assert same(part.get_payload(decode=True), DATA[start:end])


def test_what_is_in_memory_is_never_served_for_a_file_that_has_changed(net):
    data = bytearray(random_bytes(2 * STRIPE, "changing"))
    for turn in range(3):
        data[turn] ^= 1
        data[STRIPE + 1] ^= turn % 2
        net.write("changing", data)
        assert ask(net, 3, [(0, STRIPE + 2)], "changing").body == data[: STRIPE + 2]
        assert same(net.get(3, "changing", KEPT).body, data)
    assert net.metrics("user-3")["sppda_user_recent_hits_total"] >= 6
    (net.library / "changing").unlink()
    assert net.get(3, "changing", KEPT).status == 404


@pytest.mark.slow
def test_ffmpeg_seeks_in_a_video_whose_index_is_at_its_end(net):
    need("ffmpeg")

    def ffmpeg(*arguments):
        return subprocess.check_output(["ffmpeg", "-nostdin", "-v", "error", *arguments])

    draft, video = net.library.parent / "video.mov", net.library / "video.mov"
    ffmpeg(
        "-f",
        "lavfi",
        "-i",
        "testsrc2=320x240:25:16",
        "-c:v",
        "rawvideo",
        "-pix_fmt",
        "uyvy422",
        draft,
    )
    draft.rename(video)
    net.wait_ready()
    with net.counting() as counts:
        frames = [
            ffmpeg("-ss", "8", "-i", source, "-frames:v", "1", "-f", "rawvideo", "-")
            for source in (video, f"{net.url('user-3')}/files/video.mov")
        ]
    assert len(frames[0]) == 320 * 240 * 2 and same(*frames)
    assert 0 < counts["payload"] < video.stat().st_size / 3 / 2
