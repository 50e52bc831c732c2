"""More readers than a user daemon's memory has room for."""

import contextlib

import pytest

from tests.network import FileNetwork
from tests.support import MIB, assert_one_sentence, random_bytes, run_sppda, same


@pytest.mark.slow
def test_stalled_readers_hold_up_neither_small_files_nor_each_other(tmp_path):
    files = {f"large-{n}": random_bytes(5 * MIB, n) for n in range(14)}
    small = random_bytes(600_000, 99)
    with FileNetwork(tmp_path, files | {"small": small}, start=False) as net:
        net.flags["user-1"] += ["--memory", "128MiB"]
        net.start()
        net.wait_ready()
        with contextlib.ExitStack() as stack:
            stalled = [stack.enter_context(net.open("user-1", f"/files/{one}")) for one in files]
            assert same(net.get(1, "small").body, small)
            for response, data in zip(stalled, files.values(), strict=True):
                assert response.status == 200 and same(response.read(), data)


@pytest.mark.parametrize(("size", "advice"), [("20MB", "128MiB or more"), ("lots", "not a size")])
def test_a_memory_that_is_too_small_or_no_size_is_refused(tmp_path, size, advice):
    flags = ["--id", "1", "--server", "http://127.0.0.1:1", "--state", str(tmp_path)]
    assert_one_sentence(run_sppda("client", *flags, "--memory", size), 2, advice)
