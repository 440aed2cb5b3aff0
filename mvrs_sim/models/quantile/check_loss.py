"""The check loss's own minimum on rows in memory, by an interior-point method.

Write each residual as above − below, both at least 0, and give its row a slope from τ − 1 to τ.
β is the minimum if the slopes balance, Σ w·slope·z = 0, and each row off the fit has the slope of
its side. Mehrotra's (1992) method relaxes the second condition and then tightens it, as in Portnoy
and Koenker (1997). Z is only ever multiplied, so a category needs no column for each level.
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
    slopes: np.ndarray


@np.errstate(all="ignore")  # a tilt can leave no minimum, and the steps then overflow
def minimise_check_loss(
    rows: WeightedLoss, tau: float, ridge: Any, beta: np.ndarray, zero: float, tilt: Any = 0.0
) -> Minimum:
    """Minimise Σ w·l + ½βᵀ·ridge·β − tiltᵀβ from β. Residuals below `zero` are only rounding.

    Where several β do, as for the median of an even number of rows, this gives a central one.
    """
    w, residuals, settled = weights_of(rows), rows.y - rows.eta(beta), SETTLED * tau * (1 - tau)
    parts = np.maximum(SIDES * residuals, 0) + np.abs(residuals).mean() + zero
    room = np.outer([tau, 1 - tau], np.ones(len(w)))  # between a row's slope and that of each side
    greatest_imbalance = tau * (1 - tau) * np.sqrt((rows.gram() + ridge).diagonal() * w.sum())
    last_share = np.inf
    for _ in range(MAX_STEPS):
        slopes = tau * room[1] - (1 - tau) * room[0]
        imbalance = rows.Z.total(w * slopes) + tilt - ridge @ beta
        share_unbalanced = np.max(
            abs(imbalance) / greatest_imbalance, where=imbalance != 0, initial=0
        )
        has_stalled = last_share / 2 < share_unbalanced <= STALLED
        is_balanced = share_unbalanced <= SETTLED or has_stalled
        last_share = share_unbalanced
        if is_balanced and ((parts <= zero / 100) | (room <= settled)).all():
            return Minimum(beta, snapped_to_zero(rows, parts[0] - parts[1], zero), slopes)
        step, parts, room = _step(rows, w, ridge, imbalance, parts, room)
        beta = beta + step
        products = rows.Z.times(beta[None])
        if not np.isfinite(products).all():
            break
        # Long early steps, as an outlier causes, round off digits that the later ones need.
        afresh = np.maximum(SIDES * (rows.y - rows.eta_from(products)), 0) + np.minimum(*parts)
        parts = np.where(abs(afresh - parts) < parts / 1000, afresh, parts)
    raise ConvergenceError("the check loss was not minimised; rescale y and the columns")


def _step(
    rows: WeightedLoss,
    w: np.ndarray,
    ridge: Any,
    imbalance: np.ndarray,
    parts: np.ndarray,
    room: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Try for parts·room = 0, see how far that gets, and then aim for what is within reach."""
    ratios = parts / room
    curvature = 1 / (ratios[0] + ratios[1])
    factor = regularised_cholesky(rows.gram(curvature) + ridge)

    def newton(change: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Balance the slopes and add change·room to parts·room, as far as both stay positive."""
        pull = curvature * (change[1] - change[0])
        d_beta = factor.solve(imbalance + rows.Z.total(w * pull))
        d_room = SIDES * (curvature * rows.Z.times(d_beta[None])[0] - pull)
        d_parts = change - ratios * d_room
        length = 0.99 / max(0.99, -(d_parts / parts).min(), -(d_room / room).min())
        return length, d_beta, d_parts, d_room

    length, _, d_parts, d_room = newton(-parts)
    gap, overshoot = ((parts * room) @ w).sum(), d_parts * d_room
    left = 1 - length + length**2 * (overshoot @ w).sum() / gap
    target = left**3 * gap / (2 * w.sum())
    length, d_beta, d_parts, d_room = newton((target - overshoot) / room - parts)
    return length * d_beta, parts + length * d_parts, room + length * d_room


def polished(rows: WeightedLoss, tau: float, found: Minimum) -> np.ndarray:
    """β with its last digits, so that a median of 3 is 3.

    A sample's fit is better without them: rounding would then decide the side of a row on the fit.
    """
    holds = (found.residuals == 0) * abs((tau - found.slopes) * (found.slopes + 1 - tau))
    left = weights_of(rows) * holds * (rows.y - rows.eta(found.beta))
    return found.beta + regularised_cholesky(rows.gram(holds)).solve(rows.Z.total(left))


def weights_of(rows: WeightedLoss) -> np.ndarray:
    return np.ones(len(rows.y)) if (weights := rows.row_weights) is None else weights


def zero_tolerance(rows: WeightedLoss) -> float:
    """The size below which a residual counts as 0. Neither outliers nor large groups raise it."""
    y = np.sort(rows.y if rows.offset is None else rows.y - rows.offset)
    distances = np.abs(y - y[len(y) // 2])
    small = np.quantile(distances[distances > 0], 0.1) if distances.any() else abs(y[0]) or 1.0
    return float(1e-9 * small + 1e-13 * np.quantile(np.abs(rows.y), 0.9))


def snapped_to_zero(rows: WeightedLoss, residuals: np.ndarray, zero: float) -> np.ndarray:
    """Set to 0 the residuals that are only rounding, which a large y has more of."""
    return residuals * (np.abs(residuals) > zero + 1e-14 * np.abs(rows.y))


def regularised_cholesky(H: Any) -> Any:
    """Factor H, with a little added to its diagonal if it is singular."""
    if factor := cholesky(H, 1e-14):
        return factor
    added = np.where(H.diagonal() > 0, 1e-12 * H.diagonal(), 1.0)
    H = H + (Bordered.from_diagonal(H.short, added) if isinstance(H, Bordered) else np.diag(added))
    if factor := cholesky(H, 0):
        return factor
    raise ConvergenceError("the check loss overflows; rescale y and the columns")
