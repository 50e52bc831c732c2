"""How many files `sppda get` fetches at once."""

AT_ONCE = 96
"""The most that the weights of the running downloads add up to."""
_SMALL_BYTES = 128 << 10
_WEIGHTS = 4, 12
"""A file that is not small counts for its size, within these bounds: 8 to 24 such run at once."""


def weight_of(size: int) -> int:
    least, most = _WEIGHTS
    return 1 if size <= _SMALL_BYTES else min(most, max(least, size // _SMALL_BYTES))
