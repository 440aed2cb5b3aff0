"""What a fitted sample says of the two variances in its estimate.

One is the table's own, which needs the *meat* Σ l̇l̇ᵀ of all rows, where l̇ is a row's gradient. The
other comes from drawing the sample, and is the variance of its weighted total of gradients.
covariance.py puts either between two inverse Hessians.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.contract.covariance import Covariance, about_mean
from mvrs_sim.contract.draw import Anchor, Draw
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.models.centred import gram
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.newton import Solution

FLAT = 1e-10  # the variance, of a typical 1, below which values do not vary in a direction
MIN_SPARE = 1e-4  # of 1 − leverage, below which a row's residual is only rounding


@dataclass(frozen=True)
class FittedSample:
    """A subsample at its fit.

    After refinement, `corrections` counts the steps that used the gradient of all rows. The
    subsample then estimates only how the gradient has changed since the last one, at `anchor`.
    """

    model: BoundModel
    solution: Solution
    draw: Draw
    weighted_loss: WeightedRows
    anchor: Anchor | None = None
    corrections: int = 0

    @property
    def subsample(self) -> Subsample:
        return self.draw.subsample

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.weighted_loss.residuals(self.solution.beta)

    def meat(self) -> np.ndarray:
        """Estimate Σ l̇l̇ᵀ over all rows, about the mean of l̇."""
        rows = self.weighted_loss
        observations = (self.subsample.weights * self._observations).sum()
        meat = rows.meat(self.residuals, self.solution.beta)
        return about_mean(meat, rows.gradient(self.residuals), observations)

    @property
    def _observations(self) -> Any:
        """How many independent observations each row is."""
        return self.weighted_loss.case_weights if self.weighted_loss.frequency else 1

    def variance(self) -> np.ndarray:
        """Estimate the variance, over subsamples, of the total gradient that the fit set to 0."""
        rows = self.weighted_loss
        if self.anchor is not None:
            changes = rows.row_gradients(self.residuals - rows.residuals(self.anchor.beta))
            variance = variance_of_total(changes, self.subsample)
            return reuse_factor(self.corrections, len(variance)) * variance
        gradients = rows.row_gradients(self.residuals)
        balance = self.draw.balance
        if balance is None:
            return variance_of_total(gradients, self.subsample)
        unbalanced = variance_of_total(gradients - balance.terms, self.subsample)
        if self.model.family.is_coupled:
            unbalanced /= 2  # it comes from pairs of rows, which a sum over rows counts twice
        return unbalanced + balance.variance

    def least_certain(self, covariance: Covariance) -> tuple[str, float]:
        """The coefficient whose standard error is least certain, and about its relative error.

        That error has two parts: the standard deviation over subsamples, and what one more row like
        the most influential one would add.
        """
        se = np.sqrt(covariance.of_table.diagonal())
        # Turns a gradient into each coefficient's move, in its standard errors.
        to_shares = covariance.bread / np.where(se > 0, se, np.inf)[:, None]
        factors = self.subsample.weights**2
        if self.subsample.inclusion is not None:
            factors = factors * (1 - self.subsample.inclusion)
        over_subsamples = np.zeros(len(se))
        one_more_row = np.zeros(len(se))
        for rows, in_meat, in_hessian in self._shares(to_shares):
            one_more_row = np.maximum(one_more_row, in_meat.max(axis=0))
            # A variance is H⁻¹·meat·H⁻¹, so a row's share of H counts twice, and against it.
            over_subsamples += factors[rows] @ (in_meat - 2 * in_hessian) ** 2
        errors = np.hypot(np.sqrt(over_subsamples), one_more_row) / 2
        return self.model.names[int(errors.argmax())], errors.max()

    def _shares(self, to_shares: np.ndarray) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """For blocks of rows, each row's share of the meat and of H along each coefficient.

        H is counted only after refinement. Before, the estimate's own noise hides its effect.
        """
        residuals = self.residuals / np.sqrt(self._observations)
        beta = None if self.anchor is None else self.solution.beta
        totals = (to_shares @ self.solution.hessian * to_shares).sum(axis=1)
        totals[totals == 0] = np.inf
        blocks = self.weighted_loss.derivatives_along(to_shares, residuals, beta)
        for rows, slopes, curvatures in blocks:
            yield rows, slopes**2, curvatures / totals


@dataclass(frozen=True)
class IndependentRows:
    """The meat and the sampling variance for `context.fit`, whose rows may have any weights.

    `gradients` has each row's weighted gradient at the fit, and `inclusion` its chance of being
    drawn, or 0 if rows were drawn with replacement.
    """

    gradients: np.ndarray
    indices: np.ndarray
    inclusion: np.ndarray

    @cached_property
    def _terms(self) -> np.ndarray:
        n, P = self.gradients.shape
        return self.gradients * np.sqrt(_degrees_of_freedom_factor(n, P))

    def variance(self) -> np.ndarray:
        return (self._terms.T * (1 - self.inclusion)) @ self._terms

    def meat(self) -> np.ndarray:
        """What the total variance adds to `variance`. A row drawn twice is one observation."""
        by_row = self._terms
        order = np.argsort(self.indices)
        firsts = np.flatnonzero(np.diff(self.indices[order], prepend=-1))
        if len(firsts) < len(self.indices):
            by_row = np.add.reduceat(by_row[order], firsts)
        return by_row.T @ by_row - self.variance()


def variance_of_total(terms: np.ndarray, subsample: Subsample) -> np.ndarray:
    """Estimate the variance of the sum of the weighted `terms` (n, P), which are overwritten.

    This is the paper's Φ̂/n, with the sizes really drawn and the divisor n_j − 1.
    """
    n, P = terms.shape
    if subsample.calibrated_on is not None:
        terms = _unexplained(terms, subsample.calibrated_on, subsample.weights)
    strata, inclusion = _design(subsample)
    order = np.argsort(strata, kind="stable")
    is_first_of_stratum = np.append(True, strata[order[1:]] != strata[order[:-1]])
    bounds = np.append(np.flatnonzero(is_first_of_stratum), n)
    factors = _to_deviations(terms, order, bounds)
    if inclusion is not None:
        factors *= 1 - inclusion
    return _degrees_of_freedom_factor(n, P) * gram(terms, factors)


def _design(subsample: Subsample) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows' strata and inclusion, with rows that were taken for certain in a stratum apart.

    Without `inclusion`, those are the rows with a weight of 1, unless one of their stratum's is
    repeated, as when a stratum of m rows is drawn from m times with replacement.
    """
    n = len(subsample.indices)
    strata = np.zeros(n, int) if subsample.strata is None else subsample.strata
    is_certain = np.abs(subsample.weights - 1) < 1e-12
    if subsample.inclusion is not None or not subsample.random or not is_certain.any():
        return strata, subsample.inclusion
    strata = np.unique(strata, return_inverse=True)[1]
    _, position, counts = np.unique(subsample.indices, return_inverse=True, return_counts=True)
    is_repeated = is_certain & (counts[position] > 1)
    is_certain &= ~np.isin(strata, strata[is_repeated])
    return np.where(is_certain, strata.max() + 1, strata), is_certain.astype(float)


