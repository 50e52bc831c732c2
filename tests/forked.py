"""Commands and supervisors, each forked from one process that has done the importing.

That saves a second each. The tests of the testbed itself and of the wheel start them as users do.
"""

import contextlib
import multiprocessing
import os
import runpy
import stat
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from sppda.daemon.process import keep_freed_memory
from sppda_lab.testbed import launcher, supervisor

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


def run_forked(arguments, env, cwd, timeout, script=None):
    """Like `subprocess.run` with captured text. Runs `sppda`, or else the Python of `script`."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, "out"), Path(folder, "err")]
        process = _CONTEXT.Process(target=_command, args=[arguments, env, cwd, outputs, script])
        process.start()
        try:
            process.join(timeout)
            assert process.exitcode is not None, f"{arguments} did not end"
        finally:
            process.kill()
            process.join()
        texts = [path.read_text() for path in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _command(arguments, env, cwd, outputs, script):
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    _set_environment(env)
    os.chdir(cwd)
    keep_freed_memory()
    if script:
        exec(script, {"__name__": "__main__"})
        return
    sys.argv = ["sppda", *arguments]
    with forked_supervisors(multiprocessing.get_context("fork")):
        runpy.run_module("sppda_lab", run_name="__main__")


def forked_supervisors(context=_CONTEXT):
    """For the networks that are entered in this block, unless they are sealed."""
    usual = launcher.start_supervisor

    def start(folder, channel, environment, namespaces):
        if namespaces:
            return usual(folder, channel, environment, namespaces)
        process = context.Process(target=_supervise, args=[folder, channel, environment])
        process.start()
        return process.join

    return mock.patch.object(launcher, "start_supervisor", start)


def _supervise(folder, channel, environment):
    os.setsid()
    os.dup2(channel.fileno(), 0)
    for name in os.listdir("/dev/fd"):  # a copy of the owner's end would hide that it has gone
        with contextlib.suppress(OSError):
            if int(name) > 2 and stat.S_ISSOCK(os.fstat(int(name)).st_mode):
                os.dup2(0, int(name))
    _set_environment(environment)
    supervisor.supervise(folder)


def _set_environment(variables):
    os.environ.clear()
    os.environ.update(variables)
