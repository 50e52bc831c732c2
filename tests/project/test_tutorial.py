import functools
import operator
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import EXAMPLES, ROOT, code_blocks, run_sppda

PAGE = ROOT / "docs/tutorial.md"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_tutorials_commands_print_what_it_shows(tmp_path):
    """Only the ports differ, so that the test can run beside a real deployment."""
    (tmp_path / "examples").symlink_to(EXAMPLES)
    base = next(base for base in range(187, 300) if all_free(range(100 * base, 100 * base + 16)))
    script = "".join(code_blocks(PAGE, "sh")).replace("127.0.0.1:87", f"127.0.0.1:{base}")
    script = script.replace("sppda server", f"sppda server --listen {base}00")
    script = script.replace("sppda relay", f"sppda relay --listen {base}01")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(["bash", "-c", script], cwd=tmp_path, env=env, **options) as shell:
        try:
            printed = shell.communicate(timeout=120)[0]
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
    assert printed.startswith("Ready.") and printed.endswith("".join(code_blocks(PAGE, "text")))


def all_free(ports):
    try:
        for port in ports:
            socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def test_the_tutorials_array_and_arithmetic():
    command, _, shown = code_blocks(PAGE, "console")[0].partition("\n")
    assert run_sppda(*command.split()[2:], cwd=ROOT).stdout == shown
    words = ["almond", "banana", "cherry", "damson", "endive"]
    rows = re.findall(r"\| \d \| (.*) \| (.*) \| (0x..) \|", PAGE.read_text())
    assert len(rows) == 3
    for terms, letters, byte in rows:
        found = [words[int(k) - 1][int(j) - 1] for k, j in re.findall(r"W(\d),(\d)", terms)]
        assert found == letters.split(" ⊕ ")
        assert functools.reduce(operator.xor, map(ord, found)) == int(byte, 16)
