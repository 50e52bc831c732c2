"""Decentralized placement: every cache draws its rows at random, and knows of no other site."""

from random import Random

import numpy as np

from sppda.arrays.colouring.cliques import cover
from sppda.arrays.colouring.recolouring import shuffled
from sppda.arrays.limits import check_size
from sppda.arrays.network import ProfileLike, ShareLike, SharesLike, as_profile, as_share, as_shares
from sppda.arrays.pda import UnevenSPPDA, narrowed
from sppda.arrays.values import as_seed, as_whole


def decentralized(
    profile: ProfileLike,
    *,
    helper_memory: SharesLike,
    private_memory: ShareLike,
    subfiles: int = 4096,
    seed: int = 0,
) -> UnevenSPPDA:
    """An array with random stars: the baseline of Maddah-Ali and Niesen, at a finite F.

    Each helper draws as many rows as fit its memory, and each user draws from the rows that its
    helper lacks. Equal helpers give an `SPPDA`. The result depends only on the arguments.

    With unlimited F, K users who each hold a share p need the rate (1 - p)(1 - (1 - p)^K) / p.
    The rate here lies above that, the more so where the likely sets of caches outnumber the rows.
    Beyond about 240,000 labelled cells at F = 4096, or fewer at a larger F, first-fit colouring
    replaces the greedy clique cover, and the rate can be twice as high.
    """
    sizes, private = as_profile(profile), as_share(private_memory, "private memory")
    subfiles, random = as_whole(subfiles, "The number of subfiles", 1), Random(as_seed(seed))
    held = [int(share * subfiles) for share in as_shares(helper_memory, sizes)]
    check_size("The decentralized array", sum(sizes), subfiles)
    stars = np.zeros((sum(sizes), subfiles), bool)
    for users, count in zip(np.split(stars, np.cumsum(sizes)[:-1]), held, strict=True):
        if len(users):
            shared, rest = np.split(shuffled(subfiles, random), [count])
            users[:, shared] = True
            for user in users:
                user[rest[shuffled(len(rest), random)[: int(private * subfiles)]]] = True
    return narrowed(UnevenSPPDA(cover(stars.T, random), sizes, held))
