"""The same scheme flags give the same caches. Other stars would empty every user's cache.

The labels are free to improve. A row of the table never changes; a new planner needs a new flag.
"""

import hashlib
import json
import subprocess

import pytest

import sppda
from sppda.coding.layout import full_stripe_size
from sppda_lab.config import scheme

pytestmark = pytest.mark.release

DIGESTS = {
    # profile, helper memory, private memory, most subfiles
    ("3,2", "1/2", "1/6", None): "2c019ad3b488af98",
    ("2,0,3", "0", "3/10", None): "f7b742b5860dbb80",
    ("1x6", "1/3", "0", None): "1c39213df7b91f95",
    ("4,2,1", "1/3", "1/3", 12): "d9044805d2ffc8e2",
    ("6,3,2,1,1,1", "1/2", "1/6", 12): "01dc09a4b3d9323d",
    ("3,6,1,2", "1/3", "1/7", 30): "af34a3d0fb4ffd78",
    ("12", "10%", "0.25", 500): "6a586ab1fa39fdb0",
    ("3x8", "1/2", "1/6", None): "e08a6e0cdb2d0424",
    ("3x8", "20%", "5%", None): "9d1cecbe5b11515d",
    ("10,4,2,2,2,2,1,1", "1/2", "15%", 960): "91829082af1a3cf0",
    ("5x10", "1/5", "1/10", None): "ea45083ceb0ffb83",
    ("25x20", "1/20", "1/100", None): "0a2ff19d228047fa",
}


def digest(array):
    """Of all that decides a cache's content: each node's rows, and how files are cut."""
    helpers = [array.helper_cache(n) for n, users in enumerate(array.profile, 1) if users]
    users = [array.private_cache(k) for k in range(1, array.users + 1)]
    facts = [array.subfiles, full_stripe_size(array), array.profile, helpers, users]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


@pytest.mark.parametrize("flags", DIGESTS, ids=str)
def test_a_server_plans_the_released_stars(flags):
    names = ("profile", "helper_memory", "private_memory", "max_subfiles")
    chosen = scheme.choose(scheme.Flags(**dict(zip(names, flags, strict=True))))
    assert digest(chosen.array) == DIGESTS[flags]


@pytest.mark.parametrize("flags", DIGESTS, ids=str)
def test_the_table_is_what_the_release_planned(release, tmp_path, flags):
    names = ("--profile", "--helper-memory", "--private-memory", "--max-subfiles")
    given = [f"{name}={value}" for name, value in zip(names, flags, strict=True) if value]
    subprocess.run([*release.sppda, "plan", *given, "-o", tmp_path / "plan.json"], check=True)
    assert digest(sppda.load_array(tmp_path / "plan.json")) == DIGESTS[flags]
