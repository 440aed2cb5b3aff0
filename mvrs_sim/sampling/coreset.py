"""A few weighted rows whose log-likelihood is the whole table's, to second order about its fit.

Such rows are called a coreset. The totals of some *summands*, such as each row's gradient and loss,
are matched exactly, and the information matrix as nearly as the number of rows allows.

1. One pass adds up the summands and the information (expansion.py).
2. Another draws a few times n candidates, mostly by leverage. They are calibrated, which makes the
   totals of their summands exact.
3. If n leaves room, the losses of some submodels become summands too (submodels.py). A third pass
   adds them up, and draws the rows that matter most to them.
4. The candidates are thinned to n (thinning.py).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mvrs_sim.models.passes import total
from mvrs_sim.models.rows import Batch, Rows, first_rows
from mvrs_sim.sampling.expansion import Target, in_blocks
from mvrs_sim.sampling.submodels import Submodels
from mvrs_sim.sampling.thinning import Coreset, calibrated, thinned

# How the chance of being a candidate is shared out. Leverage among the summands has most, so that a
# level of two or three rows keeps them all: its totals would leave no freedom to mend its error.
BY_INFORMATION = 0.35
BY_SUMMANDS = 0.6
UNIFORMLY = 0.05
# The candidates beyond the n that will be kept.
SPARES_PER_ROW = 3
MAX_SPARES = 20_000
MIN_SPARES_PER_SUMMAND = 5  # with fewer they could not be calibrated
DRAWS = 4  # of ever more candidates, before the totals are taken to be out of reach
FOR_SUBMODELS = 0.3  # further candidates, as a share of the first ones
ROWS_PER_SUMMAND = 4  # submodels add summands only while so many rows are left for each
UNEXPLAINED = 1e-3  # the least share of a further summand's sum of squares that is worth matching


def find_coreset(
    rows: Rows, target: Target, n: int, terms: Sequence[np.ndarray], rng: np.random.Generator
) -> Coreset | None:
    """n distinct rows that match the target, or None if no such rows were found.

    `terms` has the positions of the coefficients of each of the formula's terms.
    """
    n_summands = len(target.totals)
    if n < n_summands:
        return None
    expected = n + max(min(SPARES_PER_ROW * n, MAX_SPARES), MIN_SPARES_PER_SUMMAND * n_summands)
    for _ in range(DRAWS):
        candidates = _candidates(rows, target, expected, rng)
        if candidates is not None and len(candidates) >= n:
            break
        expected *= 3
    else:
        return None
    room = max(n // ROWS_PER_SUMMAND - n_summands, 0)
    sample = target.expansion.on(candidates.batch, candidates.weights)
    submodels = Submodels.fitted_to(sample, target, terms, room)
    choices = [candidates, *_with_submodels(rows, target, candidates, expected, submodels, rng)]
    for choice in reversed(choices):  # that with the most summands first
        coreset = thinned(choice, target, n, rng)
        if coreset is not None:
            return coreset
    return None


def _candidates(
    rows: Rows, target: Target, expected: int, rng: np.random.Generator
) -> Coreset | None:
    """About so many calibrated rows, from one pass."""
    draw = partial(_draw, target, expected, first_rows(rows), int(rng.integers(2**63)))
    indices, batches, rates = zip(*rows.map(draw), strict=True)
    batch = Batch.concatenate(batches)
    if not len(batch):
        return None
    return _with_weights(target, np.concatenate(indices), batch, np.concatenate(rates))


def _with_submodels(
    rows: Rows,
    target: Target,
    candidates: Coreset,
    expected: int,
    submodels: Submodels,
    rng: np.random.Generator,
) -> list[Coreset]:
    """Make another pass for more candidates, and match ever more on them, as far as that succeeds.

    The first result also has the submodels' losses as summands, and each later one another
    gradient.
    """
    if not submodels.fits:
        return []
    # Each submodel draws about as many rows as another, in proportion to their excess losses.
    estimates = candidates.weights @ submodels.excess_losses(candidates.batch)
    if not (estimates > 0).all():
        return []
    scales = FOR_SUBMODELS * expected / len(estimates) / estimates
    first = first_rows(rows)
    draw = partial(_draw_by_loss, submodels, scales, first, int(rng.integers(2**63)))
    more_indices, more_batches, sums = zip(*rows.map(draw), strict=True)

    indices, distinct = np.unique(np.hstack([candidates.indices, *more_indices]), return_index=True)
    batch = Batch.concatenate([candidates.batch, *more_batches])[distinct]
    losses = submodels.excess_losses(batch)
    rates = expected * _shares(target, first[-1], batch) + np.maximum(losses @ scales, 0)
    coreset = _with_weights(target, indices, batch, rates)
    if coreset is None:
        return []
    results = []
    further_summands = [losses, *submodels.gradient_changes(batch, by_row=True)]
    for summands, totals in zip(further_summands, total(iter(sums)), strict=True):
        extended = _with_summands(coreset, summands, totals)
        if extended is not None:
            coreset = extended
            results.append(coreset)
    return results


def _with_summands(coreset: Coreset, summands: np.ndarray, totals: np.ndarray) -> Coreset | None:
    """Match these summands too, in the directions that the present ones do not nearly determine.

    What little is left of any other direction would come from a few odd rows, and could not be
    matched.
    """
    if not np.isfinite(totals).all():
        return None
    present = coreset.weights[:, None] * coreset.summands
    new = coreset.weights[:, None] * summands
    lengths = np.linalg.norm(new, axis=0)
    lengths[lengths == 0] = 1
    explained = np.linalg.lstsq(present.T @ present, present.T @ new, rcond=None)[0]
    rest = (new - present @ explained) / lengths
    shares, directions = np.linalg.eigh(rest.T @ rest)
    directions = directions[:, shares > UNEXPLAINED] / lengths[:, None]

    all_summands = np.hstack(
        [coreset.summands, (summands - coreset.summands @ explained) @ directions]
    )
    all_totals = np.append(coreset.totals, (totals - coreset.totals @ explained) @ directions)
    weights = calibrated(coreset.weights, all_summands, all_totals)
    if weights is None:
        return None
    return replace(coreset, weights=weights, summands=all_summands, totals=all_totals)


def _with_weights(
    target: Target, indices: np.ndarray, batch: Batch, rates: np.ndarray
) -> Coreset | None:
    """Rows that were drawn at these rates, with weights at which their totals are the target's."""
    summands, information = target.by_row(batch)
    weights = calibrated(1 / np.minimum(rates, 1), summands, target.totals)
    if weights is None:
        return None
    return Coreset(indices, batch, weights, rates, summands, target.totals, information)


