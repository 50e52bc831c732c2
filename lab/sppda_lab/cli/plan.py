"""`sppda plan`: the best array found for a network and its memory."""

from sppda import InputError


def plan() -> None:
    """Find the best array for a network and its memory."""
    raise InputError("The planner is not built yet; give --array FILE --profile P.")
