"""Orthogonal subsampling: rows that come near to a two-level orthogonal array.

Wang, Elmstedt, Wong and Xu (2021), Orthogonal subsampling for big data linear regression, Annals of
Applied Statistics 15, 1273.
"""

import math

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import check_suits, declare
from mvrs_sim.errors import InputError, sample_size
from mvrs_sim.methods.uniform import total_size
from mvrs_sim.sampling.extremes import least_with_ties

_BLOCK_ROWS = 4096


@declare(models=["linear"])
def oss(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Subsample:
    """Select n distinct rows of equal weight. Nothing is random, so k and rng are unused."""
    check_suits("oss", oss, context.loss)
    if not context.X.shape[1]:
        raise InputError("oss needs at least one covariate")
    size = sample_size(
        "the size of oss", total_size(context, n, plus_n0), 1, context.N, "the table"
    )
    rows = most_orthogonal(*context.once(_corners, context), size)
    return Subsample(rows, np.full(size, context.N / size), random=False)


def _corners(context: Context) -> tuple[np.ndarray, np.ndarray]:
    return corners(context.read_X(passes=2))  # one for the ranges, and one for the rows


def corners(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale each of the m columns to z in [−1, 1], and describe each row by its nearest corner.

    Returns the rows' patterns of signs, packed into an array of uint64 with the shape
    (⌈m/64⌉, N), and their distances m − ‖z‖²/2, which are least for the most extreme rows.
    """
    low = X.min(axis=0).astype(float)
    high = X.max(axis=0).astype(float)
    if not np.isfinite(high - low).all():
        raise InputError("X holds a NaN, an infinity or a value too large to use")
    middle = (low + high) / 2
    radius = np.where(high > low, (high - low) / 2, 1)
    N, m = X.shape
    signs = np.zeros((N, 8 * math.ceil(m / 64)), np.uint8)  # whole 64-bit words for each row
    distances = np.empty(N)
    for start in range(0, N, _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        z = (X[block] - middle) / radius
        signs[block, : math.ceil(m / 8)] = np.packbits(z > 0, axis=1)
        distances[block] = m - np.einsum("ij,ij->i", z, z) / 2
    return np.ascontiguousarray(signs.view(np.uint64).T), distances


def most_orthogonal(signs: np.ndarray, distances: np.ndarray, n: int) -> np.ndarray:
    """Start with the most extreme row, and greedily add rows until there are n.

    Each new row has the least sum of pairwise losses against the rows that are chosen already.

    The loss of two rows z and s is (m − ‖z‖²/2 − ‖s‖²/2 + their number of equal signs)², which is
    (the sum of their distances − their number of unequal signs)². To save time, the rows with the
    greatest losses are dropped on the way.
    """
    N = len(distances)
    decay = min(1, math.log(N) / math.log(n) - 1)
    rows = np.arange(N)
    losses = np.zeros(N)
    best = distances.argmin()
    chosen = [best]
    for i in range(1, n):
        unequal = np.bitwise_count(signs ^ signs[:, [best]]).sum(axis=0, dtype=float)
        losses += (distances + distances[best] - unequal) ** 2
        losses[best] = np.inf
        wanted = max(int(N / i**decay), n)
        if wanted < len(rows):
            kept = least_with_ties(losses, wanted)
            rows = rows[kept]
            losses = losses[kept]
            distances = distances[kept]
            signs = signs[:, kept]
        best = losses.argmin()
        chosen.append(rows[best])
    return np.sort(chosen)
