from fractions import Fraction

import pytest

import sppda
from sppda_lab.compose.contract import from_environment, to_environment
from sppda_lab.config.network_file import load_flags, load_network
from sppda_lab.config.network_writer import save_network
from sppda_lab.config.scheme import Flags, choose

HELPERS = "\n[[helpers]]\nusers = 2\n{}\n[[helpers]]\nusers = 1\n{}"


def network(tmp_path, scheme, first="", second=""):
    (path := tmp_path / "n.toml").write_text(f"[scheme]\n{scheme}" + HELPERS.format(first, second))
    return path


@pytest.mark.parametrize(
    "parts",
    [
        ['helper_memory = ["2/3", "1/3"]'],
        ["helper_memory = [2/3, 1/3]"],
        ['helper_memory = "2/3, 1/3"'],
        ['helper_memory = "1/3"', 'memory = "2/3"'],
        ["", "memory = 2/3", "memory = 1/3"],
        ['helper_memory = "1/2"\nsize-helpers = true'],
    ],
    ids=str,
)
def test_a_network_file_gives_each_helper_its_memory(tmp_path, parts):
    scheme = f"private_memory = 0\nmax_subfiles = 3\n{parts[0]}"
    array = load_network(network(tmp_path, scheme, *parts[1:])).array
    assert (array.helper_memories, array.packets) == ((Fraction(2, 3), Fraction(1, 3)), 2)


@pytest.mark.parametrize(
    "parts",
    [
        ['helper_memory = "1/2,1/4"\nprivate_memory = "1/4"\nmax_subfiles = 8'],
        ['helper_size = ["2 MB", 0]\nprivate_size = 0'],
        ['helper_size = "2MB"\nsize_helpers = true\nprivate_size = 0'],
        ["private_size = 0", "size = 4GiB", 'size = "1GB"'],
    ],
    ids=str,
)
def test_uneven_helpers_reach_a_testbeds_server_and_a_container(tmp_path, parts):
    loaded = load_network(network(tmp_path, *parts))
    assert (
        loaded.sizing and (loaded.sizing.pooled or loaded.sizing.is_uneven((2, 1)))
    ) or not isinstance(loaded.array, sppda.SPPDA)
    save_network(loaded, tmp_path / "copy.toml")
    for copy in (load_network(tmp_path / "copy.toml"), from_environment(to_environment(loaded))):
        assert (copy.array, copy.sizing) == (loaded.array, loaded.sizing)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (["private_memory = 0", "memory = 0.5"], "helper 2 needs a memory"),
        (['private_size = 0\nhelper_size = "1,5GB"'], "'1,5GB' could be one number"),
        (['private_size = 0\nhelper_size = "500,000"'], "'500,000' could be one number"),
        (['private_size = 0\nhelper_size = "40, 20GB"'], "40 needs its own unit"),
        (["private_memory = 0\nhelper_memory = [0.5]"], "lists 1 value"),
        (["private_size = 0\nhelper_size = 1\nspare_seats = 1"], "does not go with --spare-seats"),
        (["private_memory = 0\nhelper_memory = 0", "spare_seats = -1"], "not whole numbers"),
    ],
    ids=str,
)
def test_mistakes_are_named(tmp_path, parts, message):
    with pytest.raises(sppda.InputError, match=f"n.toml: .*{message}"):
        load_network(network(tmp_path, *parts))


def test_spare_seats_are_for_all_helpers_with_users_or_for_each(tmp_path):
    assert Flags(profile="2,0,1", spare_seats="1").seats == (3, 0, 2)
    assert Flags(profile="2,0,1", spare_seats="0,2,0").seats == (2, 2, 1)
    assert load_flags(network(tmp_path, "helper_memory = 0", "", "spare_seats = 2"))[0].seats == (
        2,
        3,
    )


def test_an_uneven_file_without_its_comments_takes_a_profile_and_ceilings(tmp_path):
    (path := tmp_path / "a.txt").write_text("* * 1\n* * 2\n1 2 *\n")
    for memory, rows in [(None, (2, 1)), ("1/2", (2, 1)), ("1/3", (1, 1)), ("1,0", (2, 0))]:
        assert choose(Flags(path, "2,1", memory)).array.rows_by_helper == rows
