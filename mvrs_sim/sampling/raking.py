"""Raking: changing a sample's weights so that some weighted totals are exactly the table's.

Each weight is multiplied by exp(λᵀa), where a holds the row's values and λ is found by Newton's
method. That changes the weights as little as will give the totals, and keeps them positive (Deville
and Särndal 1992, JASA 87, 376).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import gram, whitening
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.passes import total
from mvrs_sim.models.rows import Batch, Rows, first_rows
from mvrs_sim.sampling.walk import CANDIDATES, scale_to, walk

Terms = Callable[[Batch], np.ndarray]  # for each row, the values whose totals are to be matched

BLOCK_ROWS = 2048
WALKS = 5  # over one set of candidates, before n is taken to be too small
MAX_FACTOR = 100  # a weight that must move further shows that the sample lacks some kind of row
NOT_RAKED = (
    f"No positive weights within a factor of {MAX_FACTOR} of the sample's own give the total "
    "gradient, so the weights were not raked. Raise n0 and n."
)


class Totals:
    """What a table's terms add up to, found in one pass. Each `sample` takes another."""

    def __init__(self, rows: Rows, terms_of: Terms):
        self.rows, self.terms_of = rows, terms_of
        totals, moments = total(iter(rows.map(partial(_sums, terms_of))))
        self.to_white = whitening(moments)
        self.target = totals @ self.to_white

    def sample(self, n: int, rng: np.random.Generator) -> Draw | None:
        """n distinct rows with these totals, or None if no such rows were found."""
        if n < len(self.target):
            return None
        draw = partial(
            _candidates,
            self.terms_of,
            self.to_white,
            first_rows(self.rows),
            CANDIDATES * n,
            int(rng.integers(2**63)),
        )
        indices, batches, rates = zip(*self.rows.map(draw), strict=True)
        rows, batch, rate = np.concatenate(indices), Batch.concatenate(batches), np.hstack(rates)
        if len(rows) < n:
            return None
        first_chances = np.minimum(rate, 1)
        masses = rate / first_chances
        chances = np.minimum(1, scale_to(n, masses, masses.sum()) * masses)
        weights, terms = 1 / (first_chances * chances), self.terms_of(batch) @ self.to_white
        counted = np.column_stack([weights[:, None] * terms, np.ones(len(rows))])
        for _ in range(WALKS):
            walked = walk(counted, chances, np.append(self.target, n), rng)
            # The walk keeps n rows, give or take a few. The likeliest ones make up the number.
            kept = np.sort(np.lexsort([-chances, ~walked.kept])[:n])
            if (raked := rake(weights[kept], terms[kept], self.target)) is not None:
                return Draw(Subsample(rows[kept], raked), batch[kept])
        return None


def raked_to_anchor(draw: Draw, pilot: Pilot, N: int) -> Draw:
    """Rake a draw to N rows, and to the total gradient of all rows at the pilot's estimate."""
    assert draw.anchor is not None
    assert draw.batch is not None
    rows = pilot.model.on(draw.batch)  # as in the pass that gave the total
    with np.errstate(all="ignore"):  # a far row's gradient may overflow
        gradients = rows.row_gradients(rows.residuals(draw.anchor.beta))
    values = np.column_stack([gradients, np.ones(len(gradients))])
    totals = np.append(draw.anchor.gradient, N)
    weights = raked_weights(draw.subsample.weights, values, totals)
    if weights is None:
        return replace(draw, notes=(*draw.notes, NOT_RAKED))
    subsample = replace(draw.subsample, weights=weights, calibrated_on=values)
    return replace(draw, subsample=subsample, add_pilot=None)


@np.errstate(all="ignore")
def raked_weights(weights: np.ndarray, values: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """As `rake`, for values of any scale, whose columns may be collinear or not finite."""
    moments = gram(values, weights)
    if not (np.isfinite(moments).all() and np.isfinite(totals).all()):
        return None
    to_white = whitening(moments)
    raked = rake(weights, values @ to_white, totals @ to_white)
    if raked is None:
        return None
    # Whitening leaves out any direction in which the sample does not vary, though the table may.
    allowed = 1e-4 * np.sqrt(moments.diagonal() * weights.sum())
    return raked if (np.abs(raked @ values - totals) <= allowed).all() else None


def rake(weights: np.ndarray, terms: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """weights·exp(terms @ λ), with λ such that the terms add up to the target, if there is one."""
    logs = np.zeros(len(weights))  # of the factors by which the weights are multiplied
    for _ in range(50):
        raked = weights * np.exp(logs)
        factor = cholesky((terms.T * raked) @ terms)
        if factor is None or abs(logs).max() > np.log(MAX_FACTOR):
            return None
        step = terms @ factor.solve(target - raked @ terms)  # Newton's
        if abs(step).max() < 1e-6:
            return raked * (1 + step)
        logs += step / max(abs(step).max(), 1)  # no weight moves by more than a factor of e
    return None


def _sums(terms_of: Terms, number: int, batch: Batch) -> list[np.ndarray]:
    return total((terms.sum(axis=0), terms.T @ terms) for terms in _in_blocks(terms_of, batch))


def _candidates(
    terms_of: Terms,
    to_white: np.ndarray,
    first: np.ndarray,
    m: int,
    seed: int,
    number: int,
    batch: Batch,
) -> tuple[np.ndarray, Batch, np.ndarray]:
    """About m rows of the table: half by leverage, which finds a rare level, and half uniformly."""
    leverages = [((terms @ to_white) ** 2).sum(axis=1) for terms in _in_blocks(terms_of, batch)]
    rates = m * (np.concatenate(leverages) + 1 / first[-1]) / 2
    rows = np.flatnonzero(np.random.default_rng([seed, number]).random(len(batch)) < rates)
    return first[number] + rows, batch[rows], rates[rows]


def _in_blocks(terms_of: Terms, batch: Batch) -> Iterator[np.ndarray]:
    return (terms_of(batch[i : i + BLOCK_ROWS]) for i in range(0, len(batch), BLOCK_ROWS))
