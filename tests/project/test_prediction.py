"""Predictions through real daemons."""

import pytest

from sppda_lab.config.scheme import example
from tests.network import KEPT
from tests.support import random_bytes, same, wait_until

COUNT = 12


def title(user):
    """Its names have no order, so only the playlist tells what comes next."""
    names = [f"{random_bytes(4, f'{user}/{n}').hex()}.ts" for n in range(COUNT)]
    lines = [line for name in names for line in ("#EXTINF:30,", name)]
    files = {
        f"{user}/{name}": random_bytes(50_000 + 7919 * (n * user % 5), name)
        for n, name in enumerate(names)
    }
    return {f"{user}/index.m3u8": "\r\n".join(["\ufeff#EXTM3U", *lines]).encode()} | files


TITLES = {user: title(user) for user in range(1, 6)}
FILES = {name: data for files in TITLES.values() for name, data in files.items()}


def play(net, steps):
    """The users take turns, so no two ever wait at once. A step is a file of the title."""
    for step in steps:
        for user, files in TITLES.items():
            name = [*files][step]
            assert same(net.get(user, name, KEPT).body, FILES[name])


def start(network, transport="relay", *flags):
    net = network(FILES, example(), transport, window=0, start=False)
    net.flags["server"] += flags
    net.start()
    net.wait_ready()
    net.wait_for_paths(transport)
    return net


@pytest.mark.parametrize("transport", ["relay", pytest.param("multicast", marks=pytest.mark.root)])
def test_viewers_who_never_wait_together_share_rounds(network, transport):
    net = start(network, transport)
    play(net, range(3))
    with net.counting() as counts:
        play(net, range(3, COUNT + 1))
    assert counts["repair"] == 0 and counts["payload"] < 0.5 * counts["uncoded"]
    served = sum(map(len, FILES.values()))  # each user's last beat brings its other counts too
    wait_until(lambda: net.status()["no_cache_bytes"] == served)
    status, metrics = net.status(), net.metrics("server")
    assert status["predicted_read_share"] == 1
    assert status["predicted_bytes"] > served / 3
    assert status["gain"] > 1.4 and status["first_byte_seconds"] > 0
    assert metrics["sppda_predicted_bytes_total"] == status["predicted_bytes"]


def test_one_flag_turns_prediction_off(network):
    net = start(network, "relay", "--no-prediction")
    with net.counting() as counts:
        play(net, range(5))
    assert counts["payload"] == counts["uncoded"]


def test_a_segment_that_changes_after_its_ride_is_served_as_it_is_now(network):
    net = start(network)
    play(net, range(4))
    for name in [*TITLES[1]][4:9]:
        net.get(1, name, KEPT)
    rode = lambda: net.metrics(2)["sppda_user_predicted_bytes_total"]  # noqa: E731
    read = net.metrics(2)["sppda_user_predicted_read_bytes_total"]
    name = [*TITLES[2]][4]
    wait_until(lambda: rode() - read >= len(FILES[name]))
    net.write(name, new := random_bytes(len(FILES[name]), "new"))
    assert same(wait_until(lambda: (one := net.get(2, name, KEPT)).status == 200 and one).body, new)


def test_playing_goes_on_when_a_helper_dies_with_stripes_begun(network):
    net = start(network)
    play(net, range(5))
    net.kill("helper-1")
    play(net, range(5, COUNT + 1))
    assert net.status()["repair_bytes"] > 0
