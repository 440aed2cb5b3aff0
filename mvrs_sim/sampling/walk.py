"""The balancing walk: keep each candidate by chance, but tilted against the imbalance so far.

A candidate has a chance q of being kept, and a *term* a that it then adds to the subsample's total.
The *imbalance* s is how far that total is from its target, if every candidate still to come counts
as q·a. plain.py has the whole sampler in plain NumPy.

The construction is ours. It joins balanced sampling (Deville and Tillé 2004, Biometrika 91, 893) to
the self-balancing walk (Alweiss, Liu and Sawhney 2021, STOC).
"""

from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.variance import whitening
from mvrs_sim.models.centred import gram
from mvrs_sim.models.kernels.compiling import compiled

CANDIDATES = 5  # for each row that is to be kept
SHORT = 0.2  # a term whose squared length is below this, of a typical 1, is tilted less


class Walked(NamedTuple):
    kept: np.ndarray  # marks candidates
    variance: np.ndarray  # of the kept terms' total about its target


def walk(
    terms: np.ndarray, chances: np.ndarray, target: np.ndarray, rng: np.random.Generator
) -> Walked:
    """Keep candidates with about these chances, so that their `terms` (m, P) add up to `target`.

    The chances hold only if `chances @ terms` is an unbiased estimate of the target.
    """
    # Whitening gives every direction of the terms the same importance, whatever its units.
    spread = chances * (1 - chances)
    moments = gram(terms, spread) / (spread.sum() or 1.0)
    to_white = whitening(moments)
    white = terms @ to_white
    # A shuffle in which long terms tend to come early, so that short ones can mend what they upset.
    squares = np.einsum("ij,ij->i", white, white)
    order = np.argsort(-(squares**2) / rng.exponential(size=len(terms)))
    start = (chances @ terms - target) @ to_white
    kept = _keep_in_turn(white, chances, start, order, rng.random(len(terms)))
    # Only the length of what is left is used. With its direction too, a standard error would follow
    # its own estimate's error, and intervals would cover too often.
    left = (kept @ terms - target) @ to_white
    return Walked(kept, left @ left * moments)


def scale_to(n: int, masses: np.ndarray, total: float) -> float:
    """The c at which the chances min(1, c·mass) of all rows add up to n.

    `total` is the sum of all rows' masses. `masses` need hold only the largest, which are capped.
    """
    largest = np.sort(masses)[::-1][: n - 1]
    rest = total - np.cumsum(np.append(0, largest))
    # With the j largest capped, c is (n − j)/rest[j]. A wrong j gives a smaller c.
    return ((n - np.arange(len(rest))) / rest).max()


@compiled
def _keep_in_turn(
    terms: np.ndarray, chances: np.ndarray, start: np.ndarray, order: np.ndarray, luck: np.ndarray
) -> np.ndarray:
    """Decide on each candidate in `order`. `luck` has a uniform random number for each."""
    kept = np.empty(len(terms), np.bool_)
    imbalance = start.copy()
    for i in order:
        chance = chances[i]
        along = 0.0  # positive if keeping the candidate would add to the imbalance
        square = 0.0
        for j in range(len(imbalance)):
            along += imbalance[j] * terms[i, j]
            square += terms[i, j] ** 2
        most = min(chance, 1 - chance)  # the same up as down, or the tilt would not average 0
        tilt = min(max(chance * along / max(square, SHORT), -most), most)
        kept[i] = luck[i] < chance - tilt
        for j in range(len(imbalance)):
            imbalance[j] += (kept[i] - chance) * terms[i, j]
    return kept
