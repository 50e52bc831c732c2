"""Fixtures, and the rule for tests that need root, Docker, a browser or the history.

Such a test is skipped, with its reason, where its need is not met. With NO_SKIPS=1, as in CI, any
skip is a failure.
"""

import contextlib
import functools
import gc
import os
import shutil
import subprocess

import pytest
from hypothesis import settings

from benchmarks.releases import why_missing
from sppda.daemon.process import keep_freed_memory
from sppda_lab.testbed.hosts import why_not_sealed
from tests.network import FileNetwork
from tests.support import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@functools.cache
def unmet(need):
    if need == "root":
        return why_not_sealed(loss=True, delay=True)
    if need == "release":
        return why_missing()
    if need == "browser":
        found = shutil.which("chromium") and shutil.which("chromedriver")
        return "" if found else "chromium and chromedriver are not installed"
    if (
        not shutil.which("docker")
        or subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        return "no Docker engine answers"
    return ""


def pytest_collection_modifyitems(items):
    """Arrays and bytes in memory come last: they are short, so the workers finish together."""
    items.sort(key=lambda item: item.path.is_relative_to(ROOT / "tests/common"))


def pytest_collection_finish():
    keep_freed_memory()
    gc.freeze()  # every later collection would search all the modules for garbage


def pytest_runtest_setup(item):
    for need in ("root", "docker", "browser", "release"):
        if item.get_closest_marker(need) and unmet(need):
            pytest.skip(unmet(need))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"may not be skipped: {report.longrepr}"
    return report


@pytest.fixture(autouse=True, scope="session")
def _without_the_developers_settings():
    with pytest.MonkeyPatch.context() as patch:
        for key in [key for key in os.environ if key.startswith("SPPDA_")]:
            patch.delenv(key)
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # hundreds of daemons start
        patch.setenv("SSL_CERT_FILE", os.devnull)  # and none needs to load a public authority
        patch.setenv("OPENBLAS_NUM_THREADS", "1")  # commands are forked, so start no threads
        yield


@pytest.fixture
def network(tmp_path):
    """Makes a `FileNetwork`, whose processes end and whose files go with the test."""
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, tmp_path, ignore_errors=True)
        yield lambda *args, **options: stack.enter_context(FileNetwork(tmp_path, *args, **options))
