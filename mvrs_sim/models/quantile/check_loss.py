"""The check loss's own minimum on rows in memory, by an interior-point method.

The check loss has the slope τ in a positive residual and τ − 1 in a negative one. At 0 any slope
between them will do. So give each row a *dual* value in that range. β is the minimum if the duals
balance, Σ w·dual·z = 0, and each row that is off the fit has the dual of its side.

The method keeps two (2, rows) arrays positive. `parts` writes each residual as the part above the
fit less the part below it. `slack` is each dual's distance from τ and from τ − 1. The second
condition is then parts·slack = 0. Mehrotra's (1992) method relaxes it and tightens it step by step,
as in Portnoy and Koenker (1997). Z is only ever multiplied, so a category needs no dummy columns.
"""

from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.errors import ConvergenceError
from mvrs_sim.models.linalg import Bordered, cholesky
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_STEPS = 500
SETTLED = 1e-9  # the share of either condition that may be left unmet
# One far x can leave the loss flat to 7 digits or more in some direction, which Newton's equations
# cannot resolve. The imbalance then stops falling, and this share of it may be left.
STALLED = 1e-5
SIDES = np.array([[1.0], [-1.0]])  # above the fit, and below it


class Minimum(NamedTuple):
    beta: np.ndarray
    residuals: np.ndarray  # y − η, and exactly 0 on the fit
    duals: np.ndarray


@np.errstate(all="ignore")  # a tilt can leave no minimum, and the steps then overflow
def minimise_check_loss(
    rows: WeightedLoss, tau: float, ridge: Any, beta: np.ndarray, zero: float, tilt: Any = 0.0
) -> Minimum:
    """Minimise Σ w·l + ½βᵀ·ridge·β − tiltᵀβ from β. Residuals below `zero` are only rounding.

    Where several β do, as for the median of an even number of rows, this gives a central one.

    `tilt` is the linear term of any rows that were summed and left out of `rows`.
    """
    w = weights_of(rows)
    residuals = rows.y - rows.eta(beta)
    parts = np.maximum(SIDES * residuals, 0) + np.abs(residuals).mean() + zero
    slack = np.outer([tau, 1 - tau], np.ones(len(w)))  # every dual starts at 0
    no_slack = SETTLED * tau * (1 - tau)
    imbalance_scale = tau * (1 - tau) * np.sqrt((rows.gram() + ridge).diagonal() * w.sum())
    last_share = np.inf
    for _ in range(MAX_STEPS):
        duals = tau * slack[1] - (1 - tau) * slack[0]
        imbalance = rows.Z.total(w * duals) + tilt - ridge @ beta
        share = np.max(abs(imbalance) / imbalance_scale, where=imbalance != 0, initial=0)
        has_stalled = last_share / 2 < share <= STALLED
        is_balanced = share <= SETTLED or has_stalled
        if is_balanced and ((parts <= zero / 100) | (slack <= no_slack)).all():
            return Minimum(beta, snapped_to_zero(rows, parts[0] - parts[1], zero), duals)
        last_share = share

        step, parts, slack = _step(rows, w, ridge, imbalance, parts, slack)
        beta = beta + step
        products = rows.Z.times(beta[None])
        if not np.isfinite(products).all():
            break
        # Long early steps, as an outlier causes, round off digits that the later ones need. So
        # take the parts from the residuals again, wherever that changes them only a little.
        residuals = rows.y - rows.eta_from(products)
        recomputed = np.maximum(SIDES * residuals, 0) + np.minimum(*parts)
        parts = np.where(abs(recomputed - parts) < parts / 1000, recomputed, parts)
    raise ConvergenceError("the check loss was not minimised; rescale y and the columns")


def _step(
    rows: WeightedLoss,
    w: np.ndarray,
    ridge: Any,
    imbalance: np.ndarray,
    parts: np.ndarray,
    slack: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One of Mehrotra's steps. Give the change in β, and the new parts and slack."""
    ratios = parts / slack
    curvature = 1 / (ratios[0] + ratios[1])
    factor = regularised_cholesky(rows.gram(curvature) + ridge)

    def newton(change: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The step that balances the duals and adds change·slack to parts·slack.

        Give first the share of the step that keeps parts and slack positive, and then the step.
        """
        d_duals_at_same_beta = curvature * (change[1] - change[0])
        d_beta = factor.solve(imbalance + rows.Z.total(w * d_duals_at_same_beta))
        (d_eta,) = rows.Z.times(d_beta[None])
        d_slack = SIDES * (curvature * d_eta - d_duals_at_same_beta)
        d_parts = change - ratios * d_slack
        length = 0.99 / max(0.99, -(d_parts / parts).min(), -(d_slack / slack).min())
        return length, d_beta, d_parts, d_slack

    # The predictor aims at parts·slack = 0, and shows what share of the gap would be left.
    length, _, d_parts, d_slack = newton(-parts)
    gap = ((parts * slack) @ w).sum()
    second_order = d_parts * d_slack
    share_left = 1 - length + length**2 * (second_order @ w).sum() / gap
    # The corrector aims at a product that is within reach, and allows for the second-order term.
    target = share_left**3 * gap / (2 * w.sum())
    length, d_beta, d_parts, d_slack = newton((target - second_order) / slack - parts)
    return length * d_beta, parts + length * d_parts, slack + length * d_slack


def polished(rows: WeightedLoss, tau: float, found: Minimum) -> np.ndarray:
    """β with its last digits, so that a median of 3 is 3, by least squares on the rows on the fit.

    A sample's fit is better without them: rounding would then decide the side of a row on the fit.
    """
    # A row holds the fit the more firmly, the further its dual is from both ends of the range.
    firmness = (found.residuals == 0) * abs((tau - found.duals) * (found.duals + 1 - tau))
    weighted_residuals = weights_of(rows) * firmness * (rows.y - rows.eta(found.beta))
    factor = regularised_cholesky(rows.gram(firmness))
    return found.beta + factor.solve(rows.Z.total(weighted_residuals))


def weights_of(rows: WeightedLoss) -> np.ndarray:
    """Each row's whole weight, which is 1 if it has none."""
    weights = rows.row_weights
    return np.ones(len(rows.y)) if weights is None else weights


def zero_tolerance(rows: WeightedLoss) -> float:
    """The size below which a residual counts as 0. Neither outliers nor large groups raise it."""
    y = np.sort(rows.y if rows.offset is None else rows.y - rows.offset)
    from_median = np.abs(y - y[len(y) // 2])
    if from_median.any():
        small_residual = np.quantile(from_median[from_median > 0], 0.1)
    else:
        small_residual = abs(y[0]) or 1.0
    return float(1e-9 * small_residual + 1e-13 * np.quantile(np.abs(rows.y), 0.9))


def snapped_to_zero(rows: WeightedLoss, residuals: np.ndarray, zero: float) -> np.ndarray:
    """Set to 0 the residuals that are only rounding, which a large y has more of."""
    return residuals * (np.abs(residuals) > zero + 1e-14 * np.abs(rows.y))


def regularised_cholesky(H: Any) -> Any:
    """Factor H, with a little added to its diagonal if it is singular."""
    if factor := cholesky(H, 1e-14):
        return factor
    added = np.where(H.diagonal() > 0, 1e-12 * H.diagonal(), 1.0)
    diagonal = Bordered.from_diagonal(H.short, added) if isinstance(H, Bordered) else np.diag(added)
    if factor := cholesky(H + diagonal, 0):
        return factor
    raise ConvergenceError("the check loss overflows; rescale y and the columns")
