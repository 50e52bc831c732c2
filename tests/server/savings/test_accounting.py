"""How bytes reach sites and days, and the file that keeps them."""

import errno
import json
from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda.coding.layout import MISSING, Layout
from sppda.coding.plain import KEEP, Peer, Taker
from sppda.wire.messages import Hello
from sppda_server.caching.membership import sites_of
from sppda_server.delivery.sites import Sites, divide
from sppda_server.delivery.transport.link import Traffic, charging
from sppda_server.savings import file
from sppda_server.savings.accounting import Accounting
from sppda_server.savings.file import SavingsFile
from sppda_server.savings.record import KEPT_DAYS, Bytes, Record, decode, encode
from tests.support import TRIO

DAY = date(2026, 3, 1)
STORED = {
    "format": 1,
    "since": "2026-03-01",
    "total": {"north": [7, 5]},
    "days": {"2026-03-01": {"north": [7, 5]}},
    "users": {"a": {"01": 7}},
}


def named(helpers=("north", ""), users="abc"):
    return Sites(sites_of(TRIO.profile, helpers, users), Layout(TRIO))


class Server:
    def __init__(self, earlier=None, sites=None):
        self.record = decode(encode(earlier.record)) if earlier else Record.empty(DAY)
        self.traffic, self.sites = Traffic(), sites or named()
        self.accounting = Accounting(self.record, self.traffic)

    def enter(self, connected=()):
        self.accounting.enter(DAY, self.sites, connected)
        return self.record.total

    def tell(self, user, instance, *counts):
        for count in counts:
            self.traffic.note_served(Hello("user", user, instance), count)
        return {site: total.served for site, total in self.enter().items()}


@given(st.integers(0, 1 << 50), st.lists(st.integers(1, 1 << 30), min_size=1), st.integers(0, 99))
def test_the_parts_are_proportional_and_add_up_exactly(size, weights, offset):
    parts, total = divide(size, tuple(enumerate(weights)), offset), sum(weights)
    assert parts.total() == size
    assert all(abs(parts[n] * total - size * one) < total for n, one in enumerate(weights))


def test_a_round_is_charged_to_its_takers_however_late_it_is_written():
    server = Server()
    takers = [Peer("helper", 1), Peer("user", 1), Peer("user", 3)]
    with charging(server.sites.of_takers(map(Taker, takers, [KEEP, KEEP, MISSING]))):
        tally = server.traffic.tally("relay", placement=True)
    assert server.enter() == {}
    tally(600)
    assert server.enter() == {"north": (0, 400), "2": (0, 200)}


def test_other_bytes_go_evenly_to_the_connected_sites_or_else_to_all():
    server = Server()
    server.traffic.links["control"] += 10
    assert server.enter([Peer("user", 3)]) == {"2": (0, 10)}
    for _ in range(10):
        server.traffic.tally("control")(1)
        server.enter()
    assert server.enter() == {"north": (0, 5), "2": (0, 15)}


def test_a_request_is_charged_to_the_sites_at_its_address():
    sites = named()
    for user, address in enumerate(["one", "two", "two"], 1):
        sites.note_address(Peer("user", user), address)
    assert (sites.at("one"), sites.at("other")) == ((("north", 1),), ())
    assert sites.at("two") == (("north", 1), ("2", 1))


def test_what_a_user_served_while_the_server_was_away_counts_once():
    first = Server()
    assert first.tell("a", b"1", 0, 30) == {"north": 30}
    second = Server(first)
    assert second.tell("a", b"1", 50, 50) == second.tell("a", b"1", 40) == {"north": 50}
    assert Server(second).tell("a", b"1", 50) == {"north": 50}


def test_a_user_that_restarts_counts_from_zero_and_two_that_take_turns_count_once():
    server = Server()
    server.tell("a", b"1", 0, 30)
    assert server.tell("a", b"2", 5) == {"north": 35}
    assert server.tell("a", b"1", 31) == {"north": 36}
    for instance in range(3, 99):
        server.tell("a", bytes([instance]), 0)
    assert len(server.record.users["a"]) == 4


def test_what_was_served_before_the_record_began_is_left_out():
    assert Server().tell("a", b"1", 1000, 1007) == {"north": 7}


def test_history_follows_names_and_a_count_follows_its_process():
    first = Server()
    first.tell("1", b"1", 0, 30)
    second = Server(first, named(("west", "north"), "xyz"))
    assert second.tell("1", b"1", 32) == {"north": 30, "west": 2}
    assert second.tell("z", b"2", 0, 5) == {"north": 35, "west": 2}
    assert second.tell("gone", b"3", 0, 5) == {"north": 35, "west": 2}


def test_old_days_go_and_stay_in_the_total_but_a_copy_never_changes():
    record = Record.empty(DAY)
    copy = record.copy()
    for n in [*range(KEPT_DAYS + 5), -9]:
        record.add(DAY + timedelta(n), {"north": Bytes(2, 1)})
    assert sorted(record.days)[:2] == [DAY - timedelta(9), DAY + timedelta(6)]
    assert (len(record.days), record.total) == (KEPT_DAYS, {"north": (812, 406)})
    assert copy == Record.empty(DAY)


def test_format_1_is_read_and_written(tmp_path):
    (path := tmp_path / "savings.json").write_text(json.dumps(STORED))
    (tmp_path / ".0123.sppda-tmp").touch()
    record = SavingsFile(tmp_path).load()
    assert record.days[DAY]["north"].saved == 2 and list(tmp_path.iterdir()) == [path]
    path.unlink()
    stored = SavingsFile(tmp_path)
    assert stored.store(record, last=True) and not stored.store(Record.empty(DAY))
    assert json.loads(path.read_text()) == STORED


def test_each_damaged_file_is_set_aside(tmp_path, caplog):
    changes = [{"total": {"north": [-1, 0]}}, {"days": {"then": {}}}, {"users": None}]
    damaged = [b"", b"\xff", b"[]", b'{"format": 1}', b'{"a":' * 99999]
    damaged += [json.dumps(STORED | change).encode() for change in changes]
    for n, data in enumerate(damaged, 1):
        (tmp_path / "savings.json").write_bytes(data)
        assert (stored := SavingsFile(tmp_path)).load() is None
        assert (tmp_path / f"savings.damaged-{n}.json").read_bytes() == data
        assert stored.store(Record.empty(DAY))
    assert caplog.text.count("moved damaged savings") == len(damaged)


@pytest.mark.parametrize("problem", ["later sppda", "cannot be used"])
def test_a_newer_or_unreadable_file_is_left_alone(tmp_path, problem):
    path = tmp_path / "savings.json"
    if problem == "cannot be used":
        path.mkdir()
        path /= "inside"
    path.write_text('{"format": 2}')
    stored = SavingsFile(tmp_path)
    assert stored.load() is None and not stored.store(Record.empty(DAY))
    assert problem in stored.problem and path.read_text() == '{"format": 2}'


def test_a_full_disk_is_told_once_and_outlasted(tmp_path, monkeypatch, caplog):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    stored, record = SavingsFile(tmp_path), Record.empty(DAY)
    with monkeypatch.context() as patch:
        patch.setattr(file, "write_atomically", full)
        assert not stored.store(record) and not stored.store(record)
    assert "No space" in stored.problem and caplog.text.count("No space") == 1
    assert stored.store(record) and not stored.problem
