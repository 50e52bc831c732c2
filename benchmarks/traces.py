"""Generated traces. The same arguments always give the same trace."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]


def zipf(files: int, exponent: float) -> Reals:
    weights: Reals = np.arange(1.0, files + 1) ** -exponent
    return weights / float(weights.sum())


def heavy_tailed(files: int, median: int, most: int, seed: int = 0) -> list[int]:
    """Log-normal sizes, with the spread of a web server's."""
    sizes = np.random.default_rng(seed).lognormal(np.log(median), 1.4, files)
    return [int(size) for size in sizes.clip(200, most)]


def write_weights(path: Path, weights: Reals) -> Path:
    path.write_text("".join(f"f{n},{weight}\n" for n, weight in enumerate(weights)))
    return path


def write_trace(
    path: Path,
    sizes: Sequence[int],
    weights: Reals,
    *,
    users: int,
    active: int,
    rounds: int,
    shuffled_midway: bool = False,
    seed: int = 0,
) -> Path:
    """Each second, `active` of the users each ask for a file.

    All users first ask for an empty file, in order, so that visitor k is dealt to user k.
    """
    random = np.random.default_rng(seed + 1)
    files = random.choice(len(sizes), (rounds, active), p=weights)
    if shuffled_midway:
        files[rounds // 2 :] = random.permutation(len(sizes))[files[rounds // 2 :]]
    with path.open("w") as file:
        file.write("time,user,name,size\n")
        file.writelines(f"0,u{user},empty,0\n" for user in range(users))
        for second, chosen in enumerate(files.tolist(), 1):
            asking = zip(random.permutation(users).tolist(), chosen, strict=False)
            file.writelines(f"{second},u{user},f{n},{sizes[n]}\n" for user, n in asking)
    return path
