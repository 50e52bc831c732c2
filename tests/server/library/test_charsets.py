import contextlib
import sqlite3

import pytest

from tests.server.library.served import serving
from tests.support import make_library

TEXT = "Gr\u00fc\u00dfe, " * 3
FILES = {
    "utf-8.txt": (TEXT.encode(), "utf-8"),
    "ascii.CSV": (b"a,b", "utf-8"),
    "empty.txt": (b"", "utf-8"),
    "bom.txt": (TEXT.encode("utf-8-sig"), "utf-8"),
    "latin-1.txt": (b"plain at first, " * 9 + TEXT.encode("latin-1"), ""),
    "shift-jis.srt": ("\u65e5\u672c\u8a9e".encode("shift_jis"), ""),
    "notepad.txt": (TEXT.encode("utf-16"), "utf-16"),
    "nameless.html": (f"<p>{TEXT}".encode(), "utf-8"),
    "ascii.html": (b"<p>plain", ""),
    "named.html": (f"<META CHARSET = 'windows-1252'>{TEXT}".encode(), ""),
    "equiv.htm": (
        b'<meta http-equiv=Content-Type\ncontent="a/b; charset=koi8-r">\xd0\xb0',
        "",
    ),
    "latin-1.html": (f"<p>{TEXT}".encode("latin-1"), ""),
    "named.css": (f'@charset "iso-8859-15"; /* {TEXT} */'.encode(), ""),
    "nameless.css": (f"/* {TEXT} */".encode(), "utf-8"),
    "a.xml": (TEXT.encode(), None),
    "a.bin": (TEXT.encode(), None),
}


@pytest.mark.parametrize("index", ["new", "stored", "of an earlier release"])
async def test_text_is_labelled_only_where_its_bytes_prove_it_and_it_names_none(tmp_path, index):
    """Stripes of three bytes cut characters in two."""
    library = make_library(tmp_path / "library", {name: one[0] for name, one in FILES.items()})
    if index != "new":
        async with serving(library, tmp_path, 3):
            pass
    if index == "of an earlier release":
        with contextlib.closing(sqlite3.connect(tmp_path / "index.sqlite")) as database:
            database.execute("DROP TABLE charsets")
    async with serving(library, tmp_path, 3) as served:
        found = {name: (await served.version(name.encode())).charset for name in FILES}
    assert found == {name: charset for name, (_, charset) in FILES.items()}
