"""Logs and traces, as servers and people write them."""

import bz2
import gzip
import io
import itertools
import json
import lzma
import tarfile

import pytest

from sppda import InputError
from sppda.textfile import zstd
from sppda_lab.config.cells import bytes_of, moment_of
from sppda_lab.config.logs import reader
from sppda_lab.config.logs.reader import Log
from sppda_lab.config.logs.requests import Skip
from sppda_lab.config.logs.spelling import label_of, without_port
from tests.logs import ASKED, CADDY, COMMON, FORMATS, NOON, PATH, PREFIXES, common_line

LOG = rb"""10.0.0.1 - - [15/Jan/2026:13:00:00 +0100] "GET /a%20b.iso?x=1 HTTP/1.1" 200 1500
::1 - Jo Doe [15/Jan/2026:12:00:01 +0000] "GET /caf\xC3\xA9 HTTP/2.0" 206 20 "-" "a \"b\" 200 1"
site.test:80 10.0.0.1 - - [15/Jan/2026:12:00:02 +0000] "GET http://site.test/c" 200 -
10.0.0.1 - - [15/Jan/2026:12:00:03 +0000] "HEAD /a HTTP/1.1" 200 0
10.0.0.1 - - [15/Jan/2026:12:00:03 +0000] "GET /a HTTP/1.1" 304 0
10.0.0.1 - - [15/Jan/2026:12:00:03 +0000] "-" 408 0

10.0.0.1 - - [45/Jan/2026:12:00:03 +0000] "GET /a HTTP/1.1" 200 1
10.0.0.1 - - [15/Jan/2026:12:00:0
"""
ROWS = [(NOON, "ann", b"a, b", 1500), (NOON + 1, "bo", b"c", 20)]


def rows(log):
    return [(one.moment[0], one.visitor, one.place[1], one.size) for one in log]


@pytest.mark.parametrize(
    "form",
    [
        bytes,
        gzip.compress,
        bz2.compress,
        lambda data: bz2.compress(data, 1),
        lzma.compress,
        zstd.compress,
        lambda data: gzip.compress(data[:100]) + gzip.compress(data[100:]),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: gzip.compress(data.decode().encode("utf-16")),
        lambda data: b"\0" * 500 + data,
        lambda data: b"\0" * 3_000_000 + data,
    ],
)
def test_an_access_log(saved, form):
    assert rows(log := Log(saved(form(LOG)))) == [
        (NOON, "10.0.0.1", b"a b.iso", 1500),
        (NOON + 1, "::1", "caf\u00e9".encode(), 20),
        (NOON + 2, "10.0.0.1", b"c", 0),
    ]
    assert log.skipped == {Skip.METHOD: 2, Skip.STATUS: 1, Skip.REMARK: 1, Skip.UNREADABLE: 2}
    assert "2 lines that could not be read, the first at line 8" in log.warnings()[0]


def test_the_shortcut_for_usual_lines_reads_them_as_the_general_reader_does(saved, monkeypatch):
    pieces = [
        ["10.0.0.1", "::1", "fd00::2", "010.0.0.1", "1.2", "cafe", "10.0.0.1:80"],
        [" - - [15/Jan/2026:12:00:59 +0000]", " - - [31/Feb/2026:12:00:00 -0130]"],
        [' "GET /a', ' "GET /a/../%41//b', ' "GET /\\x41', ' "GET /a b', ' "GET /\x1b[0m\u00e9'],
        [' HTTP/1.1"', '?x=/1 HTTP/2.0"'],
        [" 200 5", " 206 5", " 206 -", " 204 5"],
        ["", ' "-" "curl"', ' "-" "bytes=7-9"', ' "-" "-" "-"', ' "-" "-" "10.9.9.9"'],
    ]
    lines = ["".join(one) + "\n" for one in itertools.product(*pieces)]
    log = Log(saved(LOG))
    assert sum(map(bool, map(reader.usual_request, lines))) > 100
    quick = [*map(log._request, lines)]
    monkeypatch.setattr(reader, "usual_request", lambda line: None)
    assert quick == [*map(log._request, lines)]


@pytest.mark.parametrize("compress", [gzip.compress, lambda data: bz2.compress(data, 1)])
def test_a_log_that_is_cut_short_is_read_as_far_as_it_goes(saved, compress):
    lines = "".join(common_line("::1", n, n, n) for n in range(9000))
    log = Log(saved(compress(lines.encode())[:-2000]))
    assert 3000 < len(rows(log)) < 9000 and "cut short" in log.warnings()[0]


