"""The exact quantile fit of a table of any size, after Portnoy and Koenker (1997).

A row that stays on one side of the fit adds only a linear term to the loss. So a sample is fitted,
a pass keeps the rows near that fit and sums the terms of the rest, and the small problem is solved.
One more pass checks that no summed row has changed sides, which proves that the minimum is the
table's. If one has, the same is done about the new fit, with more rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mvrs_sim.errors import ConvergenceError
from mvrs_sim.inference.screening import Start
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.passes import add_up, blocks
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.quantile.check_loss import (
    Minimum,
    minimise_check_loss,
    polished,
    regularised_cholesky,
    snapped_to_zero,
    weights_of,
    zero_tolerance,
)
from mvrs_sim.models.quantile.density import Density, inverse_root, meat, squared_norms
from mvrs_sim.models.quantile.family import as_single_observations, check_rank, quantile_solution
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.weighted_loss import WeightedLoss

BAND_WIDTH = 4  # a row is near within so many standard errors of the sample's fit
MOST_ROWS = 200_000  # in the sample. A table that would want more takes further passes instead


def exact_quantile(problem: Problem, model: Regression, sample: Start) -> Solution:
    """The minimum of the check loss on all rows. The `sample` shows only the scale of y."""
    tau, N, P = cast(Quantile, model.loss).tau, problem.N, len(model.names)
    start, zero = model.start(model.on(*sample)), zero_tolerance(model.on(*sample))
    (gram,) = add_up(problem, lambda rows: (rows.gram(),), model)
    check_rank(model, gram)
    fit, leverage = _Candidate(tau, zero, start, np.zeros(P)), inverse_root(gram) * np.sqrt(N / P)
    row_filter = _RowFilter(model, fit, _sampling_rate(tau, N, P), leverage)
    rows, _ = row_filter.gather(problem)
    found = minimise_check_loss(rows, tau, model.ridge, start, zero)
    if len(rows.y) == N:
        value, squares = _value_and_meat(rows, tau, found.residuals)
    else:
        rows, found, value, squares = _on_all_rows(problem, row_filter, rows, found)
    beta = polished(rows, tau, found)
    solution = quantile_solution(model, beta, Density(rows, tau, found.residuals, zero))
    return solution._replace(meat=squares, value=value + beta @ (model.ridge @ beta) / 2)


def _sampling_rate(tau: float, N: int, P: int) -> float:
    """The best sample leaves as many rows near its fit, and has some rows beyond the quantile."""
    best = max(np.cbrt((2 * BAND_WIDTH * N) ** 2 * tau * (1 - tau) * P), 10 * P / (tau * (1 - tau)))
    size = min(best, max(MOST_ROWS, 50 * P))
    return size / N if 3 * size < N else np.inf


def _on_all_rows(
    problem: Problem, row_filter: "_RowFilter", rows: WeightedLoss, found: Minimum
) -> tuple[WeightedLoss, Minimum, float, Any]:
    """Go from a sample's minimum to the table's. Give the rows kept, and the value and meat too."""
    fit, model, reach, rate = row_filter.fit, row_filter.model, BAND_WIDTH, row_filter.rate
    density = Density(as_single_observations(rows), fit.tau, found.residuals, fit.zero)
    errors, fit = density.errors(density.hessian + model.ridge), fit.moved_to(rows, found)
    while True:
        row_filter = row_filter.about(fit, reach * errors, rate, rows)
        rows, everyone = row_filter.gather(problem)
        reach, rate, residuals = 2 * reach, 2 * rate, fit.residuals(rows)
        # Far rows stand in for those left out, so that a step too far is felt. Tied ones cannot.
        weights = np.where(residuals == 0, 1, cast(np.ndarray, rows.weights))
        small = replace(rows, weights=weights)
        tilt = everyone - fit.total(small, residuals)
        try:
            found = minimise_check_loss(small, fit.tau, model.ridge, fit.beta, fit.zero, tilt)
        except ConvergenceError:  # the rows kept cannot balance the rest
            if len(rows.y) == problem.N:
                raise
            continue
        before = fit.slopes(rows, residuals)
        slopes = before + (found.slopes - before) * weights / rows.weights
        last, fit = fit, fit.moved_to(rows, found._replace(slopes=slopes))
        if (found.residuals * residuals > 0)[weights > 1].all():
            changed, value, squares = add_up(problem, partial(_check, last, fit), model)
            if changed == _check(last, fit, rows)[0]:  # all of them are in the small problem
                return rows, found, value, squares


@dataclass(frozen=True)
class _Candidate:
    """A β, and the slope that it gives each row's loss. For a row on the fit, that is zᵀ·`tied`."""

    tau: float
    zero: float
    beta: np.ndarray
    tied: np.ndarray

    def moved_to(self, rows: WeightedLoss, found: Minimum) -> "_Candidate":
        on_fit = found.residuals == 0
        total = rows.Z.total(weights_of(rows) * on_fit * found.slopes)
        tied = regularised_cholesky(rows.gram(on_fit + 1e-6)).solve(total)  # by least squares
        return replace(self, beta=found.beta, tied=tied)

    def residuals(self, rows: WeightedLoss) -> np.ndarray:
        return snapped_to_zero(rows, rows.y - rows.eta(self.beta), self.zero)

    def slopes(self, rows: WeightedLoss, residuals: np.ndarray) -> np.ndarray:
        slopes = self.tau - (residuals < 0)
        if (on_fit := residuals == 0).any():
            slopes[on_fit] = rows.Z.times(self.tied[None])[0, on_fit].clip(self.tau - 1, self.tau)
        return slopes

    def total(self, rows: WeightedLoss, residuals: np.ndarray) -> np.ndarray:
        return rows.Z.total(weights_of(rows) * self.slopes(rows, residuals))


