import subprocess

import pytest

from benchmarks.releases import RELEASES, install


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """An earlier release. Were our packages to shadow it, every test here would pass in vain."""
    found = install(request.param)
    packages = "sppda, sppda_server, sppda_helper, sppda_client, sppda_lab"
    script = f"import {packages}; print(*(one.__file__ for one in [{packages}]), sep='\\n')"
    places = subprocess.check_output([*found.python, "-c", script], text=True).splitlines()
    assert [place for place in places if not place.startswith(f"{found.source.parent}/")] == []
    return found
