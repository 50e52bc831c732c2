"""One browser and one demo network for all of the dashboard's tests."""

import shutil

import pytest

from sppda.wire.auth import Access
from tests.browser import chromium
from tests.network import FileNetwork
from tests.server.web.dashboard.example import EXAMPLE, FILES, TOKEN


@pytest.fixture(scope="package")
def demo(tmp_path_factory):
    """The paper's Example 1, with a token and the button. Tests leave it ready."""
    folder = tmp_path_factory.mktemp("dashboard")
    net = FileNetwork(folder, FILES, EXAMPLE, window=2, access=Access(TOKEN))
    net.flags["server"] += ["--demo-button"]
    with net:
        yield net
    shutil.rmtree(folder)


@pytest.fixture(scope="package")
def _browser():
    with chromium() as page:
        yield page


@pytest.fixture
def page(_browser):
    yield _browser
    complaints = _browser.complaints()
    _browser.driver.get("about:blank")
    assert complaints == []