@dataclass(frozen=True)
class _RowFilter:
    """Keeps the rows within ‖band @ z‖ of a fit, and a random share of the others.

    The share is `rate` on average, and more for a row of high leverage, as in a rare level. Of the
    rows on the fit, which ties can make most of the table, it is at least `tie_rate`.
    """

    model: Regression
    fit: _Candidate
    rate: float
    leverage: np.ndarray  # w·‖leverage @ z‖² has the mean 1
    band: Any = ()
    tie_rate: float = 0.0

    def about(
        self, fit: _Candidate, band: np.ndarray, rate: float, sample: WeightedLoss
    ) -> "_RowFilter":
        """Aim at this fit. Ties and the band may each hold twice `rate` of the rows, at most."""
        residuals, weights = fit.residuals(sample), cast(np.ndarray, sample.weights)
        most, on_fit = 2 * rate * weights.sum(), residuals == 0
        distances = np.abs(residuals) / np.sqrt(squared_norms(sample, band))
        order = np.argsort(distances)
        too_far = distances[order][np.cumsum((weights * ~on_fit)[order]) > most]
        band, tie_rate = band * too_far.min(initial=1), most / max(weights @ on_fit, 1)
        return replace(self, fit=fit, rate=rate / 4, band=band, tie_rate=tie_rate)

    def gather(self, problem: Problem) -> tuple[WeightedLoss, Any]:
        """Make one pass. Give the rows that are kept, and Σ w·slope·z over all rows."""
        batches, weights, totals = zip(*problem.rows.map(self._of_batch), strict=True)
        return self.model.on(Batch.concatenate(batches), np.concatenate(weights)), sum(totals)

    def _of_batch(self, number: int, batch: Batch) -> tuple[Batch, np.ndarray, Any]:
        chances, total = np.empty(len(batch)), 0.0
        for at, rows in blocks(self.model, batch, large=True):
            residuals = self.fit.residuals(rows)
            # The band fades out, as one row that stood in for many would upset the density.
            edge = squared_norms(rows, self.band)
            in_band = (edge / np.maximum(residuals**2, edge)) ** 2
            near = np.where(residuals == 0, self.tie_rate, in_band)
            leverage = weights_of(rows) * squared_norms(rows, self.leverage)
            chances[at] = np.maximum(near, self.rate * (1 + leverage) / 2)
            total += self.fit.total(rows, residuals)
        kept = np.flatnonzero(np.random.default_rng(number).random(len(batch)) < chances)
        return batch[kept], 1 / np.minimum(chances[kept], 1), total


def _check(before: _Candidate, after: _Candidate, rows: WeightedLoss) -> tuple[int, float, Any]:
    """Count the rows whose slope from `before` is wrong `after`, and sum the value and meat."""
    slopes, residuals = before.slopes(rows, before.residuals(rows)), after.residuals(rows)
    changed = (residuals != 0) & (slopes != after.tau - (residuals < 0))
    return int(np.count_nonzero(changed)), *_value_and_meat(rows, after.tau, residuals)


def _value_and_meat(rows: WeightedLoss, tau: float, residuals: np.ndarray) -> tuple[float, Any]:
    """In the meat, a row on the fit counts as half above it and half below."""
    above = (1 + np.sign(residuals)) / 2
    value = weights_of(rows) @ rows.loss.value(np.zeros_like(residuals), residuals)
    return float(value), meat(rows, above * tau**2 + (1 - above) * (1 - tau) ** 2)
