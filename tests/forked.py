"""The `sppda` command in a process of its own, forked from one that has done the importing."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        "sppda_lab.cli.preloaded",
        "sppda_lab.cli.fetching",
        "sppda_lab.compose.generate",
        "sppda_lab.demo.run",
        "sppda_lab.measure.results",
    ]
)


def run_forked(arguments, env, cwd, timeout):
    """Like `subprocess.run` with captured text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, "out"), Path(folder, "err")]
        process = _CONTEXT.Process(target=_command, args=[arguments, env, cwd, outputs])
        process.start()
        try:
            process.join(timeout)
            assert process.exitcode is not None, f"{arguments} did not end"
        finally:
            process.kill()
            process.join()
        texts = [path.read_text() for path in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _command(arguments, env, cwd, outputs):
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    sys.argv = ["sppda", *arguments]
    runpy.run_module("sppda_lab", run_name="__main__")