@pytest.mark.parametrize(
    "text",
    [
        f'{NOON},ann,"a, b",1500\n{NOON + 1}000,bo,/c?v=2,20',
        "\ufeffsep=;\nTime;User;Name;Size\n15.01.2026 12:00;ann;a, b;1.500\n;;;\n"
        "15.01.2026 12:00:01,0;bo;c;20\n",
        "My trace\n\nSize (bytes)\tPath\tClient\tTimestamp\tNote\n"
        "1,500\ta, b\tann\t2026-01-15T13:00:00+01:00\tx\n20\tc\tbo\t2026-01-15 12:00:01Z\t\n",
        'date,time,user,name,size,status\n"Jan 15, 2026",12:00 PM,ann,"a, b",1.5 kB,200\n'
        "2026-01-15,12:00:01,bo,c,20,206\n2026-01-15,12:00:02,bo,d,9,404\n",
        f'time_ms,user,name,Size (kB)\n{NOON}000,ann,"./a, b",1.5\n{NOON + 1}000,bo,x/../c,0.02',
    ],
)
def test_a_table(saved, text):
    assert rows(log := Log(saved(text))) == ROWS and not log.warnings()


@pytest.mark.parametrize("text", ["-5", "nan", "inf", "many", "", "1e99"])
def test_what_is_no_size(text):
    assert bytes_of(text) is None


def test_a_size_is_in_its_headings_unit_unless_it_is_absurd(saved):
    log = Log(saved("time,user,name,Size (TB)\n1,ann,a,1.5\n2,bo,b,9e299\n"))
    assert rows(log) == [(1, "ann", b"a", 1.5e12)] and log.skipped[Skip.UNREADABLE] == 1


def test_a_date_with_slashes_has_two_readings():
    day_first, month_first = moment_of("02/01/2026 00:00")
    assert month_first - day_first == 30 * 86400
    assert moment_of("01/15/2026 12:00") == (None, NOON)


def only_request(log):
    (one,) = log
    return one.moment[0], without_port(one.visitor), one.place, one.size


@pytest.mark.parametrize(("words", "host", "line"), FORMATS)
def test_each_format_gives_the_same_request(saved, words, host, line):
    assert only_request(log := Log(saved(line))) == (
        NOON,
        "10.0.0.7",
        (host.encode(), b"a b"),
        1500,
    )
    assert words in log.format


@pytest.mark.parametrize("prefix", PREFIXES)
def test_a_prefix_changes_nothing(saved, prefix):
    for _, _, line in (one for one in FORMATS if not one[2].startswith(("2026", "\x1b"))):
        plain = only_request(Log(saved(line)))
        assert only_request(log := Log(saved(prefix + line))) == plain, line
        assert "behind a prefix" in log.format


def test_a_prefix_of_no_known_kind_is_not_taken_for_a_host(saved):
    assert only_request(Log(saved(f"web-5d nginx {COMMON}")))[1:3] == ("10.0.0.7", (b"", b"a b"))


def test_w3c_logs_follow_their_fields_line(saved):
    text = (
        "#Software: IIS\n#Fields: date time s-ip cs-method cs-uri-stem c-ip sc-status sc-bytes\n"
        "2026-01-15 12:00:00 10.9.9.9 GET /a 10.0.0.7 200 1500\n"
        "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status"
        " cs(User-Agent) sc-range-start\n"
        "2026-01-15\t12:00:01\tLHR\t20\t::1\tGET\th.test\t/b%2520c\t206\tcurl\t700\n"
    )
    found = [
        (one.moment[0], one.visitor, one.place, one.size, one.start) for one in Log(saved(text))
    ]
    assert found == [
        (NOON, "10.0.0.7", (b"", b"a"), 1500, None),
        (NOON + 1, "::1", (b"h.test", b"b c"), 20, 700),
    ]


@pytest.mark.parametrize(
    ("target", "name"),
    [
        (r"/q\"x\\y", b'q"x\\y'),
        (r"/q\x22x\x5Cy", b'q"x\\y'),
        ("//a/./b/%2e%2E/c%3F?d/../e", b"a/c?"),
        ("/../../a/", b"a/"),
        ("/a+b%ff", b"a+b\xff"),
    ],
)
def test_names_are_read_as_the_gateway_reads_them(saved, target, name):
    assert only_request(Log(saved(COMMON.replace(PATH, target))))[2] == (b"", name)


