import ast

import pytest

from tests.support import ROOT

DAEMONS = {"sppda_server", "sppda_relay", "sppda_helper", "sppda_client"}
MAY_IMPORT = {
    "common/sppda": {"sppda"},
    "server/sppda_server": {"sppda", "sppda_server"},
    "relay/sppda_relay": {"sppda", "sppda_relay"},
    "helper_node/sppda_helper": {"sppda", "sppda_helper"},
    "client/sppda_client": {"sppda", "sppda_client"},
    "lab/sppda_lab": {"sppda", "sppda_lab", *DAEMONS},
}


def imports(paths):
    found = set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found.add(node.module or "")
    assert found
    return {name.partition(".")[0] for name in found}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_down_only(package):
    ours = {name for name in imports((ROOT / package).rglob("*.py")) if name.startswith("sppda")}
    assert ours <= MAY_IMPORT[package]


def test_the_codec_and_the_scheduler_know_no_socket_clock_or_disk():
    paths = [
        *(ROOT / "common/sppda/coding").glob("*.py"),
        ROOT / "server/sppda_server/delivery/scheduler.py",
    ]
    assert not imports(paths) & {"asyncio", "aiohttp", "socket", "time", "os", "pathlib"}
