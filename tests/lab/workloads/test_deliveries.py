"""Both workloads through real daemons and nginx."""

import csv

import pytest

from sppda import SppdaError
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.scheme import example
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.workloads.deliveries import serving
from sppda_lab.workloads.folders import Folder, fetch_folders, write_folder
from sppda_lab.workloads.titles import FORMS, write_title
from sppda_lab.workloads.traces import write_trace
from sppda_lab.workloads.viewers import staggered, watch
from tests.support import need


@pytest.fixture(scope="module")
def placed(tmp_path_factory):
    library = tmp_path_factory.mktemp("library")
    titles = [
        write_title(library, form, seconds=1, bits=4e5, form=form, seed=seed)
        for seed, form in enumerate(FORMS)
    ]
    folders = [write_folder(library, f"f{n}", size=50_000, median=4000, seed=n) for n in range(5)]
    with LabNetwork(Deployment(example(), library)) as network:
        yield network, staggered([1, 2, 3, 4, 5, 5], titles, 0.05, seed=1), folders


@pytest.mark.parametrize("kind", ["coded", "uncoded", "nginx"])
def test_each_delivery_starts_afresh_and_brings_every_byte(placed, kind, tmp_path):
    network, viewers, folders = placed
    if kind == "nginx":
        need("nginx")
    with serving(network, kind) as source:
        (played, playbacks), fetched = watch(source, viewers), fetch_folders(source, folders)
    assert [one.bytes for one in playbacks] == [viewer.title.size for viewer in viewers]
    assert played.user_bytes == playbacks[4].bytes + playbacks[5].bytes
    assert fetched.user_bytes == 50_000
    if kind == "nginx":
        assert source.cached == [2 / 3] * 5 and played.link_bytes is None
    elif kind == "uncoded":
        assert played.link_bytes > 6 * 50_000 / 3 and fetched.link_bytes > 5 * 50_000 / 3
    write_trace(tmp_path / "trace.csv", played.requests)
    rows = list(csv.DictReader((tmp_path / "trace.csv").read_text().splitlines()))
    assert [row["user"] for row in rows[:5]] == list(network.users)
    assert sum(int(row["size"]) for row in rows) == sum(one.bytes for one in playbacks)


def test_a_failure_of_get_is_passed_on(placed):
    network, _, folders = placed
    with (
        serving(network, "coded", restart=False) as source,
        pytest.raises(SppdaError, match="failed at user-1: absent"),
    ):
        fetch_folders(source, [Folder(folders[0].library, "absent", {})])
