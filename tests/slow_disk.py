"""`python slow_disk.py FOLDER ARGUMENTS...` runs sppda with its cache or library watched.

A call there on the event loop's thread is noted in FOLDER/on-the-loop. While FOLDER/hang exists,
every such call hangs, and is noted in FOLDER/hanging.
"""

import contextlib
import os
import runpy
import sys
import threading
import time

FOLDER = sys.argv.pop(1)
_EVENTS = {"open", "os.scandir", "os.listdir", "os.remove", "os.rename", "os.mkdir"}
_UNAUDITED = {"stat": 0, "lstat": 0, "fstat": 0, "pread": 0, "preadv": 0, "sendfile": 1}
"""The place of each function's file among its arguments."""


def note(name, call):
    with open(f"{FOLDER}/{name}", "a") as file:
        print(call, file=file)


def watch(call, file):
    if isinstance(file, int):
        with contextlib.suppress(OSError):
            file = os.readlink(f"/proc/self/fd/{file}")
    if not (os.fsdecode(file) if isinstance(file, bytes) else str(file)).startswith(DISK):
        return
    if threading.current_thread() is threading.main_thread():
        note("on-the-loop", call)
    if os.access(f"{FOLDER}/hang", os.F_OK):
        note("hanging", call)
    while os.access(f"{FOLDER}/hang", os.F_OK):
        time.sleep(0.02)


def watched(function, place):
    def call(*arguments, **options):
        watch(function.__name__, arguments[place])
        return function(*arguments, **options)

    return call


if "--library" in sys.argv:
    DISK = sys.argv[sys.argv.index("--library") + 1]
else:
    DISK = os.path.join(sys.argv[sys.argv.index("--state") + 1], "cache")
for name, place in _UNAUDITED.items():
    setattr(os, name, watched(getattr(os, name), place))
sys.addaudithook(lambda event, arguments: event in _EVENTS and watch(event, arguments[0]))
runpy.run_module("sppda_lab", run_name="__main__")