def _unexplained(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted `terms`, less their weighted regression on the `values` that were calibrated.

    The regression's part has an exact total, so only the rest varies (Deville and Särndal 1992). A
    regression fits its own rows too closely, so each residual is enlarged by the row's leverage.
    """
    roots = np.sqrt(weights)[:, None]
    basis = roots * values @ whitening(gram(values, weights))
    basis *= np.sqrt(basis.shape[1])  # which makes its columns orthonormal
    scaled = terms / roots
    residuals = scaled - basis @ (basis.T @ scaled)
    leverages = np.einsum("ij,ij->i", basis, basis)
    return residuals * roots / np.sqrt(np.maximum(1 - leverages, MIN_SPARE))[:, None]


def whitening(moments: np.ndarray) -> np.ndarray:
    """The W for which Wᵀ·moments·W is I/r, where r counts the directions that are not flat."""
    scale = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1))
    variances, directions = np.linalg.eigh(moments / np.outer(scale, scale))
    varies = variances > FLAT
    return directions[:, varies] / np.sqrt(variances[varies] * varies.sum()) / scale[:, None]


def _degrees_of_freedom_factor(n: int, P: int) -> float:
    """Fitting P coefficients to n rows shrinks their gradients' squares by about this much."""
    return n / (n - P) if n > P else np.nan


@compiled
def _to_deviations(terms: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Subtract each stratum's mean in place, and give the factor that unbiases each row's square.

    `order` lists the rows stratum by stratum, and `bounds` says where in it each stratum starts.
    A stratum of one row has no spread of its own. It is compared with the row before it along S,
    or if there is none, with the row after it.
    """
    n, P = terms.shape
    factors = np.empty(n)
    centre = np.empty(P)
    previous = terms[order[min(1, n - 1)]].copy()
    for stratum in range(len(bounds) - 1):
        rows = order[bounds[stratum] : bounds[stratum + 1]]
        centre[:] = 0
        for i in rows:
            for j in range(P):
                centre[j] += terms[i, j]
        for j in range(P):
            centre[j] = centre[j] / len(rows) if len(rows) > 1 else previous[j]
            previous[j] = terms[rows[-1], j]
        for i in rows:
            factors[i] = len(rows) / (len(rows) - 1) if len(rows) > 1 else 0.5
            for j in range(P):
                terms[i, j] -= centre[j]
    return factors


def reuse_factor(corrections: int, n_coefficients: int) -> float:
    """How much the last correction's variance exceeds what a fresh subsample would leave.

    Each correction multiplies the error by the same random matrix, Δ = I − Ĥ⁻¹H. For a large
    one, E‖Δᵗe‖² grows as the Catalan numbers, and for a 1 × 1 one not at all.
    """
    t = max(corrections, 1)
    P = n_coefficients
    catalan_ratio = (4 * t - 2) / (t + 1)
    return 1 + (catalan_ratio - 1) * (P - 1) / (P + 1)
