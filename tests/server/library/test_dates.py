import contextlib
import sqlite3
from email.utils import formatdate

from hypothesis import given
from hypothesis import strategies as st

from sppda_client.gateway import conditional_requests
from sppda_server.library import index
from sppda_server.library.index import Index
from sppda_server.library.snapshot import FileEntry, Signature, first_dates, next_dates


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(-5, 130), st.integers(0, 3))))
def test_no_date_that_was_ever_given_hides_other_content(history):
    """Each step is a content, its file's time, and the seconds since the step before."""
    now, content, given_out = 100, "a", []
    dates = first_dates(120, now, now)
    for new, modified, later in history:
        given_out.append((content, min(dates.dated, now + later)))
        now += later
        before, dates = dates, next_dates(dates, modified, now, same_content=new == content)
        assert dates.dated >= before.dated + (new != content)
        content, version = new, conditional_requests.Version('""', *dates)
        for old, date in [*given_out, (content, dates.dated)]:
            asked = {"If-Modified-Since": formatdate(date, usegmt=True)}
            status = conditional_requests.precondition(asked, version, now + 100)
            assert status == 200 if old != content else status == 304 or date != dates.dated


def entry(name, content):
    return FileEntry(name, Signature(1, 7 * 10**9, 0, 0), content, content)


def test_a_name_that_comes_back_after_a_restart_is_dated_anew_only_with_other_content(tmp_path):
    first = Index(tmp_path, 4).save([entry(b"a", b"1"), entry(b"b", b"1")], [], {})
    Index(tmp_path, 4).save([], [b"a", b"b"], first)
    assert Index(tmp_path, 8).load() == {}
    second = Index(tmp_path, 8).save([entry(b"a", b"1"), entry(b"b", b"2")], [], {})
    assert first[b"b"].dates.dated == second[b"a"].dates.dated == 7 < second[b"b"].dates.dated


def test_an_index_without_dates_gets_them_and_old_names_are_forgotten(tmp_path, monkeypatch):
    def execute(query):
        with contextlib.closing(sqlite3.connect(tmp_path / "index.sqlite")) as database:
            return database.execute(query).fetchall()

    saved = Index(tmp_path, 4).save([entry(bytes([n]), b"1") for n in range(5)], [], {})
    execute("DROP TABLE dates")
    assert [one[:5] for one in Index(tmp_path, 4).load().values()] == [
        one[:5] for one in saved.values()
    ]
    monkeypatch.setattr(index, "_MOST_GONE", 2)
    Index(tmp_path, 4).save([], list(saved)[1:], saved)
    assert execute("SELECT count(*) FROM dates") == [(1 + 2,)]
