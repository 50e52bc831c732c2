import os

import pytest

from sppda.coding.layout import digest_of
from sppda_server.library.folder import Library
from sppda_server.library.index import Index
from sppda_server.library.versions import Digester


def test_the_index_remembers_digests_and_survives_its_own_damage(tmp_path):
    (tmp_path / "library").mkdir()
    (tmp_path / "library" / "a").write_bytes(b"aabbcc")
    file = Library(tmp_path / "library").open(b"a")
    entry = Digester(4).read(b"a", file, file.signature())
    assert entry.stripes == digest_of(b"aabb") + digest_of(b"cc")
    saved = Index(tmp_path, 4).save([entry], [], {})
    assert saved[b"a"][:4] == entry[:4] == Index(tmp_path, 4).load()[b"a"][:4]
    assert Index(tmp_path, 8).load() == {}
    (tmp_path / "index.sqlite").write_bytes(b"rubbish" * 1000)
    assert Index(tmp_path, 4).load() == {}
    assert Index(tmp_path, 4).save([entry], [], {})[b"a"][:5] == Index(tmp_path, 4).load()[b"a"][:5]


def test_a_file_swapped_for_a_link_after_the_scan_is_not_read(tmp_path):
    (tmp_path / "library").mkdir()
    (tmp_path / "secret").write_bytes(b"secret")
    (path := tmp_path / "library" / "a").write_bytes(b"public")
    library = Library(tmp_path / "library")
    assert library.open(b"a").signature().size == 6
    path.unlink()
    os.symlink(tmp_path / "secret", path)
    with pytest.raises(FileNotFoundError):
        library.open(b"a")
