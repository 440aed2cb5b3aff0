"""From many weighted rows to a few with the same totals, and nearly the table's information.

The rows are thinned in stages. Each stage has three steps.

1. The weights move so that the information matrix comes nearer the table's.
2. The balancing walk (walk.py) drops some rows by chance, in such a way that the totals change
   little. A row whose weight has shrunk is the likelier to go, so the most useful rows stay.
3. The remaining weights are calibrated, which makes the totals exact again.

At the end the weights move some more. No step forms a matrix with an entry for each pair of rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.rows import Batch
from mvrs_sim.sampling.expansion import Information, Target
from mvrs_sim.sampling.walk import scale_to, walk

MAX_STAGES = 5
STAGES_WORK = 5 * 8000 * 140**2  # stages × candidates × P², which takes about two seconds
# How often calibration may fail in one stage before n is taken to be too small: less often where
# each attempt costs more.
MIN_FAILURES = 8
MAX_FAILURES = 60
FAILURES_WORK = 10**10  # failures × rows × summands²

CALIBRATION_STEPS = 10
LEAST_CALIBRATED = 5e-4  # a weight that must shrink by more shows that some kind of row is lacking
LSQR_ITERATIONS = 15
DAMPING = 0.2  # as in Levenberg and Marquardt's method, in proportion to the gap that is left
LEAST_FACTOR = 0.1  # by which one step may multiply a weight, so that it stays positive
CLOSED = 1e-6  # a gap in the information, relative to the table's, that is as good as none


@dataclass(frozen=True)
class Coreset:
    """Rows with weights, at which their `summands` add up to the table's `totals`.

    `summands` has a row of values for each of them, such as its gradient and its loss.
    `information` has each one's part of the Hessian.
    """

    indices: np.ndarray
    batch: Batch
    weights: np.ndarray
    rates: np.ndarray  # how many times each row was expected to be drawn
    summands: np.ndarray
    totals: np.ndarray
    information: Information

    def __len__(self) -> int:
        return len(self.indices)

    def subset(self, rows: np.ndarray, weights: np.ndarray) -> "Coreset":
        """The rows at these positions, with new weights."""
        return Coreset(
            self.indices[rows],
            self.batch[rows],
            weights,
            self.rates[rows],
            self.summands[rows],
            self.totals,
            self.information[rows],
        )


def calibrated(weights: np.ndarray, summands: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """Positive weights near these at which the summands have these totals, if there are any.

    Each step makes the least sum of squared relative changes, and is exact unless some weight had
    to be kept positive. Raking would instead put most of the change on outlying rows of small
    weight, and often fail by driving those to 0.
    """
    least = LEAST_CALIBRATED * weights
    for _ in range(CALIBRATION_STEPS):
        weighted = weights[:, None] * summands
        factor = cholesky(weighted.T @ weighted)
        if factor is None or (weights < least).any():
            return None
        ratios = 1 + weighted @ factor.solve(totals - weights @ summands)
        if ratios.min() >= LEAST_FACTOR:
            return weights * ratios
        weights = weights * np.maximum(ratios, LEAST_FACTOR)
    return None


def thinned(coreset: Coreset, target: Target, n: int, rng: np.random.Generator) -> Coreset | None:
    """n of the rows, or None if so few could not be made to keep the totals."""
    sizes = _stage_sizes(len(coreset), n, len(target.is_free))
    for size in sizes:
        smaller = _reduced(_nearer_in_information(coreset, target, steps=1), size, rng)
        if smaller is None:
            return None
        coreset = smaller
    return _nearer_in_information(coreset, target, steps=len(sizes) + 1)


def _stage_sizes(candidates: int, n: int, P: int) -> list[int]:
    """Sizes that fall to n in equal ratios. A wide model gets fewer stages, as each costs more."""
    stages = np.clip(STAGES_WORK // (candidates * P**2), 1, MAX_STAGES)
    return [round(size) for size in np.geomspace(candidates, n, stages + 1)[1:]]


def _reduced(coreset: Coreset, size: int, rng: np.random.Generator) -> Coreset | None:
    """So many of the rows, calibrated again. Where that fails, fewer are dropped at a time."""
    work = len(coreset) * len(coreset.totals) ** 2
    failures_left = np.clip(FAILURES_WORK // work, MIN_FAILURES, MAX_FAILURES)
    to_drop = len(coreset) - size
    while len(coreset) > size:
        to_drop = min(to_drop, len(coreset) - size)
        kept, weights = _walked(coreset, len(coreset) - to_drop, rng)
        calibrated_weights = calibrated(weights, coreset.summands[kept], coreset.totals)
        if calibrated_weights is not None:
            coreset = coreset.subset(kept, calibrated_weights)
            to_drop *= 2
        elif failures_left:
            to_drop = max(to_drop // 2, 1)
            failures_left -= 1
        else:
            return None
    return coreset


def _walked(coreset: Coreset, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The positions of so many rows that nearly keep the totals, and their new weights."""
    masses = coreset.weights * coreset.rates
    chances = np.minimum(1, scale_to(size, masses, masses.sum()) * masses)
    weights = coreset.weights / chances
    counted = np.column_stack([weights[:, None] * coreset.summands, np.ones(len(coreset))])
    walked = walk(counted, chances, np.append(coreset.totals, size), rng)
    # The walk keeps that many rows, give or take a few. The likeliest ones make up the number.
    kept = np.sort(np.lexsort([-chances, ~walked.kept])[:size])
    return kept, weights[kept]


def _nearer_in_information(coreset: Coreset, target: Target, steps: int) -> Coreset:
    """Move the weights to narrow the gap in the information, for as long as that succeeds."""
    gap = target.gap(coreset.information.total(coreset.weights))
    for _ in range(steps):
        if np.linalg.norm(gap) < CLOSED:
            break
        change = _relative_change(coreset, target, gap)
        for length in (1, 1 / 2, 1 / 4):
            moved = coreset.weights * np.maximum(1 + length * change, LEAST_FACTOR)
            weights = calibrated(moved, coreset.summands, coreset.totals)
            if weights is None:
                continue
            new_gap = target.gap(coreset.information.total(weights))
            if np.linalg.norm(new_gap) < np.linalg.norm(gap):
                coreset = replace(coreset, weights=weights)
                gap = new_gap
                break
        else:
            break
    return coreset


def _relative_change(coreset: Coreset, target: Target, gap: np.ndarray) -> np.ndarray:
    """A small u for which the weights w·(1 + u) best close the gap, and leave the summands' totals.

    This is a least-squares problem with an unknown for each row and an equation for each entry of
    the information. LSQR solves it roughly, by products with its matrix and never the matrix
    itself.
    """
    weighted_summands = coreset.weights[:, None] * coreset.summands
    factor = cholesky(weighted_summands.T @ weighted_summands)
    if factor is None:
        return np.zeros(len(coreset))

    def keeping_totals(change: np.ndarray) -> np.ndarray:
        return change - weighted_summands @ factor.solve(change @ weighted_summands)

    def effect(change: np.ndarray) -> np.ndarray:
        added = coreset.information.total(coreset.weights * keeping_totals(change))
        return target.entries(added)

    def transposed(entries: np.ndarray) -> np.ndarray:
        products = coreset.information.inner(target.entries_transposed(entries))
        return keeping_totals(coreset.weights * products)

    matrix = LinearOperator((gap.size, len(coreset)), effect, transposed, dtype=float)
    damping = DAMPING * np.linalg.norm(gap) / np.sqrt(len(coreset))
    return lsqr(matrix, gap, damping, btol=0.01, iter_lim=LSQR_ITERATIONS)[0]
