import pytest

from sppda_client.get import selection


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("a.txt", ["a.txt"]),
        ("d", ["d/b.txt", "d/e/c.txt"]),
        ("*.txt", ["a.txt", "[a].txt"]),
        ("**/*.txt", ["a.txt", "[a].txt", "d/b.txt", "d/e/c.txt"]),
        ("d/*", ["d/b.txt", "d/e/c.txt"]),
        ("[a].txt", ["[a].txt"]),
        ("d?", ["dx"]),
        ("e", []),
    ],
)
def test_selection(pattern, expected):
    library = ["a.txt", "[a].txt", "d/b.txt", "d/e/c.txt", "dx"]
    items = [selection.Item(name.encode(), 0) for name in library]
    assert [item.name.decode() for item in selection.select(pattern.encode(), items)] == expected
