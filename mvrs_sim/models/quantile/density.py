"""A quantile's stand-in for the Hessian: H = Σ w f zzᵀ, where f is a row's density at the fit.

This is Powell's (1991) kernel estimate with a width for each row, since no one width suits groups
on different scales. With G = Σ w zzᵀ and M = Σ w² zzᵀ, a row's fitted value rests on
n = 1/zᵀG⁻¹MG⁻¹z rows and has the variance τ(1 − τ)·zᵀH⁻¹MH⁻¹z. Together they give the row's 1/f,
and so the width that holds the share of n rows which Hall and Sheather (1988) recommend. H and the
widths are found from each other in turn.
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
FEW_ROWS = 5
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
        """Lowered by the relative variance of f, which restores coverage as Student's t does."""
        density, _ = self._kernel
        return self.rows.gram(density / (1 + ROUGHNESS * self._leverage / self._share))

    def errors(self, hessian: Any) -> np.ndarray:
        """Lines E such that EᵀE is the covariance of β, given its Hessian."""
        return _solved(regularised_cholesky(hessian), self._noise) * np.sqrt(self._variance)

    def reliability_notes(self, model: Regression, factor: Any) -> Iterator[str]:
        """Name the coefficients whose variance comes from rows that show no density."""

        def variance(multiples: Any) -> np.ndarray:
            return ((model.uncentre @ _solved(factor, self._root(multiples)).T) ** 2).sum(axis=1)

        whole, beyond = variance(1), self._variance / self._leverage  # rows on the rarer side
        few = variance(FEW_ROWS / beyond) > whole
        # Ties matter if they outnumber the standard deviation of the count of rows below the fit.
        on_fit = self.residuals == 0
        tied = variance(on_fit / (self._leverage * np.sqrt(beyond)) + 1e-3) > whole
        count = weights_of(self.rows) @ on_fit if self.rows.frequency else on_fit.sum()
        tied &= ~few & (count > len(whole))  # any fit may pass through P rows
        # The middle half of a kernel should hold its share of the rows. In a gap it holds none.
        in_middle = np.abs(self.residuals) < self._kernel[1] / 2
        gap = ~few & (variance(in_middle / self._share + 1e-3) < whole / 10)
        causes = {"Too few rows lie beyond": few, "y has ties at": tied, "y has a gap at": gap}
        for cause, marks in causes.items():
            if names := list(compress(model.names, marks)):
                yield (
                    f"{cause} the quantile, which leaves no density for {listed(names)}. Such "
                    "standard errors are only a guide, and intervals may cover less than stated."
                )

    @cached_property
    def _kernel(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's estimate of f, and the width of its kernel."""
        rows, residuals, share = self.rows, self.residuals, self._share
        sizes = np.where(residuals == 0, 1e9 * self.zero, np.abs(residuals))
        typical = np.exp(rows.mean(np.log(sizes)))
        sparsity = np.full(len(residuals), typical / self._variance)  # 1/f
        # A fit passes through some rows whatever the density, so those keep the one they are given.
        trust = 0.999 * (residuals != 0)
        pace, last = np.ones(len(residuals)), 0.0
        for _ in range(MAX_ROUNDS):
            kernel = 0.75 / share * np.maximum(1 - (residuals / (share * sparsity)) ** 2, 0)
            density = (trust * kernel + 1 - trust) / sparsity
            implied = squared_norms(rows, self.errors(rows.gram(density))) / self._variance
            change = np.log(np.sqrt(implied / self._leverage) / sparsity)
            pace[change * last < 0] /= 2  # where y takes few values, the kernel's sum jumps
            step, last = pace * np.clip(change, -2, 2), change
            if np.abs(step).max() < 0.05:
                break
            sparsity *= np.exp(step)
        density *= np.exp(change * (1 - pace))  # so that H has the sparsity that was settled on
        return density, share * sparsity

    @property
    def _variance(self) -> float:
        return self.tau * (1 - self.tau)

    @cached_property
    def _noise(self) -> np.ndarray:
        return self._root(1)

    @cached_property
    def _leverage(self) -> np.ndarray:
        """1/n for each row."""
        return squared_norms(
            self.rows, _solved(regularised_cholesky(self.rows.gram()), self._noise)
        )

    @cached_property
    def _share(self) -> np.ndarray:
        """The share of a row's n on each side of the fit that its kernel spans."""
        z = _NORMAL.inv_cdf(self.tau)
        best = np.cbrt(1.5 * (1.96 * _NORMAL.pdf(z)) ** 2 / (2 * z**2 + 1) * self._leverage)
        return np.minimum(np.maximum(best, 3 * self._leverage), 0.5)

    def _root(self, multiples: Any) -> np.ndarray:
        """Lines R such that RᵀR is M, with each row's term in it multiplied."""
        M = meat(self.rows, multiples)
        return (M @ inverse_root(M).T).T


def meat(rows: WeightedLoss, squares: Any) -> Any:
    """Σ w l̇l̇ᵀ, if the rows' (∂l/∂η)² are these."""
    case_weights = np.ones(len(rows.y)) if rows.case_weights is None else rows.case_weights
    return rows.meat((case_weights * np.sqrt(squares))[None])


def squared_norms(rows: WeightedLoss, lines: np.ndarray) -> np.ndarray:
    """‖lines @ z‖² for each row. It is never quite 0, so that it can divide."""
    total = np.full(len(rows.y), 1e-150)
    for start in range(0, len(lines), 2):
        for products in rows.Z.times(lines[start : start + 2]):
            total += products**2
    return total


def inverse_root(M: Any) -> np.ndarray:
    """Lines R such that RᵀR is M⁻¹, or for a large M has that mean."""
    factor, P = regularised_cholesky(M), len(M.diagonal())
    signs = np.random.default_rng(0).choice([-1, 1], (DIRECTIONS, P))
    lines = np.eye(P) if P <= DIRECTIONS else signs / np.sqrt(DIRECTIONS)
    if not isinstance(M, Bordered):
        return solve_triangular(factor.L.T, lines.T).T
    d, K, S = factor
    return np.sqrt(d) * lines + (K @ solve_triangular(S.L.T, lines.T[M.short])).T


def _solved(factor: Any, lines: np.ndarray) -> np.ndarray:
    return np.array([factor.solve(line) for line in lines])
