import re
import shutil

import numpy as np
import pytest

import sppda
from tests.pages import on_free_ports, run_script
from tests.support import EXAMPLES, ROOT, code_blocks, run_sppda

PAGE = ROOT / "docs/tutorial/first-delivery.md"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_tutorials_commands_print_what_it_shows(tmp_path):
    """Only the ports differ, so that the test can run beside a real deployment."""
    (tmp_path / "examples").symlink_to(EXAMPLES)
    printed = run_script(on_free_ports("".join(code_blocks(PAGE, "sh"))), tmp_path)
    assert printed.startswith("Ready.") and printed.endswith("".join(code_blocks(PAGE, "text")))


def test_the_tutorials_array_and_arithmetic():
    command, _, shown = code_blocks(PAGE, "console")[0].partition("\n")
    assert run_sppda(*command.split()[2:], cwd=ROOT).stdout == shown
    words = ["almond", "banana", "cherry", "damson", "endive"]
    ((terms, letters),) = re.findall(r"packet 1 = (.*) = (.*)", PAGE.read_text())
    cells = [(int(k), int(j)) for k, j in re.findall(r"W(\d),(\d)", terms)]
    array = sppda.load_array(EXAMPLES / "example1.txt")
    assert cells == [(k + 1, j + 1) for k, j in np.argwhere(array.cells.T == 1).tolist()]
    assert [words[k - 1][j - 1] for k, j in cells] == letters.split(" ⊕ ")
