"""The manual's Python examples run."""

import sppda
from tests.support import ROOT, assert_page_runs


def test_the_library_page_runs_and_names_everything_public(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/library.md"
    assert_page_runs(page)
    assert [name for name in sppda.__all__ if name not in page.read_text()] == []
