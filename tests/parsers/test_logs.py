"""Request logs, traces and tables of popularity are read, or refused in a sentence."""

import bz2
import gzip
import json
import lzma
import math
from urllib.parse import quote

from hypothesis import strategies as st

from sppda import InputError
from sppda.textfile import zstd
from sppda.wire.names import is_safe
from sppda_lab.config.logs.inventory import Inventory, temporary_database
from sppda_lab.config.logs.reader import Log
from sppda_lab.config.popularity import format_weights, load_weights
from tests.logs import COMMON, FORMATS, NOON, PREFIXES, common_line, in_parts
from tests.parsers.fuzzing import (
    as_bytes,
    assert_is_clear,
    fuzzed,
    saved,
    spoiled_bytes,
    spoiled_text,
)

TABLES = [
    f'{NOON},ann,"a, b",1500\n{NOON + 1}000,bo,/c?v=2,20\n',
    "sep=;\nTime;User;Name;Size;Offset\n15.01.2026 12:00;ann;a;1.500;0\n"
    "15.01.2026 12:00:01,0;bo;a;20;7\n",
    "Size (TB)\tPath\tClient\ttime_ms\tsite\n1\ta\tann\t1000\tnorth\n2\tc\tbo\t2000\tsouth\n",
    "date,time,user,name,size,status,range\n"
    '"Jan 15, 2026",12:00 PM,ann,a,1.5 kB,206,bytes 5-24/900\n',
    "#Fields: date time c-ip cs-uri-stem sc-status sc-bytes\n2026-01-15 12:00:00 ::1 /a 200 1500\n",
    in_parts("10.0.0.7", 0, "film", 2500, 1024),
]
WEIGHTS = ['name,weight\na,3\n"b, c",1.5\n', "a 10%\nb 20%\n", "weight;name\n1,5;a\n2;b\n"]
TEXT = f"{COMMON}\n" * 3
STORED = [
    *(pack(TEXT.encode()) for pack in (bz2.compress, lzma.compress, zstd.compress)),
    gzip.compress(TEXT.encode(), mtime=0),
    *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
]
lines = st.builds(
    "{}{}\n".format,
    st.just("") | st.sampled_from(PREFIXES),
    st.sampled_from([f[2] for f in FORMATS]),
)
names = st.lists(st.binary(min_size=1, max_size=6), min_size=1, max_size=3).map(b"/".join)
names = names.filter(is_safe)


def assert_read_or_refused(data):
    """Returns the report for the user, unless the log is refused."""
    with saved(data) as path, temporary_database() as database:
        inventory = Inventory(database, lambda request, log: (0, request.visitor))
        try:
            inventory.read([log := Log(path)])
        except InputError as error:
            return assert_is_clear(error)
        assert log.counted + log.skipped.total() == log.line
        assert all(size >= 0 for size in inventory.sizes)
        rows = database.execute("SELECT ifnull(day_first, month_first) FROM requests").fetchall()
        assert len(rows) == log.counted and all(math.isfinite(time) for (time,) in rows)
        return as_bytes(inventory.summary() + "".join(inventory.warnings))


@fuzzed(400, st.integers(0, 10**8), st.ip_addresses().map(str), names, st.integers(0, 10**15))
def test_a_request_is_read_as_it_was_logged(second, visitor, name, size):
    record = {"time": NOON + second, "ip": visitor, "url": f"/{quote(name)}", "size": size}
    for text in (
        common_line(visitor, second, quote(name), size),
        json.dumps(record),
        " ".join(f"{key}={value}" for key, value in record.items()),
        ",".join(record) + "\n" + ",".join(map(str, record.values())),
    ):
        with saved(text.encode()) as path:
            (one,) = Log(path)
        assert one[:4] == ((NOON + second,) * 2, visitor, (b"", name), size)


def test_the_samples_are_valid_before_they_are_spoiled():
    assert all(assert_read_or_refused(data) for data in [*map(as_bytes, TABLES), *STORED])
    for text in WEIGHTS:
        with saved(text.encode()) as path:
            assert len(load_weights(path)) == 2


@fuzzed(3000, spoiled_text(lines), st.booleans())
def test_any_line_is_read_or_counted(line, is_alone):
    assert_read_or_refused(as_bytes(line if is_alone else f"{COMMON}\n{line}"))


@fuzzed(2000, spoiled_text(st.sampled_from(TABLES)))
def test_any_table_of_requests_is_read_or_refused(text):
    assert_read_or_refused(as_bytes(text))


@fuzzed(800, spoiled_bytes(st.sampled_from(STORED)) | st.binary())
def test_any_bytes_in_any_compression_or_encoding_are_read_or_refused(data):
    assert_read_or_refused(data)


@fuzzed(400, st.dictionaries(names, st.floats(1e-9, 1e18), min_size=1, max_size=4))
def test_weights_are_read_as_they_were_written(weights):
    with saved(format_weights(weights)) as path:
        assert load_weights(path) == weights


@fuzzed(800, spoiled_text(st.sampled_from(WEIGHTS)))
def test_any_table_of_weights_is_read_or_refused(text):
    with saved(as_bytes(text)) as path:
        try:
            assert all(0 <= weight < math.inf for weight in load_weights(path).values())
        except InputError as error:
            assert_is_clear(error)
