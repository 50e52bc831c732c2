"""Remarks on standard error. Apart from `display`, so that a short command need not load rich."""

import sys


def note(text: str) -> None:
    """Tell the person something that is not the command's result."""
    print(text, file=sys.stderr, flush=True)
