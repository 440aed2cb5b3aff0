"""What a fitted subsample says of the table's Σ l̇l̇ᵀ, and of the variance from drawing it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.contract.covariance import Covariance, about_mean
from mvrs_sim.contract.subsample import Anchor, Subsample
from mvrs_sim.models.centred import CentredRows
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.newton import Solution


@dataclass(frozen=True)
class FittedSample:
    """After `corrections` > 0, the subsample estimates only the gradient's change from `anchor`."""

    model: BoundModel
    solution: Solution
    subsample: Subsample
    weighted_loss: WeightedRows
    anchor: Anchor | None = None
    corrections: int = 0

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.weighted_loss.residuals(self.solution.beta)

    def meat(self) -> np.ndarray:
        rows, counts = self.weighted_loss, self.subsample.weights * self._observations
        meat = rows.meat(self.residuals, self.solution.beta)
        return about_mean(meat, rows.gradient(self.residuals), counts.sum())

    @property
    def _observations(self) -> Any:
        """How many independent observations each row is."""
        return self.weighted_loss.case_weights if self.weighted_loss.frequency else 1

    def variance(self) -> np.ndarray:
        estimated, balance = self.residuals, self.subsample.balance
        if self.anchor is None and balance is not None:
            unbalanced = self.weighted_loss.row_gradients(estimated) - balance.terms
            # What is left of coupled rows comes from pairs, which a sum over rows counts twice.
            share = 0.5 if self.model.family.is_coupled else 1
            return share * variance_of_total(unbalanced, self.subsample) + balance.variance
        if self.anchor is not None:
            estimated = estimated - self.weighted_loss.residuals(self.anchor.beta)
        variance = variance_of_total(self.weighted_loss.row_gradients(estimated), self.subsample)
        return reuse_factor(self.corrections, len(variance)) * variance

    def least_certain(self, covariance: Covariance) -> tuple[str, float]:
        """The coefficient whose standard error has the largest relative error, and about that.

        It has two parts: the standard deviation over subsamples, and what one more row like the
        most influential would add.
        """
        weights, inclusion = self.subsample.weights, self.subsample.inclusion
        se = np.sqrt(covariance.of_table.diagonal())
        to_shares = covariance.bread / np.where(se > 0, se, np.inf)[:, None]
        factors = weights**2 * (1 if inclusion is None else 1 - inclusion)
        sampling, unseen = np.zeros((2, len(se)))
        for rows, in_meat, in_hessian in self._shares(to_shares):
            unseen = np.maximum(unseen, in_meat.max(axis=0))
            # A variance is H⁻¹·meat·H⁻¹, so a row's share of H counts twice, and against it.
            sampling += factors[rows] @ (in_meat - 2 * in_hessian) ** 2
        errors = np.hypot(np.sqrt(sampling), unseen) / 2
        return self.model.names[int(errors.argmax())], errors.max()

    def _shares(self, to_shares: np.ndarray) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """For blocks of rows, each row's share of the meat and of H along each coefficient.

        H is counted only after refinement. Before, the estimate's own noise hides its effect.
        """
        residuals = self.residuals / np.sqrt(self._observations)
        beta = None if self.anchor is None else self.solution.beta
        totals = (to_shares @ self.solution.hessian * to_shares).sum(axis=1)
        totals[totals == 0] = np.inf
        for rows, slopes, curvatures in self.weighted_loss.derivatives_along(
            to_shares, residuals, beta
        ):
            yield rows, slopes**2, curvatures / totals


def variance_of_total(terms: np.ndarray, subsample: Subsample) -> np.ndarray:
    """Estimate the variance of the sum of the weighted `terms` (n, P), which are overwritten.

    This is the paper's Φ̂/n, with the sizes really drawn and the divisor n_j − 1.
    """
    n, P = terms.shape
    strata = np.zeros(n, int) if subsample.strata is None else subsample.strata
    unsampled = np.ones(n) if subsample.inclusion is None else 1 - subsample.inclusion
    order = np.argsort(strata, kind="stable")
    starts = np.flatnonzero(np.append(True, strata[order[1:]] != strata[order[:-1]]))
    factors = _to_deviations(terms, order, np.append(starts, n))
    degrees_of_freedom = n / (n - P) if n > P else np.nan
    return degrees_of_freedom * gram(terms, factors * unsampled)


def gram(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w·aaᵀ over the rows a of `terms`, without a copy of them."""
    return CentredRows(terms, np.zeros(terms.shape[1]), False).gram(weights)


@compiled
def _to_deviations(terms: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Subtract each stratum's mean in place, and give the factor that unbiases each row's square.

    A stratum of one row has no spread of its own. It is compared with the row before it along S,
    or if there is none, with the row after it.
    """
    n, P = terms.shape
    factors, centre = np.empty(n), np.empty(P)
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
    t, P = max(corrections, 1), n_coefficients
    catalan_ratio = (4 * t - 2) / (t + 1)
    return 1 + (catalan_ratio - 1) * (P - 1) / (P + 1)
