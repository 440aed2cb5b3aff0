"""Minimising any loss: a smooth one by Newton's method, and the check loss by a series of them.

The check loss has a kink where Newton's method needs curvature. So the kink is rounded off over a
width of residuals, which is narrowed, fit by fit, to a small part of a standard error. For
variances, the Hessian's place is taken by Powell's (1991) kernel estimate of Σ f(0 | x) zzᵀ, where
f is the density of the residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from mvrs_sim.errors import SingularError
from mvrs_sim.models.general.objective import GeneralRegression
from mvrs_sim.models.general.solver import solve_general
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.loss import JointLoss, Loss
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.newton import Objective, Solution, minimise, objective_on
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import WeightedLoss

NARROWING = 5
LAST_WIDTH = 0.2  # in standard errors of the residuals' own quantile
BAND_ROWS = 10  # for each coefficient
_NORMAL = NormalDist()


def solve(model: Regression, rows: WeightedLoss, guess: np.ndarray | None = None) -> Solution:
    """Minimise the loss on rows that are in memory."""
    if isinstance(model, GeneralRegression):
        return solve_general(model, rows, guess)
    if not isinstance(rows.loss, Quantile):
        return minimise(objective_on(model, rows), guess)
    start = model.start(rows) if guess is None else guess
    return minimise_check_loss(
        lambda loss: objective_on(model, replace(rows, loss=loss)), rows, len(rows.y), start
    )


def minimise_check_loss(
    objective_for: Callable[[Loss], Objective],
    sample: WeightedLoss,
    n_rows: int,
    beta: np.ndarray,
    is_near: bool = False,
) -> Solution:
    """Minimise over `n_rows` rows from β, which `is_near` the answer if it is a sample's fit.

    The `sample` shows the scale of the residuals.
    """
    assert isinstance(sample.loss, Quantile)
    tau, width = sample.loss.tau, np.inf
    while True:
        share, span = _band(sample, beta, tau, n_rows)
        sparsity = span / share  # 1/f(0)
        if width <= LAST_WIDTH * sparsity * np.sqrt(tau * (1 - tau) / n_rows):
            break
        width = min(width / NARROWING, span / 2 if is_near else sparsity / 4)
        beta = minimise(objective_for(_Rounded(tau, width)), beta, has_minimum=True).beta
    at = objective_for(_WithDensity(tau, 0.45 * span)).sums(beta)
    if (factor := cholesky(at.hessian)) is None:
        raise SingularError("too few rows lie near the quantile to tell the columns apart")
    return Solution(beta, at.hessian, factor, at.meat)


def hessian_at(rows: WeightedLoss, beta: np.ndarray) -> np.ndarray:
    """The unpenalised Hessian, or for the check loss what stands in for it."""
    if isinstance(loss := rows.loss, Quantile):
        _, span = _band(rows, beta, loss.tau, len(rows.y))
        rows = replace(rows, loss=_WithDensity(loss.tau, 0.45 * span))
    return rows.sums(beta).hessian


def band_share(tau: float, n_rows: int, P: int) -> float:
    """The share of rows from which to judge the density at a quantile.

    It is Hall and Sheather's (1988), or more if that leaves too few rows to invert a P × P matrix.
    """
    z = _NORMAL.inv_cdf(tau)
    half = (1.5 * (1.96 * _NORMAL.pdf(z)) ** 2 / (2 * z**2 + 1) / n_rows) ** (1 / 3)
    return 2 * min(max(half, BAND_ROWS * P / n_rows / 2), 0.9 * tau, 0.9 * (1 - tau))


def _band(sample: WeightedLoss, beta: np.ndarray, tau: float, n_rows: int) -> tuple[float, float]:
    """`band_share`, and the span of residuals that holds that share around the quantile."""
    share, residuals = band_share(tau, n_rows, len(beta)), sample.y - sample.eta(beta)
    levels = [tau - share / 2, tau + share / 2, 0.25, 0.75]
    low, high, q1, q3 = np.quantile(
        residuals, levels, weights=sample.row_weights, method="inverted_cdf"
    )
    # Ties can make that span 0, so it is at least what normal residuals would have.
    typical = sample.mean(np.abs(residuals))
    spread = (q3 - q1) / 1.35 if q3 - q1 > typical / 1000 else typical
    rounding = 1e-7 * sample.mean(np.abs(sample.y - np.median(sample.y))) or 1e-7
    normal = _NORMAL.inv_cdf(levels[1]) - _NORMAL.inv_cdf(levels[0])
    return share, max(high - low, normal * max(spread, rounding))


@dataclass(frozen=True)
class _Rounded(JointLoss):
    """The check loss, ½|r| + (τ − ½)r, with √(r² + width²) in the place of |r|."""

    tau: float
    width: float

    def _jointly(self, eta: np.ndarray, y: np.ndarray) -> tuple:
        r, tilt = y - eta, self.tau - 0.5
        length = np.sqrt(r * r + self.width**2)
        half = 0.5 / length
        return length / 2 + tilt * r, -r * half - tilt, half * (2 * self.width * half) ** 2


@dataclass(frozen=True)
class _WithDensity(Quantile):
    """The check loss, with a kernel of this standard deviation as its curvature.

    The kernel dips at 0, because a fit passes through P rows exactly, whatever the density. With
    the usual peak, such a row would give a rare level a standard error that is far too small.
    """

    width: float = 1.0

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        square = np.minimum(((eta - y) / self.width) ** 2, 1e3)
        return 16 / (1.05 * np.pi * self.width) * (square + 0.01) / ((1 + square) ** 2) ** 2
