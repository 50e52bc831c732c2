"""How much of the library is in each tier, as status and reports tell it."""

from sppda_server.library.snapshot import Snapshot
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.sizing import HOT, Tier

Tally = dict[str, dict[str, int]]


def tally(curator: Curator) -> Tally:
    counts = {tier: [len(one.sizes), one.bytes] for tier, one in curator.shelves.items()}
    for digest in curator.gone:
        counts[tier := curator.tiers[digest]][0] -= 1
        counts[tier][1] -= curator.shelves[tier].sizes[digest]
    return _tally(curator.snapshot, counts)


def tally_shares(snapshot: Snapshot) -> Tally:
    counts = {tier: [0, 0] for tier in HOT}
    return _tally(snapshot, counts | {Tier.CODED: [len(snapshot.placed), snapshot.placed_bytes]})


def _tally(snapshot: Snapshot, counts: dict[Tier, list[int]]) -> Tally:
    users, helpers, coded = (counts[tier] for tier in (*HOT, Tier.CODED))
    hot = {"stripes": users[0] + helpers[0], "bytes": users[1] + helpers[1]}
    return {
        "hot": hot | {"in_users": users[1], "in_helpers": helpers[1]},
        "coded": {"stripes": coded[0], "bytes": coded[1]},
        "cold": {
            "stripes": len(snapshot.placed) - hot["stripes"] - coded[0],
            "bytes": snapshot.placed_bytes - hot["bytes"] - coded[1],
        },
    }
