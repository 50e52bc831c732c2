"""Sizes and losses, as people type them."""

import contextlib
import re

from sppda.arrays.network import as_share
from sppda.errors import InputError


def parse_size(text: str) -> int:
    """16MiB and 16M are powers of 1024, 16MB of 1000."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt]?)(i?b?)", text.strip().lower())
    base = 1000 if found and found[3] == "b" else 1024
    size = int(float(found[1]) * base ** " kmgt".index(found[2] or " ")) if found else 0
    if size < 1:
        raise InputError(f"{text!r} is not a file size; write it like 16MiB or 1500000.")
    return size


def as_loss(loss: str | float, most: float = 1) -> float:
    with contextlib.suppress(InputError):
        if (share := float(as_share(loss, "loss"))) <= most:
            return share
    raise InputError(f"A loss of {loss} is not from 0 to {most:.0%}; write one percent as 1%.")
