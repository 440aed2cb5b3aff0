"""A quantile's stand-in for the Hessian: H = Σ w f zzᵀ, where f is a row's density at the fit.

This is Powell's (1991) kernel estimate with a width for each row, since no one width suits groups
on different scales. With G = Σ w zzᵀ and M = Σ w² zzᵀ, a row's fitted value rests on
n = 1/zᵀG⁻¹MG⁻¹z rows and has the variance τ(1 − τ)·zᵀH⁻¹MH⁻¹z. Together they give the row's 1/f,
and so the width that holds the share of n rows which Hall and Sheather (1988) recommend. H and the
widths are found from each other in turn.

1/f is called the *sparsity*. A *root* of a matrix A is an R with RᵀR = A, so that zᵀAz = ‖Rz‖².
With many coefficients a root has just a few random rows, and the equation holds on average.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from mvrs_sim.models.linalg import Bordered, listed
from mvrs_sim.models.quantile.check_loss import regularised_cholesky, weights_of
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import WeightedLoss

DIRECTIONS = 32  # with more coefficients, so many random directions stand in for them all
MAX_ROUNDS = 20
FEW_ROWS = 5  # on the rarer side of the fit, below which there is no density to estimate
ROUGHNESS = 0.6  # ∫K², for Epanechnikov's kernel K
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Density:
    """The density at a fit whose `residuals` are exactly 0 where they were below `zero`."""

    rows: WeightedLoss
    tau: float
    residuals: np.ndarray
    zero: float

    @cached_property
    def hessian(self) -> Any:
        """H, lowered by the relative variance of f, which restores coverage as Student's t does."""
        density, _ = self._kernel
        return self.rows.gram(density / (1 + ROUGHNESS * self._leverage / self._share))

    def covariance_root(self, hessian: Any) -> np.ndarray:
        """A root of the covariance of β, given its Hessian."""
        root = _solve_rows(regularised_cholesky(hessian), self._root_of_M)
        return root * np.sqrt(self._dual_variance)

    def reliability_notes(self, model: Regression, factor: Any) -> Iterator[str]:
        """Name the coefficients whose variance comes from rows that show no density.

        Each test asks whether some measure of the rows is above 1 on average, where a row counts by
        its part in the coefficient's variance.
        """

        def variances_times(measure: Any) -> np.ndarray:
            root = model.uncentre @ _solve_rows(factor, self._weighted_root_of_M(measure)).T
            return (root**2).sum(axis=1)

        variances = variances_times(1)
        rows_beyond = self._dual_variance / self._leverage  # about as many as on the rarer side
        too_few = variances_times(FEW_ROWS / rows_beyond) > variances

        # Ties matter if they outnumber the standard deviation of the count of rows below the fit.
        on_fit = self.residuals == 0
        tied = variances_times(on_fit / (self._leverage * np.sqrt(rows_beyond)) + 1e-3) > variances
        n_on_fit = weights_of(self.rows) @ on_fit if self.rows.frequency else on_fit.sum()
        tied &= ~too_few & (n_on_fit > len(variances))  # any fit may pass through P rows

        # The middle half of a kernel should hold its share of the rows. In a gap it holds none.
        _, widths = self._kernel
        in_middle = np.abs(self.residuals) < widths / 2
        in_gap = ~too_few & (variances_times(in_middle / self._share + 1e-3) < variances / 10)

        causes = {
            "Too few rows lie beyond": too_few,
            "y has ties at": tied,
            "y has a gap at": in_gap,
        }
        for cause, marks in causes.items():
            if names := list(compress(model.names, marks)):
                yield (
                    f"{cause} the quantile, which leaves no density for {listed(names)}. Such "
                    "standard errors are only a guide, and intervals may cover less than stated."
                )

    @cached_property
    def _kernel(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's estimate of f, and the width of its kernel."""
        rows = self.rows
        residuals = self.residuals
        share = self._share
        sizes = np.where(residuals == 0, 1e9 * self.zero, np.abs(residuals))
        typical_residual = np.exp(rows.mean(np.log(sizes)))
        sparsity = np.full(len(residuals), typical_residual / self._dual_variance)
        # A fit passes through some rows whatever the density, so those keep the one they are given.
        trust = 0.999 * (residuals != 0)
        damping = np.ones(len(residuals))
        last_change = 0.0
        for _ in range(MAX_ROUNDS):
            kernel = 0.75 / share * np.maximum(1 - (residuals / (share * sparsity)) ** 2, 0)
            density = (trust * kernel + 1 - trust) / sparsity
            fit_variances = squared_norms(rows, self.covariance_root(rows.gram(density)))
            implied_sparsity = np.sqrt(fit_variances / self._dual_variance / self._leverage)
            change = np.log(implied_sparsity / sparsity)
            # Where y takes few values the kernel's sum jumps, so damp a row that turns back.
            damping[change * last_change < 0] /= 2
            last_change = change
            step = damping * np.clip(change, -2, 2)
            if np.abs(step).max() < 0.05:
                break
            sparsity *= np.exp(step)
        density *= np.exp(change * (1 - damping))  # so that H has the sparsity that was settled on
        return density, share * sparsity

    @property
    def _dual_variance(self) -> float:
        """The variance of a row's ∂l/∂η."""
        return self.tau * (1 - self.tau)

    @cached_property
    def _root_of_M(self) -> np.ndarray:
        return self._weighted_root_of_M(1)

    @cached_property
    def _leverage(self) -> np.ndarray:
        """For each row, 1 over the number n of rows that its fitted value rests on."""
        root = _solve_rows(regularised_cholesky(self.rows.gram()), self._root_of_M)
        return squared_norms(self.rows, root)

    @cached_property
    def _share(self) -> np.ndarray:
        """The share of a row's n on each side of the fit that its kernel spans."""
        z = _NORMAL.inv_cdf(self.tau)
        hall_sheather = np.cbrt(
            1.5 * (1.96 * _NORMAL.pdf(z)) ** 2 / (2 * z**2 + 1) * self._leverage
        )
        three_rows = 3 * self._leverage
        return np.minimum(np.maximum(hall_sheather, three_rows), 0.5)

    def _weighted_root_of_M(self, multiples: Any) -> np.ndarray:
        """A root of M, with each row's term in M multiplied."""
        M = meat(self.rows, multiples)
        return (M @ inverse_root(M).T).T


def meat(rows: WeightedLoss, squares: Any) -> Any:
    """Σ w l̇l̇ᵀ, if the rows' (∂l/∂η)² are these."""
    case_weights = np.ones(len(rows.y)) if rows.case_weights is None else rows.case_weights
    return rows.meat((case_weights * np.sqrt(squares))[None])


def squared_norms(rows: WeightedLoss, root: np.ndarray) -> np.ndarray:
    """‖root @ z‖² for each row. It is never quite 0, so that it can divide."""
    total = np.full(len(rows.y), 1e-150)
    for start in range(0, len(root), 2):  # the kernel takes two at a time
        for products in rows.Z.times(root[start : start + 2]):
            total += products**2
    return total


def inverse_root(M: Any) -> np.ndarray:
    """A root of M⁻¹, with at most DIRECTIONS rows."""
    factor = regularised_cholesky(M)
    P = len(M.diagonal())
    if P <= DIRECTIONS:
        directions = np.eye(P)
    else:
        signs = np.random.default_rng(0).choice([-1, 1], (DIRECTIONS, P))
        directions = signs / np.sqrt(DIRECTIONS)
    if not isinstance(M, Bordered):
        return solve_triangular(factor.L.T, directions.T).T
    d, K, S = factor
    return np.sqrt(d) * directions + (K @ solve_triangular(S.L.T, directions.T[M.short])).T


def _solve_rows(factor: Any, matrix: np.ndarray) -> np.ndarray:
    """matrix @ H⁻¹, for the H with this factor."""
    return np.array([factor.solve(row) for row in matrix])
