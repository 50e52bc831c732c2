"""Several logs as one trace, its visitors, and their sites."""

import bz2
import dataclasses
import json
import subprocess
import sys

import pytest

from sppda import InputError, __version__
from sppda_lab.config.scheme import Flags, choose
from sppda_lab.replay.trace import open_trace
from tests.logs import common_line
from tests.support import run_json

SIZES = ["--profile", "2,1", "--helper-size", "2000", "--private-size", "0", "--simulate"]
NETWORK = choose(Flags(None, "2,0,1", None, None, "0", "0"))
HEADER = "time,user,name,size,site\n"


@pytest.fixture
def load(tmp_path):
    def loaded(*texts, networks=(), deployment=NETWORK):
        paths = [tmp_path / f"log{n}" for n in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        with open_trace(paths, deployment, networks) as trace:
            return trace, [(user, trace.names[file]) for _, user, file, *_ in trace]

    return loaded


def asking(*visitors):
    return "".join(common_line(one, n, "f", 5) for n, one in enumerate(visitors))


def users(found):
    return [user for user, _ in found[1]]


def test_rotated_logs_read_the_same_in_any_order_and_format(load):
    old = common_line("::1", 0, "a", 5) + common_line("::2", 1, "b", 5)
    new = '{"time": "2026-01-15T12:01:00Z", "ip": "::3", "url": "/c", "size": 5}\n'
    assert load("", new, old)[1] == load(old, new)[1] == [(1, b"a"), (2, b"b"), (3, b"c")]


def test_the_command_takes_several_logs_and_standard_input(tmp_path):
    for n in range(3):
        (tmp_path / f"{n}.log").write_text(common_line(f"::{n}", n, n, 100))
    command = [sys.executable, "-m", "sppda_lab", "replay", *SIZES, "--json", "--trace", "-"]
    command += ["--trace", "0.log", "1.log", "2.log"]
    piped = bz2.compress(common_line("::1", 9, 0, 100).encode(), 1)
    done = subprocess.run(command, input=piped, capture_output=True, cwd=tmp_path, check=True)
    found = json.loads(done.stdout)
    assert [found[key] for key in ("lines", "requests", "visitors", "files")] == [4, 4, 3, 3]
    assert "Combined" in found["formats"]["Standard input"]
    assert (found["version"], found["seed"]) == (__version__, None)
    assert (found["settings"]["helper_size"], len(found["settings"]["traces"])) == (2000, 4)


def test_one_log_given_twice_is_refused(tmp_path):
    (path := tmp_path / "log").write_text(asking("::1"))
    with pytest.raises(InputError, match="given twice"), open_trace([path, path], NETWORK):
        pass


def test_hosts_tell_files_apart_where_there_are_several(load):
    def names(*hosts):
        lines = (f"{host} {common_line('::1', n, 'x', 5)}" for n, host in enumerate(hosts))
        trace, requests = load("".join(lines))
        assert sum(trace.asked) == 5 * len(hosts)
        return [name for _, name in requests]

    assert names("a.test:80", "A.test:443", "b.test") == [b"a.test/x", b"a.test/x", b"b.test/x"]
    assert names("a.test", "", "a.test") == [b"x"] * 3


def test_two_spellings_are_one_visitor_and_one_file(load):
    trace, requests = load("1,Ann,\u00e9 a,5\n2,bo,e\u0301 a,5\n3,ann,\u00e9\u00a0a,5\n")
    assert requests == [(user, "\u00e9 a".encode()) for user in (1, 2, 1)]
    assert trace.warnings == ["Spellings such as 'Ann' and 'ann' count as one visitor."]


def test_a_log_of_one_visitor_is_pointed_out(load):
    assert "one visitor" in load(asking("172.18.0.1", "172.18.0.1"))[0].warnings[0]


def test_networks_map_visitors_to_helpers(load):
    text = asking("10.2.0.1", "10.1.0.1", "8.8.8.8", "::ffff:10.1.0.2", "fd00::1", "10.1.0.3")
    found = load(text, networks=["10.0.0.0/8", "10.2.0.9/16, fd00::/8"])
    assert users(found) == [3, 1, 2, 3, 1]
    assert "1 line from outside every --site" in found[0].summary()


def test_networks_go_by_the_address_where_a_table_also_names_its_users(load):
    text = "time,user,ip,name,size\n1,ann,10.2.0.1,f,5\n2,bo,10.1.0.1,f,5\n"
    assert users(load(text, networks=["10.1.0.0/16", "10.2.0.0/16"])) == [3, 1]


@pytest.mark.parametrize(
    "sites", [("3", "1"), ("helper-3", "01"), ("South", "north"), ("s10", "s9"), ("1", "0")]
)
def test_a_site_column_maps_visitors_to_helpers(load, sites):
    late, early = sites
    text = f"{HEADER}1,a,f,5,{late}\n2,a,f,5,{early}\n3,b,f,5,{early.upper()}\n4,b,f,5,{late}\n"
    assert users(found := load(text)) == [3, 1, 2, 3] and found[0].visitors.total() == 4


def test_sites_take_the_names_of_a_network_file(load):
    named = dataclasses.replace(NETWORK, helper_names=("south", "", "north"))
    assert users(load(f"{HEADER}1,a,f,5,North\n2,b,f,5,south\n", deployment=named)) == [3, 1]
    with pytest.raises(InputError, match="'west' is no helper"):
        load(f"{HEADER}1,a,f,5,west\n", deployment=named)


def test_sites_that_differ_cost_less_once_they_are_told_apart(tmp_path):
    visitors = ["10.1.0.1", "10.2.0.1", "10.1.0.2"] * 100
    lines = (common_line(one, n, one[:4], 1500) for n, one in enumerate(visitors))
    (path := tmp_path / "log").write_text("".join(lines))
    dealt = run_json("replay", *SIZES, "--trace", path)
    sites = ["--site", "10.1.0.0/16", "--site", "10.2.0.0/16"]
    mapped = run_json("replay", *SIZES, "--trace", path, *sites)
    assert mapped["baselines"]["lru"] == 3000 < dealt["baselines"]["lru"] / 5
    assert mapped["total_bytes"] < dealt["total_bytes"] / 2
    assert [(one["helper"], one["visitors"]) for one in mapped["sites"]] == [(1, 2), (2, 1)]


@pytest.mark.parametrize(
    ("texts", "networks", "words"),
    [
        (["time,user,name,size\n1,a,f,5\n2,,f,5\n"], [], "line 3: the user is empty"),
        ([""], [], "is empty"),
        ([asking("-", "-")], [], "2 lines with no visitor"),
        ([f"{HEADER}1,a,f,5,x\n2,a,f,5,\n"], [], "line 3: the site is empty"),
        ([f"{HEADER}1,a,f,5,x\n2,a,f,5,y\n3,a,f,5,z\n"], [], "'z' is site number 3"),
        ([f"{HEADER}1,a,f,5,x\n", "2,a,f,5\n"], [], "some traces have a site column"),
        ([asking("::1")], ["::/0"], "given 1 time, for 2 helpers"),
        ([asking("::1")], ["::/0", "north"], "'north' is not a network"),
        ([asking("::1")], ["::/0", "::1/0"], "Two sites have the network ::/0"),
        ([asking("ann")], ["::/0", "10.0.0.0/8"], "--site takes the visitors' addresses"),
        (["13/01/2026 00:00,a,f,5\n01/13/2026 00:00,b,f,5\n"], [], "day first and others not"),
        (["12/01/2026 00:00,a,f,5\n01/02/2026 00:00,b,f,5\n"], [], "order depends on"),
    ],
)
def test_a_doubtful_trace_is_refused_with_the_cause(load, texts, networks, words):
    with pytest.raises(InputError, match=words):
        load(*texts, networks=networks)
