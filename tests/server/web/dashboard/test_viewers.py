"""What the server makes of a demo's reports of its players."""

import json

import pytest

from sppda import InputError
from sppda_server.delivery.transport.link import Traffic
from sppda_server.web.dashboard.viewers import Viewers
from tests.server.web.dashboard.example import VIEWER


def body(**changes):
    return json.dumps([VIEWER | changes]).encode()


def test_the_load_is_the_mean_of_the_last_ten_seconds():
    viewers = Viewers(traffic := Traffic())
    for now in range(40):
        traffic.links["relay"] += 1000 if now < 20 else 100
        traffic.uncoded += 300
        viewers.update(body(), 2, now)
    load = {"seconds": 10, "link": 800, "uncoded": 2400}
    assert viewers.report(40) == {"viewers": [VIEWER], "load": load}


def test_viewers_that_are_no_longer_reported_go_with_their_load():
    viewers = Viewers(traffic := Traffic())
    assert viewers.report(0) is None
    viewers.update(body(), 2, 0)
    assert viewers.report(4) and viewers.report(6) is None
    traffic.uncoded += 300
    viewers.update(body(), 2, 7)
    assert viewers.report(7)["load"]["uncoded"] == 0


@pytest.mark.parametrize(
    ("report", "words"),
    [
        *((one, "JSON list") for one in (b"", b"\xff", b"{}", b"[" * 100_000, b"9" * 5000)),
        (json.dumps([VIEWER] * 3).encode(), "at most 2 viewers"),
        *((one, "with the keys") for one in (b"[1]", b"[{}]", body(more=1))),
        *((body(user=one), "user must") for one in (0, 3, 1.0, True, "1")),
        *((body(title=one), "title must") for one in (None, "a" * 201)),
        *((body(state=one), "state must") for one in ("paused", [])),
        *((body(stalls=one), "stalls must") for one in (-1, 10**400, float("nan"), "1", None)),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_faulty_report_is_refused_and_changes_nothing(report, words):
    viewers = Viewers(Traffic())
    viewers.update(body(), 2, 0)
    with pytest.raises(InputError, match=words):
        viewers.update(report, 2, 1)
    assert viewers.report(1)["viewers"] == [VIEWER]
