"""The manual's Python examples run."""

import doctest

import sppda
from tests.common.arrays.helpers import ROOT


def test_the_library_page_runs_and_names_everything_public(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "library.md").read_text()
    examples = doctest.DocTestParser().get_doctest(page.replace("```", ""), {}, "library", None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert (result.failed, result.attempted > 20) == (0, True)
    assert [name for name in sppda.__all__ if name not in page] == []
