"""The `sppda` command: it turns every failure into one sentence and an exit code."""

import atexit
import gc
import io
import os
import signal
import sys

# Nothing slow may be imported above: until `main` runs, SIGHUP kills a daemon.

_DAEMONS = (
    *([role] for role in ("server", "relay", "helper", "client")),
    *(["container", role] for role in ("server", "relay", "helper", "user")),
)


def main() -> None:
    words = [word for word in sys.argv[1:] if word != "--"]
    if words[:1] in _DAEMONS or words[:2] in _DAEMONS:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # `run_daemon` unblocks it
    # numpy would start a thread a core for linear algebra, which nothing here uses.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale lacks is no failure
        sys.stdout.reconfigure(errors="backslashreplace")
    # Modules live as long as the process. Searching them for garbage, while they load and again
    # at exit, would take a fifth of a short command's time.
    gc.disable()
    from sppda.errors import SppdaError
    from sppda_lab.cli.app import command
    from sppda_lab.cli.output import fail, fail_in_json

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)

    try:
        command(prog_name="sppda")
    except SppdaError as error:
        fail(str(error))
        sys.exit(error.exit_code)
    except OSError as error:
        fail(f"{error.filename or 'Input or output failed'}: {error.strerror or error}.")
        sys.exit(1)
    except SystemExit as ending:
        # Typer has printed its own usage errors, but not as JSON.
        if ending.code and (explain := getattr(ending.__context__, "format_message", None)):
            fail_in_json(explain())
        raise
