"""Release 213f79e kept the state of caches that are sized in bytes in a file of its own.

The server reads that file, and removes it once STATE/array is written. Going back to that release
keeps the array of shares, but starts the tiers afresh.
"""

from sppda.wire.fields import Count
from sppda_server.caching.membership import first_seating
from sppda_server.caching.sizing import STRIPE_BYTES
from sppda_server.caching.state import SIZED, State, StoredArray, Tiers, unwrap

TIERS_FILE = "tiers"


class _TiersFile(Tiers, frozen=True, kw_only=True):
    profile: list[Count]
    subfiles: Count
    helper_rows: Count
    cells: bytes
    sites: list[tuple[str, list[str], str]]


def decode_tiers(data: bytes) -> State:
    old = unwrap(data, _TiersFile)
    array = StoredArray(old.profile, old.subfiles, old.helper_rows, old.cells, old.sites)
    return State(SIZED, STRIPE_BYTES, first_seating(*array.opened()), unwrap(data, Tiers))
