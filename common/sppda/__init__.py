"""Shared and private placement delivery arrays. Only the names in `__all__` are public."""

from sppda.arrays.families import construction_a, man
from sppda.arrays.pda import PDA, SPPDA
from sppda.arrays.product import product
from sppda.arrays.reading import load_array, parse_array
from sppda.arrays.regroup import regroup
from sppda.arrays.writing import format_array, save_array
from sppda.errors import InputError, SppdaError

__all__ = [
    "PDA",
    "SPPDA",
    "InputError",
    "SppdaError",
    "construction_a",
    "format_array",
    "load_array",
    "man",
    "parse_array",
    "product",
    "regroup",
    "save_array",
]
