import pytest

import sppda
from sppda_lab.config import scheme
from tests.common.arrays.helpers import DATA, counts, paper

NO_FLAGS = dict.fromkeys(["array", "profile", "helper_memory", "private_memory", "max_subfiles"])


def resolve(**flags):
    return scheme.choose(scheme.Flags(**flags)).array


def test_scheme_flags_load_or_plan():
    file = NO_FLAGS | {"array": DATA / "example1-q.txt", "profile": "3,2"}
    assert resolve(**file) == scheme.example() == sppda.SPPDA(paper("example1-q"), (3, 2))
    assert resolve(**file | {"helper_memory": "0.4"}).helper_rows == 2
    assert resolve(**file | {"helper_memory": "1"}).helper_rows == 3
    memories = {"array": None, "helper_memory": "1/2", "private_memory": "1/6"}
    assert counts(resolve(**file | memories)) == (5, 6, 4, 3)
    for flags, message in [
        (NO_FLAGS, "Give --array"),
        (file | {"profile": None}, "needs --profile"),
        (file | {"private_memory": "0"}, "--private-memory would choose"),
    ]:
        with pytest.raises(sppda.InputError, match=message):
            resolve(**flags)
