"""Which packets are XORs of others, when some users want the same stripe.

A packet is a vector over GF(2) with one coordinate a distinct block, so a basis is all that must be
sent. Its size is at most the number of distinct missing blocks, and for a MaN array it is the count
of Yu, Maddah-Ali and Avestimehr. The server and the receivers each run this on a round's header and
must agree, so any change to its result is a change of protocol version.
"""

import numpy as np

from sppda.coding.layout import Ints

_MOST_STEPS = 12_000_000
"""Set elements touched: about half a second. Past this the remaining packets are simply sent."""


def redundant_packets(
    packets: Ints, rows: Ints, stripes: Ints, lengths: Ints, subfiles: int
) -> dict[int, list[int]]:
    """Map each packet that need not be sent to the sent packets whose XOR it is.

    Member n wants stripe number `stripes[n]` and gets row `rows[n, i]` from `packets[n, i]`,
    unless those are -1.
    """
    # Elimination stays sparse when it pivots on the blocks that the first user to want each
    # stripe lacks, and starts with the packets that serve most of these leaders.
    leaders = np.unique(stripes, return_index=True)[1]
    real = rows >= 0
    lacking = np.bincount(rows[leaders][real[leaders]], minlength=subfiles)
    led = np.bincount(packets[leaders][real[leaders]], minlength=len(lengths))
    keys = (lacking[rows] * len(leaders) + stripes[:, None]) * subfiles + rows
    blocks = np.unique(keys[real], return_inverse=True)[1]
    owners, blocks = _without_lone_blocks(packets[real], blocks, len(lengths))
    if not len(owners):
        return {}

    order = np.argsort(owners, kind="stable")
    candidates, starts = np.unique(owners[order], return_index=True)
    vectors = np.split(blocks[order], starts[1:])
    basis: dict[int, tuple[set[int], set[int]]] = {}
    redundant: dict[int, list[int]] = {}
    steps = 0
    for n in np.lexsort((-led[candidates], lengths[candidates])).tolist():
        packet, vector = int(candidates[n]), set(vectors[n].tolist())
        parts: set[int] = set()
        while vector and (pivot := max(vector)) in basis:
            vector ^= basis[pivot][0]
            parts ^= basis[pivot][1]
            steps += len(vector) + len(basis[pivot][0]) + len(basis[pivot][1])
        if vector:
            basis[pivot] = (vector, parts | {packet})
        else:
            redundant[packet] = sorted(parts)
        if steps > _MOST_STEPS:
            break
    return redundant


def _without_lone_blocks(owners: Ints, blocks: Ints, packets: int) -> tuple[Ints, Ints]:
    """Drop packets that hold a block which no other packet does: they are in no dependency."""
    while len(owners):
        independent = np.zeros(packets, bool)
        independent[owners[np.bincount(blocks)[blocks] == 1]] = True
        if not independent.any():
            break
        keep = ~independent[owners]
        owners, blocks = owners[keep], blocks[keep]
    return owners, blocks
