"""What an earlier release stored opens whole: state folders, array files and network files."""

import json
import subprocess

import psutil
import pytest
import yaml

import sppda
from benchmarks.releases import RELEASES
from sppda_lab.compose.contract import from_environment
from sppda_lab.config.network_file import load_network
from sppda_lab.config.scheme import example
from tests.releases.cases import UNEVEN, later_releases
from tests.support import MIB, code_blocks, random_bytes, run_json, run_sppda

pytestmark = pytest.mark.release

SIZES = {"large": 5 * MIB + 1, "deep/é x.bin": MIB, "tiny": 1, "odd": 70_001, "empty": 0}
FILES = {name: random_bytes(size, name) for name, size in SIZES.items()}


@pytest.mark.parametrize(
    ("array", "cached"), [(example(), 1), (sppda.SPPDA([[1, 2, 3, 4, 5], [0] * 5], (3, 2), 0), 0.5)]
)
def test_state_folders_open_with_nothing_placed_again(network, release, array, cached):
    """`cached` is the share of the rows that some cache holds."""
    net = network(FILES, array, start=False)
    net.programs = dict.fromkeys(net.nodes, release.sppda)
    net.start()
    old = net.wait_ready()
    net.stop_all()
    before = net.cache_stamps()
    least = 1 if release.name == RELEASES[0] else cached  # the first sends each node its own copy
    assert len(before) >= 5 * 6 and old["placement_bytes"] > least * sum(SIZES.values())

    net.programs.clear()
    net.start()
    net.wait_ready()
    read = psutil.Process(net.pids["server"]).io_counters().read_chars
    assert read < SIZES["large"]  # the index spared it from reading the library
    assert net.assert_delivers(FILES)["repair"] == 0
    assert net.status()["placement_bytes"] < 1000  # only the question of what each node holds
    assert net.cache_stamps() == before


def test_array_files_that_it_wrote_load_as_the_same_array(release, tmp_path):
    script = """if True:
        import json, sppda
        array = sppda.scheme_2("2,0,3", 1, 1).build()
        for ending in ("txt", "csv", "json", "tex"):
            sppda.save_array(array, f"array.{ending}")
        print(json.dumps([array.cells.tolist(), array.profile, array.helper_rows]))
    """
    printed = subprocess.check_output([*release.python, "-c", script], cwd=tmp_path)
    array = sppda.SPPDA(*json.loads(printed))
    assert sppda.load_array(tmp_path / "array.json") == array
    for ending in ("txt", "csv", "tex"):
        assert sppda.load_array(tmp_path / f"array.{ending}") == sppda.PDA(array.cells)


@later_releases
def test_uneven_array_files_that_it_wrote_load_as_the_same_array(release, tmp_path):
    """The first helper holds fewer rows than its users share, so only the file can tell which."""
    script = """if True:
        import sppda
        array = sppda.UnevenSPPDA([[0, 0, 1], [0, 0, 2], [1, 2, 0]], (2, 1), [[2], [3]])
        for ending in ("txt", "json"):
            sppda.save_array(array, f"array.{ending}")
    """
    subprocess.run([*release.python, "-c", script], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "array.json").read_text())["version"] == 2
    array = sppda.UnevenSPPDA(UNEVEN.cells, (2, 1), [[2], [3]])
    assert sppda.load_array(tmp_path / "array.json", uneven=True) == array != UNEVEN
    counted = sppda.UnevenSPPDA(UNEVEN.cells, (2, 1), [1, 1])  # text tells only how many rows
    assert sppda.load_array(tmp_path / "array.txt", uneven=True) == counted


def test_its_network_files_describe_the_same_networks(release, tmp_path):
    shipped = release.source / "examples/network.toml"
    assert load_network(shipped).array == example()
    assert run_json("demo", "--config", shipped, "--file-size", "1000")["ok"]

    (text,) = code_blocks(release.source / "docs/configuration.md", "toml")
    (tmp_path / "network.toml").write_text(text)
    found = load_network(tmp_path / "network.toml")
    assert (found.array.profile, found.array.rate) == ((3, 2), 0.5)
    assert (found.helper_names, found.user_names[0]) == (("north", "south"), "lab-1")
    assert (found.library, found.server.state) == (tmp_path / "files", tmp_path / "state")
    assert (found.server.listen, found.server.window) == ("127.0.0.1:8700", 0.2)
    assert found.demands == ("lab-1=lecture.mp4", "4=slides.pdf", "4=data/run-7.csv")


def test_its_compose_file_still_describes_the_network_to_a_new_image(release):
    services = yaml.safe_load((release.source / "docker-compose.yml").read_text())["services"]
    assert from_environment(services["server"]["environment"]).array == example()
    for service in services.values():
        assert run_sppda(*service["command"][:2], "--help").returncode == 0
