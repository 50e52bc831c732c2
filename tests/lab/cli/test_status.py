"""What `sppda status` prints of the figures that only some servers tell."""

from sppda_lab.cli.status import status
from sppda_lab.testbed import probe
from sppda_server.caching.sizing import Sizing, bare_array
from tests.support import MIB, PAIR, wait_until

FIGURES = {
    "gain": 2.5,
    "first_byte_seconds": 0.012,
    "predicted_bytes": 3 << 20,
    "predicted_read_share": 0.97,
}


def test_the_readers_figures_are_printed_unless_they_are_missing_or_null(
    network, monkeypatch, capsys
):
    net = network({"a": b"a"}, PAIR, start=False)
    net.start("server")
    wait_until(lambda: "serving" in net.log("server"))
    older = {key: value for key, value in net.status().items() if key not in FIGURES}

    def printed(figures):
        monkeypatch.setattr(probe, "fetch_status", lambda *arguments: older | figures)
        status(net.url("server"))
        lines = capsys.readouterr().out.splitlines()
        return [line for line in lines if line.startswith(("Gain", "Readers"))]

    assert printed({}) == printed(dict.fromkeys(FIGURES)) == []
    assert printed({"predicted_bytes": 0}) == ["Readers: 0 B predicted"]
    assert printed(FIGURES) == [
        "Gain:    2.50 over uncoded delivery at present",
        "Readers: first byte after 12 ms, 3.0 MiB predicted, 97% of predicted bytes read",
    ]


def test_a_pin_that_matches_nothing_is_named(network, capsys):
    sizing = Sizing((MIB, MIB), 0, pins=((b"course",), (b"courses",)))
    net = network({"course/a": b"a"}, bare_array((1, 1)), sizing=sizing)
    wait_until(lambda: not net.status()["tiers"]["planning"])
    status(net.url("server"))
    lines = [line.strip() for line in capsys.readouterr().out.splitlines() if "pinned" in line]
    assert lines == ["nothing is pinned at helper 2: check courses"]
