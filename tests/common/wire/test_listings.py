"""Names found through the index, against a search of every name."""

from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda.wire import globs, listings
from sppda.wire.bodies import Listing
from sppda.wire.globs import NameIndex, covers
from sppda.wire.listings import Query, page_from, parts_of
from sppda.wire.names import as_name, as_text, composed

PARTS = ["a", "a.b", "a0", "b", "\xe9", "e\u0301", "[a]", "\udcff"]


def paths(parts, least=1):
    some = st.lists(st.sampled_from(parts), min_size=least, max_size=3)
    return some.map(lambda chosen: as_name("/".join(chosen)))


def is_match(pattern, name):
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(is_match(pattern[1:], name[n:]) for n in range(len(name)))
    return bool(name) and fnmatchcase(name[0], pattern[0]) and is_match(pattern[1:], name[1:])


def expected(names, folder, glob, shallow):
    folder, glob, depth = composed(folder), composed(glob), folder.count(b"/")
    below = {n: composed(n)[len(folder) :] for n in names if composed(n).startswith(folder)}
    if glob:
        pattern = as_text(glob).split("/")
        literal = {name for name, rest in below.items() if (rest + b"/").startswith(glob + b"/")}
        return literal or {n for n in below if is_match(pattern, as_text(below[n]).split("/"))}
    if not shallow:
        return set(below)
    return {
        composed(b"/".join(name.split(b"/")[: depth + 1])) + b"/" if b"/" in rest else name
        for name, rest in below.items()
    }


@given(
    st.sets(paths(PARTS), max_size=30),
    paths(PARTS, 0).map(lambda path: path.partition(b"/")[0] + b"/" * bool(path)),
    paths([*PARTS, "*", "**", "a*", "?", "*.b"], 0),
    st.booleans(),
    st.integers(0, 3),
)
def test_the_pages_of_any_query_hold_each_name_once(names, folder, glob, shallow, limit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(globs, "_AT_ONCE", 2)
        patch.setattr(listings, "_ROWS_A_PART", 2)
        whole, query = Listing([(n, 1, 0) for n in names]), Query(folder, glob, shallow, b"", limit)
        found = []
        while True:
            page = page_from(query, whole)
            rows = [row for part in parts_of(page) for row in part]
            assert len(rows) <= (limit or len(names)) and (rows or not query.after)
            found += rows
            if not (query := query._replace(after=page.cut_at)).after:
                break
    listed = [composed(one.name) if one.name.endswith(b"/") else one.name for one in found]
    assert sorted(listed) == sorted(expected(names, folder, glob, shallow))
    assert sum(row.size for row in found) == len(expected(names, folder, glob, False))
    assert folder or all(covers(glob, row.name) for row in found)


@given(st.lists(st.sets(paths(PARTS), max_size=100), max_size=4))
def test_an_index_that_is_updated_equals_a_new_one(libraries):
    index, before = NameIndex(), set()
    for names in libraries:
        index.update(names - before, before - names)
        before = names
        assert index.select(b"") == NameIndex(names).select(b"")


def test_a_glob_passes_over_the_folders_in_which_nothing_can_match(monkeypatch):
    index = NameIndex([b"a.pdf", b"z.pdf", *(b"pages/%d" % n for n in range(10_000))])
    tried, mismatch = [], globs._mismatch
    monkeypatch.setattr(globs, "_mismatch", lambda *pair: tried.append(pair) or mismatch(*pair))
    assert index.select(b"*.pdf") == [b"a.pdf", b"z.pdf"] and len(tried) == 3
