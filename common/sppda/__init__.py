"""Shared and private placement delivery arrays. Only the names in `__all__` are public."""

from sppda.errors import InputError, SppdaError

__all__ = ["InputError", "SppdaError"]
