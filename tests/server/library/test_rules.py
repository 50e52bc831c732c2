"""What is left out of a library, and what is taken for a temporary."""

import os
import random
import subprocess

import pytest

from sppda import InputError
from sppda_server.library.folder import Library, UnknownRules
from sppda_server.library.names import hidden_parts, is_temporary
from sppda_server.library.walk import Walk, file_sizes
from tests.support import make_library, need

FOLDERS = ["", "a/", "a/b/", "b/", "b/a/", ".h/"]
FILES = {folder + name: b"" for folder in FOLDERS for name in ("x", "y.log", ".env", "z z", "#1")}
PATTERNS = ["*", ".*", "*.log", "x", "/x", "a", "a/", "/a", "b/", "a/b", "a/*", "a/**", "**/b"]
PATTERNS += ["a/**/x", "*/x", "?", "[a-x]", "[!x]", "z z", "x ", " x", "#1", r"\#1", "*/", ""]
PATTERNS += ["**", "**/", "**x", "a**"]


def served(folder, *exclude):
    """A walk and a look at each name must agree."""
    library = Library(folder, exclude)
    found = {os.fsdecode(name) for name in file_sizes(library)}
    names = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    assert found & names == {name for name in names if library.status(os.fsencode(name))}
    assert found & names == {name for name in names if list(Walk(library).files(name.encode()))}
    return found


def test_git_leaves_out_the_same(tmp_path):
    need("git")
    folder, dice, sizes = make_library(tmp_path / "tree", FILES), random.Random(1), set()
    git = ["git", f"--git-dir={tmp_path / 'git'}", f"--work-tree={folder}"]
    subprocess.run([*git, "init", "-q"], check=True)

    def some(count):
        return [dice.choice(["", "", "!"]) + one for one in dice.sample(PATTERNS, count)]

    for _ in range(150):
        for place in ("", "a", "a/b"):
            (folder / place / ".sppdaignore").write_text("\n".join(some(dice.randrange(4))))
        flags = some(dice.randrange(2))
        command = [*git, "ls-files", "-oz", "--exclude-per-directory=.sppdaignore"]
        command += [f"--exclude={one.rstrip()}" for one in flags]
        listed = subprocess.check_output(command, text=True, cwd=folder).split("\0")
        assert served(folder, *flags) == FILES.keys() & listed
        sizes.add(len(listed))
    assert len(sizes) > 15


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_ignore_file_as_people_save_it(tmp_path, encoding):
    make_library(tmp_path, dict.fromkeys(["cafe\u0301", "key", "d/key", "kept"], b""))
    (tmp_path / ".sppdaignore").write_bytes("caf\u00e9\r\n./key \r\n".encode(encoding))
    assert served(tmp_path) == {"d/key", "kept"}
    assert served(tmp_path, str(tmp_path / "d")) == {"kept"}


def test_rules_that_cannot_be_read_serve_nothing_and_say_why(tmp_path):
    make_library(tmp_path, {"a": b"", "d/b": b"", "d/.sppdaignore": b"caf\xe9\n"})
    (tmp_path / ".sppdaignore").write_text("# fine\n[a\n")
    walk = Walk(library := Library(tmp_path))
    found, skipped = dict(walk.files()), walk.skipped
    assert list(found) == [b"a"] and "line 2 is not a pattern" in skipped[b".sppdaignore"]
    assert skipped[b"d"].startswith(".sppdaignore, line 1, column 4")
    with pytest.raises(UnknownRules):
        library.status(b"d/b")
    with pytest.raises(InputError, match="save the file as UTF-8"):
        Library(tmp_path / "d")
    with pytest.raises(InputError, match="not a pattern"):
        Library(tmp_path, ["[a"])


def test_an_ignore_file_that_is_being_rewritten_still_holds(tmp_path):
    library = Library(make_library(tmp_path, {".env": b"", ".sppdaignore": b".env"}))
    with (tmp_path / ".sppdaignore").open("w"):
        assert file_sizes(library) == {}
    assert list(file_sizes(library)) == [b".env"]


def test_a_config_map_has_each_file_once_even_if_hidden_names_are_left_out(tmp_path):
    dated = "..2026_01_02_03_04_05.678"
    make_library(tmp_path, {f"map/{dated}/key": b"", f"map/{dated}/d/f": b"", "..plain": b""})
    for name, target in {"..data": dated, "key": "..data/key", "d": "..data/d"}.items():
        (tmp_path / "map" / name).symlink_to(target)
    assert served(tmp_path) == {"map/key", "map/d/f", "..plain"}
    assert served(tmp_path / "map", ".*") == {"key", "d/f"}
    assert Library(tmp_path).status(b"map/..data/key") is None


def test_temporaries_and_hidden_names():
    temporary = b".a.iso.Ab12Cd d/.a.x9Y8z7 a.part a.CRDOWNLOAD d/.~tmp~/a a.download/a d/a.tmp"
    lasting = b"a.Ab12Cd .a.Ab12Cd/b .env .gitignore a.part1.rar part a.part/b .well-known/a"
    assert [name for name in temporary.split() if not is_temporary(name)] == []
    assert [name for name in lasting.split() if is_temporary(name)] == []
    names = b"a .DS_Store d/.git/HEAD .env.backup .a.iso.Ab12Cd .well-known/a d/.git/config"
    assert hidden_parts(names.split()) == [b".env.backup", b".git", b".DS_Store"]
