"""Arrays, files and commands for tests of every kind."""

import doctest
import json
import os
import re
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from blake3 import blake3

from sppda import SPPDA, man
from tests.forked import run_forked

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
MIB = 1 << 20
SPPDA_COMMAND = [sys.executable, "-m", "sppda_lab"]

TRIO = SPPDA([[0, 0, 1], [0, 0, 2], [0, 1, 0], [1, 0, 0], [0, 2, 0], [2, 0, 0]], (2, 1), 2)
"""A small network with every kind of node: F=6, Z=4, Zh=2, S=2."""
PAIR = SPPDA(man(2, 1), (1, 1), 0)
"""Two users with private caches only. Its helpers hold nothing."""


def random_bytes(size, seed=0):
    return blake3(str(seed).encode()).digest(size)


def text_bytes(size, seed=0):
    """Numbers in random order, which compress to about a third."""
    return b"".join([b"line %d;\n" % n for n in random_bytes(size // 8 + 1, seed)])[:size]


def distinct_files(count, size):
    return {f"f{k}": random_bytes(size, k) for k in range(1, count + 1)}


def make_library(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def wait_until(condition, seconds=45):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return value


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def assert_page_runs(page):
    text = page.read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert (result.failed, result.attempted > 20) == (0, True)


def run_sppda(*arguments, env=None, cwd=None):
    return run_forked([*map(str, arguments)], os.environ | (env or {}), cwd or os.getcwd(), 150)


def run_json(*arguments, **options):
    done = run_sppda(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_one_sentence(done, code, *words):
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    last = done.stderr.strip().splitlines()[-1]
    assert last.startswith("sppda: ") and last.endswith((".", "?")), done.stderr
    for word in words:
        assert word in last


def together(function, items):
    items = list(items)
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


def same(left, right):
    """Keeps pytest from printing the difference of megabytes."""
    return left == right
