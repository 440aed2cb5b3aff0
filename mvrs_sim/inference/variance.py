"""The variance that comes from drawing a subsample, estimated from that subsample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvrs_sim.models.centred import CentredRows
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.sampling.subsample import Subsample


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
    return degrees_of_freedom * CentredRows(terms, np.zeros(P), False).gram(factors * unsampled)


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


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    covariance = bread @ meat @ bread.T
    return (covariance + covariance.T) / 2


@dataclass(frozen=True)
class FactoredCovariance:
    """diag(d) + FKᵀ + KFᵀ, for narrow F and K. Only `np.asarray` multiplies it out."""

    d: np.ndarray
    F: np.ndarray
    K: np.ndarray

    def diagonal(self) -> np.ndarray:
        return self.d + 2 * np.einsum("ij,ij->i", self.F, self.K)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        half = self.F @ self.K.T
        return np.diag(self.d) + half + half.T


def about_mean(meat: np.ndarray, total: np.ndarray, count: float) -> np.ndarray:
    return meat - np.outer(total, total) / count


def reuse_factor(corrections: int, n_coefficients: int) -> float:
    """How much the last correction's variance exceeds what a fresh subsample would leave.

    Each correction multiplies the error by the same random matrix, Δ = I − Ĥ⁻¹H. For a large
    one, E‖Δᵗe‖² grows as the Catalan numbers, and for a 1 × 1 one not at all.
    """
    t, P = max(corrections, 1), n_coefficients
    catalan_ratio = (4 * t - 2) / (t + 1)
    return 1 + (catalan_ratio - 1) * (P - 1) / (P + 1)