@pytest.mark.parametrize(
    ("told", "start", "total"),
    [("bytes=100-", 100, 0), ("bytes=-20", -20, 0), ("bytes 5-24/900", 5, 900), ("-", None, 0)],
)
def test_a_part_has_its_range_where_the_line_tells_it(saved, told, start, total):
    record = {**CADDY, "ts": NOON, "status": 206, "resp_headers": {"Content-Range": [told]}}
    for line in (f'{COMMON.replace(" 200 ", " 206 ")} "{told}"', json.dumps(record)):
        (one,) = Log(saved(line))
        assert (one.is_part, one.start, one.total) == (True, start, total)


def test_what_else_a_container_logs_is_counted_and_raises_no_doubt(saved):
    noise = [f"db-1   | starting, step {n}\n" for n in range(300)]
    noise += ['web-1  | 2026/01/15 [error] 7#7: open() failed, request: "GET /x HTTP/1.1"\n'] * 9
    noise += ['web-1  | {"level":"info","ts":1,"msg":"serving"}\n'] * 9
    no_body = {key: one for key, one in CADDY.items() if key not in ("size", "bytes_read")}
    noise += [json.dumps({**no_body, "ts": NOON, "status": 304}) + "\n"] * 9
    log = Log(saved("".join(noise) + f"web-1  | {COMMON}\nweb-2  | {COMMON}\n"))
    assert len(rows(log)) == 2 and not log.warnings()
    assert log.skipped == {Skip.NO_REQUEST: 318, Skip.STATUS: 9}


def test_requests_that_two_services_log_are_pointed_out(saved):
    rows(log := Log(saved(f"proxy-1 | {COMMON}\nweb-1   | {COMMON}\n")))
    assert "services proxy, web" in log.warnings()[0]


def archive():
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as tar:
        tar.addfile(tarfile.TarInfo("access.log"))
    return data.getvalue()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{COMMON}\n" + "lorem ipsum\n" * 21, "in doubt.* 21 lines of no known kind"),
        ("hello\n", "begins with 'hello'"),
        (f"{COMMON}\n" * 20 + "10.0.0.7 GET /a 200 5\n" * 3, "in doubt.* the first at line 21"),
        ("".join(f"10.0.0.{n} 10.9.9.9 - - {ASKED}\n" for n in range(5)), "two addresses"),
        ("#Fields: date time c-ip cs-uri-stem sc-status\n", "sc-bytes"),
        ("time,name,size\n1,a,2\n", "no field for a request's user"),
        ('{"time":1,"ip":"::1","url":"/a","status":200}\n', "no field for a request's size"),
        (json.dumps([{"ts": 1, **CADDY}], indent=2), "one JSON document"),
        ('{"a":' * 10_000 + "\n" + '{"time":' + "9" * 5000 + "}", "neither an access log"),
        (archive(), "archive"),
        (bz2.compress(b"a")[:12] + bytes(50), "damaged"),
        (f"{COMMON}\n{'a' * (2 << 20)}\n", "line 2 is longer"),
    ],
    ids=range(12),
)
def test_a_doubtful_log_is_refused_with_the_cause(saved, text, words):
    with pytest.raises(InputError, match=words):
        list(Log(saved(text)))


def test_a_very_long_request_is_read_and_so_is_the_next(saved):
    assert len(rows(Log(saved(f'{COMMON} "{"a" * 200_000}"\n{COMMON}\n')))) == 2


def test_endless_lines_without_a_request_are_refused(saved, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_IDLE_LINES", 300)
    assert len(rows(Log(saved((COMMON + "\n" * 301) * 2)))) == 2
    with pytest.raises(InputError, match="no request in lines 2 to 302"):
        list(Log(saved(COMMON + "\n" * 302)))


@pytest.mark.parametrize(
    "spellings",
    [
        ["10.0.0.7", "::ffff:10.0.0.7", "10.0.0.7:4000", "010.000.000.007", "::FFFF:a00:7"],
        ["2001:db8::7", "2001:DB8:0:0:0:0:0:7", "[2001:db8::7]:4000", "2001:db8::7%eth0"],
        ["Ren\u00e9 Li", "RENE\u0301  LI", "ren\u00e9\u00a0li"],
        ["7", "007", "7.0", "'7"],
    ],
)
def test_a_visitor_is_one_however_it_is_spelt(spellings):
    assert len({*map(label_of, spellings)}) == 1
    assert label_of(spellings[0]) not in map(label_of, ["10.0.0.70", "::7", "Rene Li", "70"])
