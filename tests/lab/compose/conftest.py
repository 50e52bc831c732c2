import re

import pytest

from tests.lab.compose.stack import composes, docker, run, succeeds, unique_name
from tests.support import ROOT


@pytest.fixture(scope="session")
def image():
    """An image of the work tree, built by Compose as a user's would be."""
    if not composes():
        pytest.skip("Docker Compose is not installed")
    settings = {"SPPDA_IMAGE": unique_name()}
    default = re.search(r"^ARG SPPDA_BASE=(.+)", (ROOT / "Dockerfile").read_text(), re.M)[1]
    if succeeds("docker", "image", "inspect", "sppda-stand-in"):
        settings["SPPDA_BASE"] = "sppda-stand-in"
    elif not (
        succeeds("docker", "image", "inspect", default) or succeeds("docker", "pull", default)
    ):
        pytest.skip(f"the engine cannot get {default}; .ci/prepare-docker builds a stand-in")
    run(*composes()[0], "-f", ROOT / "docker-compose.yml", "build", env=settings)
    yield settings["SPPDA_IMAGE"]
    docker("image", "rm", settings["SPPDA_IMAGE"])
