"""What commands print. With --json, standard output holds one JSON object and nothing else."""

import contextlib
import json
import sys
from collections.abc import Mapping
from typing import Annotated

import typer

from sppda_lab.terminal.notes import note

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def print_json(result: Mapping[str, object]) -> None:
    print(json.dumps(result), flush=True)


def fail(message: str) -> None:
    note(f"sppda: {message}")
    fail_in_json(message)


def fail_in_json(message: str) -> None:
    if "--json" in sys.argv[1:]:
        with contextlib.suppress(OSError):  # standard output may be what failed
            print_json({"ok": False, "error": message})
