import shutil
from fractions import Fraction

import pytest

from sppda import InputError
from sppda_lab.compose.contract import from_environment, to_environment
from sppda_lab.config.deployment import ServerOptions
from sppda_lab.config.network_file import load_network
from sppda_lab.config.network_writer import save_network
from sppda_lab.config.scheme import example
from tests.support import EXAMPLES, make_library

TEXT = (EXAMPLES / "network.toml").read_text()


@pytest.fixture
def load(tmp_path):
    shutil.copy(EXAMPLES / "example1.txt", tmp_path)

    def load(text, encoding="utf-8"):
        (tmp_path / "n.toml").write_bytes(text.encode(encoding))
        return load_network(tmp_path / "n.toml")

    return load


def test_a_file_of_version_1_describes_a_whole_deployment(load, tmp_path):
    text = TEXT.replace("# library", "library")
    found = load(text + '[server]\nstate = "s"\nwindow = 1\n[demands]\nlab-2 = ["a", "b"]\n')
    assert (found.array, found.library) == (example(), tmp_path / "files")
    assert (found.server.state, found.server.window) == (tmp_path / "s", 1)
    assert found.helper_names == ("north", "south") and found.user_number("office-1") == 4
    assert found.parse_demands(found.demands) == [(2, b"a"), (2, b"b")]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (f"```toml\n{TEXT}```\n", "utf-8"),
        ("Our campus network\n\n" + TEXT, "utf-8"),
        (TEXT.replace('= "', "= \u201c").replace('"\n', "\u201d\n"), "utf-8"),
        (TEXT.replace(" = ", "\u00a0= "), "utf-8"),
        (TEXT.replace("[scheme]", "[Scheme]\nHelper-Memory = 1/2\nprofile = 3, 2"), "utf-8"),
    ],
)
def test_files_as_people_save_them(load, text, encoding):
    assert load(text, encoding) == load(TEXT)


def test_the_limits_on_traffic_reach_the_servers_flags(load):
    limits = (
        'max_bitrate = "9mbit"\nplacement-rate = 2mbit\nplacement_hours = 22:00-06:00\ngrace = 0'
    )
    assert load(f"{TEXT}[server]\n{limits}\n").server_flags("") == [
        "--max-bitrate=9mbit",
        "--placement-rate=2mbit",
        "--placement-hours=22:00-06:00",
        "--grace=0.0",
    ]
    with pytest.raises(InputError, match="toml: '22-6' is not a span of hours"):
        load(f'{TEXT}[server]\nplacement_hours = "22-6"\n')


def test_patterns_to_exclude_reach_the_server_and_flags_add_to_them(load):
    found = load(f'{TEXT}[server]\nexclude = [".git", "a b/"]\n')
    assert found.server_flags("") == ["--exclude=.git", "--exclude=a b/"]
    assert from_environment(to_environment(found)).server == found.server
    assert found.server.overridden_by(ServerOptions(exclude=["x"])).exclude == (".git", "a b/", "x")
    assert load(f'{TEXT}[server]\nexclude = ".*"\n').server.exclude == (".*",)
    with pytest.raises(InputError, match=r"'exclude' at the top; it belongs in \[server\]"):
        load(f'exclude = ".*"\n{TEXT}')


def test_memories_call_the_planner(load):
    found = load('[scheme]\nprofile = [2, 2]\nhelper_memory = 0.5\nprivate_memory = "25%"\n')
    assert found.array.helper_memory <= Fraction(1, 2) and found.array.rate <= Fraction(1, 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("transport", "transprot", "'transprot' at the top; did you mean 'transport'"),
        ("array =", "aray =", r"'aray' in \[scheme\]; did you mean 'array'"),
        ('name = "south"', 'nmae = "south"', "'nmae' in helper 2; did you mean 'name'"),
        ('"relay"', '"realy"', "did you mean 'relay'"),
        ('"relay"', '"window"', "unknown transport 'window'; use one of"),
        ("version = 1", "version = 2", "has version 2"),
        ('"lab-3"', '"lab-2"', "2 users are named 'lab-2'"),
        ('"lab-3"', '"4"', "'4' cannot name a user"),
        (', "lab-3"', "", "4"),
        ('"north"', "5", "`name` in helper 1"),
        ('"north"', '"north', "line 10"),
        ("example1", "absent", "absent.txt does not exist"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(InputError, match=r"n\.toml: .*" + message):
        load(TEXT.replace(old, new))


def test_a_saved_network_loads_again(load, tmp_path):
    deployment = load(TEXT.replace("north", 'n\u00f6rd \\"\U0001f5c4\\" \\\\'))
    save_network(deployment, tmp_path / "copy.toml")
    assert load_network(tmp_path / "copy.toml") == deployment


PINNED = """[scheme]
helper_size = "1MB"
private_size = 0
[[helpers]]
name = "north"
users = 1
pin = ["./course/**", "/a b/"]
[[helpers]]
users = 1
"""


def test_pins_are_read_saved_and_refused_with_both_sizes(load, tmp_path):
    deployment = load(PINNED)
    save_network(deployment, tmp_path / "saved.toml")
    assert load_network(tmp_path / "saved.toml").sizing == deployment.sizing
    assert from_environment(to_environment(deployment)).sizing == deployment.sizing
    assert deployment.sizing.pins == ((b"course/**", b"a b"), ())
    files = {"course/a": bytes(999_900), "a b/c": bytes(101)}
    library = make_library(tmp_path / "files", files)
    deployment.check_pins(library, ["c"])
    with pytest.raises(InputError, match="north match 1,000,001 bytes, but its size is 1,000,000"):
        deployment.check_pins(library, [])
    (library / "a b/c").write_bytes(bytes(100))
    deployment.check_pins(library, [])  # as before headers counted


def test_a_pin_with_control_characters_is_saved_as_valid_toml(load, tmp_path):
    save_network(load(PINNED.replace("a b", "a\\u007f\\tb")), tmp_path / "saved.toml")
    assert load_network(tmp_path / "saved.toml").sizing.pins[0][1] == b"a\x7f\tb"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("./course", "../course", "not a file, a folder"), ("_size", "_memory", "size in bytes")],
)
def test_pins_that_cannot_work_are_refused(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(PINNED.replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 100_000 + "]" * 100_000, "nested too deeply"),
        ("a = " + "{b = " * 100_000, "nested too deeply"),
        ("A title\n[" + "a." * 100_000 + "a]", "nested too deeply"),
        ("version = " + "9" * 5000, "overlong number"),
        ("version = 0x" + "f" * 5000, "overlong number"),
        ("#" * (3 << 20), "larger than the limit"),
        ("\n" * 100_000 + " " * 100_000 + "= 1", "not valid TOML"),
        ("a = [" + "a" * 200_000, "not valid TOML"),
        ('[scheme]\narray = "a\\u0000"\nprofile = 2', "not the path of a file"),
        ('[scheme]\narray = "~nobody-at-all/a"\nprofile = 2', "does not exist"),
        (f'[scheme]\narray = "a"\nprofile = "1{" " * 200_000}y"', "not a list of users"),
        (
            f'[scheme]\narray = "example1.txt"\nprofile = 2\nspare_seats = "{"1x9999," * 10_000}"',
            "lists",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_limits_hold_before_the_work_is_done(load, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(text)
    assert len(str(error.value)) < 400