def _shares(target: Target, N: int, batch: Batch) -> np.ndarray:
    """Each row's share of the candidates. Over the table's N rows, these add up to 1."""
    W = target.whiten_information
    inverse = np.repeat([W @ W.T], len(target.information), axis=0)
    inverse /= np.vdot(inverse, target.information) or 1.0

    def of_block(block: Batch) -> np.ndarray:
        summands, information = target.by_row(block)
        by_information = information.inner(inverse)
        by_summands = np.einsum("ij,ij->i", summands, summands)
        return BY_INFORMATION * by_information + BY_SUMMANDS * by_summands + UNIFORMLY / N

    return np.concatenate([of_block(block) for block in in_blocks(batch)])


def _draw(
    target: Target, expected: int, first: np.ndarray, seed: int, number: int, batch: Batch
) -> tuple[np.ndarray, Batch, np.ndarray]:
    """A batch's candidates: their indices, their rows and their rates.

    `first` has the index of each batch's first row, and then N.
    """
    rates = expected * _shares(target, first[-1], batch)
    drawn = _by_chance(rates, seed, number)
    return first[number] + drawn, batch[drawn], rates[drawn]


def _draw_by_loss(
    submodels: Submodels,
    scales: np.ndarray,
    first: np.ndarray,
    seed: int,
    number: int,
    batch: Batch,
) -> tuple[np.ndarray, Batch, list[np.ndarray]]:
    """The indices and rows of a batch's further candidates, and its totals of the new summands."""
    losses = submodels.excess_losses(batch)
    totals = [losses.sum(axis=0), *submodels.gradient_changes(batch, by_row=False)]
    drawn = _by_chance(losses @ scales, seed, number)
    return first[number] + drawn, batch[drawn], totals


def _by_chance(rates: np.ndarray, seed: int, number: int) -> np.ndarray:
    """Seeded by the batch's number, so that the draw is the same on any number of threads."""
    return np.flatnonzero(np.random.default_rng([seed, number]).random(len(rates)) < rates)
