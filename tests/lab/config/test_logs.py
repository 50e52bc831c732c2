"""Traces and popularity files, as servers and people write them."""

import bz2
import gzip
import lzma

import pytest

from sppda import InputError
from sppda_lab.config.cells import bytes_of, moment_of
from sppda_lab.config.logs import Log
from sppda_lab.config.popularity import format_weights, load_weights

NOON = 1_768_478_400  # 2026-01-15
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


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "file").write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / "file"

    return save


def rows(log):
    return [(moment[0], *rest) for moment, *rest in log]


@pytest.mark.parametrize(
    "form",
    [
        bytes,
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: gzip.compress(data[:100]) + gzip.compress(data[100:]),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: gzip.compress(data.decode().encode("utf-16")),
        lambda data: b"\0" * 500 + data,
    ],
)
def test_an_access_log(saved, form):
    assert rows(log := Log(saved(form(LOG)))) == [
        (NOON, "10.0.0.1", b"a b.iso", 1500),
        (NOON + 1, "::1", "caf\u00e9".encode(), 20),
        (NOON + 2, "10.0.0.1", b"c", 0),
    ]
    assert (log.others, log.unreadable, log.first_unreadable) == (3, 2, 8)


def test_a_log_that_is_cut_short_is_read_as_far_as_it_goes(saved):
    lines = b"".join(LOG.replace(b"1500", b"%d" % n) for n in range(3000))
    log = Log(saved(gzip.compress(lines)[:-2000]))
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
    ],
)
def test_a_table(saved, text):
    assert rows(log := Log(saved(text))) == ROWS and log.unreadable == 0


@pytest.mark.parametrize("text", ["-5", "nan", "inf", "many", "", "1e99"])
def test_what_is_no_size(text):
    assert bytes_of(text) is None


def test_a_date_with_slashes_has_two_readings():
    day_first, month_first = moment_of("02/01/2026 00:00")
    assert month_first - day_first == 30 * 86400
    assert moment_of("01/15/2026 12:00") == (None, NOON)


@pytest.mark.parametrize(
    "text",
    [
        "a b,0.5\nc,1500\n",
        "name,weight\n/a%20b,.25\n./c,1.5e3\na b,0.25\n",
        'Downloads in May\n\nRequests,File\n0.5,a b\n"1,500",c\n,\n',
        "Datei;Gewicht\r\na b;0,5\r\nc;1.500\r\n".encode("utf-16"),
        "# weights\na b\t0.5%\nc\t1 500\n",
    ],
)
def test_weights(saved, text):
    assert load_weights(saved(text)) == {b"a b": 0.5, b"c": 1500}


def test_a_log_gives_the_times_that_each_file_was_sent(saved):
    part = b'::1 - - [15/Jan/2026:12:00:00 +0000] "GET /a%20b.iso HTTP/1.1" 206 750\n'
    assert load_weights(saved(LOG + part))[b"a b.iso"] == 1.5


def test_any_name_is_written_and_read_back(saved):
    weights = {b' "a",\n%41?\xff ': 1e-9, b"#b": 2.0, b"name": 1234.567}
    assert load_weights(saved(format_weights(weights))) == weights


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,1\nb,-2\n", "line 2"),
        ("a,-1\nb,2\n", "line 1"),
        ("a,1\nb,c,2\n", "needs quotes"),
        ("name,weight\na,lots\n", "line 2"),
        ("a,0\n", "gives no file a weight"),
        ("", "gives no file a weight"),
        (b"PK\x03\x04", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\1", "binary"),
    ],
)
def test_bad_weights_are_named(saved, text, words):
    with pytest.raises(InputError, match=words):
        load_weights(saved(text))
