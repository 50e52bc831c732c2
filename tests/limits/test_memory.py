"""As many readers as a user daemon's memory has room for, and more."""

import contextlib
import re
import sys
from pathlib import Path

import psutil
import pytest

from sppda.coding.layout import Stripe
from sppda_client.core.admission import AdmissionControl
from sppda_client.core.budget import DEFAULT_MEMORY, Budget
from tests.caps import memory_cap
from tests.limits.table import limit
from tests.network import FileNetwork
from tests.support import MIB, assert_one_sentence, random_bytes, run_sppda, same, together


def test_a_reader_beyond_the_default_memory_waits_for_its_turn():
    budget = Budget.of(memory := limit("A user daemon's `--memory`"))
    assert memory == DEFAULT_MEMORY and budget == Budget()
    fitting, control = budget.large // (2 * MIB), AdmissionControl(budget.large, sys.maxsize)
    stripes = [Stripe(n.to_bytes(32), 2 * MIB) for n in range(fitting + 1)]
    admitted = [control.ask(n, stripe, is_held=False) for n, stripe in enumerate(stripes)]
    assert admitted == [True] * fitting + [False]
    control.leave(0)
    assert list(control.due()) == [fitting]


@pytest.mark.slow
def test_stalled_readers_fit_the_memory_and_hold_up_neither_small_files_nor_each_other(tmp_path):
    """Their first stripes alone would be as large as the daemon's memory."""
    data, small, memory = random_bytes(132 * MIB), random_bytes(600_000, 99), 128 * MIB
    ranges = [(start, start + 4 * MIB) for start in range(0, memory, 2 * MIB)]
    with FileNetwork(tmp_path, {"large": data, "small": small}, start=False) as net:
        net.flags["user-1"] += ["--memory", str(memory)]
        net.start()
        net.wait_ready()
        idle = psutil.Process(pid := net.pids["user-1"]).memory_info().rss

        def begin(part):
            return net.open("user-1", "/files/large", {"Range": f"bytes={part[0]}-{part[1] - 1}"})

        with memory_cap(2 * memory, pid), contextlib.ExitStack() as stack:
            stalled = [*map(stack.enter_context, together(begin, ranges))]
            assert same(net.get(1, "small").body, small)
            for response, (start, end) in zip(stalled, ranges, strict=True):
                assert response.status == 206 and same(response.read(), data[start:end])
        if sys.platform == "linux":
            peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
            # Only the growth counts, since a forked daemon starts with the test's imports.
            assert (int(peak) << 10) - idle < memory * 3 / 4


@pytest.mark.parametrize(
    ("size", "advice"), [(128 * MIB - 1, "128MiB or more"), ("lots", "not a size")]
)
def test_a_memory_that_is_too_small_or_no_size_is_refused(tmp_path, size, advice):
    flags = ["--id", "1", "--server", "http://127.0.0.1:1", "--state", str(tmp_path)]
    assert_one_sentence(run_sppda("client", *flags, "--memory", size), 2, advice)
