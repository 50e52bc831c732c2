"""The burst of traffic that the chart shows."""

from sppda_server.delivery.transport.link import Traffic
from sppda_server.web.dashboard.history import History


class Server:
    def __init__(self):
        self.traffic = Traffic()
        self.history = History(self.traffic, 0)

    def at(self, now, rounds=0, downloading=False):
        self.traffic.links["relay"] += 11 * rounds
        self.traffic.theoretical += 10 * rounds
        self.traffic.uncoded += 30 * rounds
        self.history.record(now, downloading)

    def line(self):
        return [(sample["seconds"], sample["link"]) for sample in self.history.samples()]


def test_a_burst_stays_until_the_next_one_begins():
    server = Server()
    for now, rounds in [(10, 0), (11, 1), (12, 0), (13, 2), (14, 0), (500, 0)]:
        server.at(now, rounds)
    assert server.line() == [(0, 0), (1, 11), (2, 11), (3, 33)]
    assert server.history.flowing(13.5) and not server.history.flowing(500)
    server.at(501, 1)
    last = {"seconds": 1, "link": 11, "theoretical": 10, "uncoded": 30, "repair": 0}
    assert server.history.samples()[1:] == [last]


def test_a_listing_does_not_replace_the_last_delivery():
    server = Server()
    server.at(1, 1)
    server.traffic.links["http"] += 500
    server.at(100)
    assert server.line() == [(0, 0), (1, 11)]


def test_an_open_download_bridges_the_pauses_of_a_slow_link():
    server = Server()
    for now in range(1, 22):
        server.at(now, rounds=now % 10 == 1, downloading=True)
    assert server.line()[-1] == (21, 33)


def test_endless_traffic_shows_its_last_minute_in_few_samples():
    server = Server()
    for tick in range(1, 5000):
        server.at(tick / 32, 1)
    seconds, link = server.line()[-1]
    assert 60 <= seconds < 60.1 and link == 11 * 32 * seconds
    assert len(server.line()) <= 201
