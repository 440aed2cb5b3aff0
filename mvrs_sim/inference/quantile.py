"""The exact quantile fit of a table of any size, after Portnoy and Koenker (1997).

A row that stays on one side of the fit adds only a linear term to the loss. So a sample is fitted,
a pass keeps the rows near that fit and sums the terms of the rest, and the small problem is solved.
One more pass checks that no summed row has changed sides, which proves that the minimum is the
table's. If one has, the same is done about the new fit, with more rows.

A row's *dual* is the slope of its loss in its residual: τ above the fit, and τ − 1 below it. The
linear term of a set of rows is their Σ w·dual·z. check_loss.py solves the small problems.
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
    tau = cast(Quantile, model.loss).tau
    N = problem.N
    P = len(model.names)
    sampled = model.on(*sample)
    start = model.start(sampled)
    zero = zero_tolerance(sampled)
    (gram,) = add_up(problem, lambda rows: (rows.gram(),), model)
    check_rank(model, gram)

    first_guess = _Candidate(tau, zero, start, tied=np.zeros(P))
    leverage = inverse_root(gram) * np.sqrt(N / P)
    row_filter = _RowFilter(model, first_guess, _sampling_rate(tau, N, P), leverage)
    rows, _ = row_filter.gather(problem)
    found = minimise_check_loss(rows, tau, model.ridge, start, zero)
    if len(rows.y) == N:
        value, total_meat = _value_and_meat(rows, tau, found.residuals)
    else:
        rows, found, value, total_meat = _on_all_rows(problem, row_filter, rows, found)

    beta = polished(rows, tau, found)
    solution = quantile_solution(model, beta, Density(rows, tau, found.residuals, zero))
    penalty = beta @ (model.ridge @ beta) / 2
    return solution._replace(meat=total_meat, value=value + penalty)


def _sampling_rate(tau: float, N: int, P: int) -> float:
    """The share of the rows to fit first, or ∞ if it would be too large to pay."""
    # A larger sample leaves fewer rows near its fit. The best makes the two numbers equal.
    balanced = np.cbrt((2 * BAND_WIDTH * N) ** 2 * tau * (1 - tau) * P)
    with_rows_beyond_the_quantile = 10 * P / (tau * (1 - tau))
    size = min(max(balanced, with_rows_beyond_the_quantile), max(MOST_ROWS, 50 * P))
    return size / N if 3 * size < N else np.inf


def _on_all_rows(
    problem: Problem, row_filter: "_RowFilter", rows: WeightedLoss, found: Minimum
) -> tuple[WeightedLoss, Minimum, float, Any]:
    """Go from a sample's minimum to the table's. Give the rows kept, and the value and meat too."""
    model = row_filter.model
    fit = row_filter.fit.moved_to(rows, found)
    density = Density(as_single_observations(rows), fit.tau, found.residuals, fit.zero)
    errors = density.covariance_root(density.hessian + model.ridge)
    width = BAND_WIDTH
    rate = row_filter.rate
    while True:
        row_filter = row_filter.about(fit, width * errors, rate, rows)
        rows, table_total = row_filter.gather(problem)
        width *= 2  # for the next round, if this one fails
        rate *= 2

        # Far rows stand in for those left out, so that a step too far is felt. Tied ones cannot.
        residuals = fit.residuals(rows)
        weights = np.where(residuals == 0, 1, cast(np.ndarray, rows.weights))
        small = replace(rows, weights=weights)
        tilt = table_total - fit.linear_term(small, residuals)
        try:
            found = minimise_check_loss(small, fit.tau, model.ridge, fit.beta, fit.zero, tilt)
        except ConvergenceError:  # the rows kept cannot balance the rest
            if len(rows.y) == problem.N:
                raise
            continue

        # A tied row's change of dual is shared among all the rows that it was sampled for.
        old_duals = fit.duals(rows, residuals)
        duals = old_duals + (found.duals - old_duals) * weights / rows.weights
        last_fit = fit
        fit = fit.moved_to(rows, found._replace(duals=duals))
        # If a row that stands for others changed sides, some of those did, so spare the pass.
        kept_its_side = found.residuals * residuals > 0
        if kept_its_side[weights > 1].all():
            compare = partial(_changes_value_and_meat, last_fit, fit)
            changes_in_table, value, total_meat = add_up(problem, compare, model)
            changes_in_small_problem, _, _ = compare(rows)
            if changes_in_table == changes_in_small_problem:
                return rows, found, value, total_meat


@dataclass(frozen=True)
class _Candidate:
    """A β, with a rule that gives any row of the table its dual.

    A row within `zero` of the fit is on it, and its dual is zᵀ·`tied`, kept within its range.
    """

    tau: float
    zero: float
    beta: np.ndarray
    tied: np.ndarray

    def moved_to(self, rows: WeightedLoss, found: Minimum) -> "_Candidate":
        """The candidate at a minimum, whose `tied` fits that minimum's duals by least squares."""
        on_fit = found.residuals == 0
        total = rows.Z.total(weights_of(rows) * on_fit * found.duals)
        tied = regularised_cholesky(rows.gram(on_fit + 1e-6)).solve(total)
        return replace(self, beta=found.beta, tied=tied)

    def residuals(self, rows: WeightedLoss) -> np.ndarray:
        return snapped_to_zero(rows, rows.y - rows.eta(self.beta), self.zero)

    def duals(self, rows: WeightedLoss, residuals: np.ndarray) -> np.ndarray:
        duals = self.tau - (residuals < 0)
        on_fit = residuals == 0
        if on_fit.any():
            (if_tied,) = rows.Z.times(self.tied[None])
            duals[on_fit] = if_tied[on_fit].clip(self.tau - 1, self.tau)
        return duals

    def linear_term(self, rows: WeightedLoss, residuals: np.ndarray) -> np.ndarray:
        """Σ w·dual·z."""
        return rows.Z.total(weights_of(rows) * self.duals(rows, residuals))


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
        """The filter for another fit. The `sample` shows how many rows it would keep.

        The ties and the band may each hold at most twice `rate` of the rows, so the band may be
        narrowed.
        """
        residuals = fit.residuals(sample)
        on_fit = residuals == 0
        weights = cast(np.ndarray, sample.weights)
        most_rows = 2 * rate * weights.sum()
        distances = np.abs(residuals) / np.sqrt(squared_norms(sample, band))  # 1 at the band's edge
        order = np.argsort(distances)
        rows_within = np.cumsum((weights * ~on_fit)[order])
        narrowing = distances[order][rows_within > most_rows].min(initial=1)
        tie_rate = most_rows / max(weights @ on_fit, 1)
        return replace(self, fit=fit, rate=rate / 4, band=band * narrowing, tie_rate=tie_rate)

    def gather(self, problem: Problem) -> tuple[WeightedLoss, Any]:
        """Make one pass. Give the rows that are kept, and the linear term of all rows."""
        batches, weights, totals = zip(*problem.rows.map(self._of_batch), strict=True)
        return self.model.on(Batch.concatenate(batches), np.concatenate(weights)), sum(totals)

    def _of_batch(self, number: int, batch: Batch) -> tuple[Batch, np.ndarray, Any]:
        """The rows that are kept, their weights, and the linear term of the whole batch."""
        chances = np.empty(len(batch))
        total = 0.0
        for part, rows in blocks(self.model, batch, large=True):
            residuals = self.fit.residuals(rows)
            # The band fades out, as one row that stood in for many would upset the density.
            squared_width = squared_norms(rows, self.band)
            in_band = (squared_width / np.maximum(residuals**2, squared_width)) ** 2
            if_near = np.where(residuals == 0, self.tie_rate, in_band)
            leverage = weights_of(rows) * squared_norms(rows, self.leverage)
            chances[part] = np.maximum(if_near, self.rate * (1 + leverage) / 2)
            total += self.fit.linear_term(rows, residuals)
        kept = np.flatnonzero(np.random.default_rng(number).random(len(batch)) < chances)
        return batch[kept], 1 / np.minimum(chances[kept], 1), total


def _changes_value_and_meat(
    before: _Candidate, after: _Candidate, rows: WeightedLoss
) -> tuple[int, float, Any]:
    """Count the rows whose dual from `before` is wrong `after`, and sum the value and meat."""
    old_duals = before.duals(rows, before.residuals(rows))
    residuals = after.residuals(rows)
    has_changed = (residuals != 0) & (old_duals != after.tau - (residuals < 0))
    return int(np.count_nonzero(has_changed)), *_value_and_meat(rows, after.tau, residuals)


def _value_and_meat(rows: WeightedLoss, tau: float, residuals: np.ndarray) -> tuple[float, Any]:
    """The total loss and the meat. In the meat, a row on the fit counts as half on each side."""
    above = (1 + np.sign(residuals)) / 2
    value = weights_of(rows) @ rows.loss.value(np.zeros_like(residuals), residuals)
    return float(value), meat(rows, above * tau**2 + (1 - above) * (1 - tau) ** 2)
