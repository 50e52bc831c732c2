"""However its owner ends, a network leaves no process, namespace or folder."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support import is_running, wait_until

OWNER = """
import signal, sys, sppda, sppda_lab
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
array = sppda.SPPDA(sppda.man(2, 1), (2,), 0)
with sppda_lab.Network(array, sys.argv[1], "direct", sealed=sys.argv[2] == "sealed") as network:
    print(network.url(1), flush=True)
    raise AssertionError(input())
"""


def holders(namespaces):
    """The processes that are in one of the namespaces, or have one open."""
    found = set()
    for pid in psutil.pids():
        with contextlib.suppress(OSError):
            links = [f"/proc/{pid}/ns/net", *Path(f"/proc/{pid}/fd").iterdir()]
            found |= {pid for link in links if _target(link) in namespaces}
    return found


def _target(link):
    with contextlib.suppress(OSError):
        return os.readlink(link)


@pytest.mark.parametrize(
    ("link", "how"),
    [
        ("loopback", "SIGKILL"),
        *(
            pytest.param("sealed", how, marks=pytest.mark.root)
            for how in ("failure", "SIGINT", "SIGTERM", "SIGKILL")
        ),
    ],
)
def test_nothing_outlives_the_owner_not_even_a_frozen_daemon(tmp_path, link, how):
    for name in ("library", "tmp"):
        (tmp_path / name).mkdir()
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, tmp_path / "library", link],
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp")},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as owner:
        assert owner.stdout.readline().startswith(b"http://127.0.0.1:")
        (supervisor,) = psutil.Process(owner.pid).children()
        daemons = supervisor.children()
        assert len(daemons) == 4 and len(list((tmp_path / "tmp").iterdir())) == 1
        used = {_target(f"/proc/{one.pid}/ns/net") for one in daemons if link == "sealed"}
        assert len(used) == (4 if link == "sealed" else 0)
        held = [os.open(f"/proc/{one.pid}/ns/net", os.O_RDONLY) for one in daemons if used]
        daemons[-1].suspend()
        if how == "failure":
            owner.stdin.write(b"the test failed\n")
        else:
            os.killpg(owner.pid, signal.Signals[how])
            owner.wait()
    assert owner.returncode != 0
    if how in ("SIGTERM", "SIGKILL"):  # the owner could not wait for its supervisor
        wait_until(lambda: not is_running(supervisor))
    assert not any(map(is_running, [supervisor, *daemons]))
    assert list((tmp_path / "tmp").iterdir()) == []
    assert not used or holders(used) == {os.getpid()}
    for descriptor in held:  # else another test's namespaces could have been given their numbers
        os.close(descriptor)
