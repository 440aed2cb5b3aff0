"""Trying a user's `Loss` on some rows before it is fitted.

A wrong derivative can still lead to the minimum, but it gives wrong standard errors in silence. So
each derivative is compared with central differences of the function before it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.likelihood import GivenLikelihood
from mvrs_sim.models.loss import Loss

# No one step suits every scale of y, so a difference counts only where two steps agree on it.
STEPS = np.geomspace(0.1, 1e-15, 20)


@np.errstate(all="ignore")
def check_derivatives(loss: Loss, eta: np.ndarray, y: np.ndarray) -> None:
    """Raise an InputError if the loss cannot be fitted, or contradicts itself near these η."""
    rng = np.random.default_rng(0)
    # Far enough to leave a kink that all rows sit on, and not so far as to leave η's domain.
    eta = eta + np.minimum(np.abs(eta) + (eta == 0), 1) * rng.random(eta.shape) / 1000
    for function in (loss.value, loss.gradient, loss.hessian):
        if depends_on_other_rows(partial(_on_part, function, eta, y), len(y)):
            raise InputError(
                f"in model {loss.name}, a row's loss depends on other rows, which a Loss cannot "
                "weight rightly. Write it as a mvrs_sim.Model with `coupled = True`; Cox's model "
                'is built in, as "cox"'
            )
    if loss.response != "classes" and not _has_curvature(loss, eta, y):
        raise InputError(
            f"the loss of model {loss.name} has no curvature: its hessian is 0 wherever it was "
            "tried, so there is no Newton step and no standard error. Round off its kinks, as "
            "Huber's loss does; for the absolute or check loss, use mvrs_sim.Quantile"
        )
    # With several predictors, one random direction of η tests all their derivatives at once.
    direction = rng.uniform(1, 2, eta.shape) if loss.response == "classes" else 1.0
    _check_derivative(loss, "gradient", "value", eta, y, direction)
    _check_derivative(loss, "hessian", "gradient", eta, y, direction)
    _check_likelihood(loss, eta, y)


def _check_derivative(
    loss: Loss, name: str, of: str, eta: np.ndarray, y: np.ndarray, direction: np.ndarray | float
) -> None:
    """The method `name` must be the derivative of `of`. A few rows may differ, as at a kink."""
    function = getattr(loss, of)
    stated = getattr(loss, name)(eta, y) * direction
    if loss.response == "classes":
        stated = stated.sum(axis=-2)
    wrong, known = is_not_derivative(lambda h: function(eta + h * direction, y), stated, 1e-2)
    if wrong.sum() > max(10, known.sum() / 10):
        raise InputError(f"the {name} of model {loss.name} is not the derivative of its {of}")


def _check_likelihood(loss: Loss, eta: np.ndarray, y: np.ndarray) -> None:
    """A user's log-likelihood plus the loss must not depend on η.

    A loss that is, say, twice the negative log-likelihood would give wrong nonrobust errors.
    """
    if not isinstance(loss._known_likelihood(), GivenLikelihood):
        return
    if np.shape(loss.log_likelihood(eta, y)) != y.shape:
        raise InputError(f"the log_likelihood of model {loss.name} must give one number a row")
    moved = eta * 1.01
    change_in_loss = loss.value(moved, y) - loss.value(eta, y)
    change_in_sum = loss._likelihood_constant(moved, y) - loss._likelihood_constant(eta, y)
    rounding = 1e-12 * np.nansum(np.abs(loss.log_likelihood(eta, y)))
    if np.nansum(np.abs(change_in_sum)) > 1e-4 * np.nansum(np.abs(change_in_loss)) + rounding:
        raise InputError(
            f"the log_likelihood of model {loss.name} is not minus its value plus terms in y alone"
        )


def is_not_derivative(
    function: Callable[..., np.ndarray], stated: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mark where `stated` is not the slope of function(h) at 0, and where that slope is known."""
    slopes = np.array([(function(h) - function(-h)) / (2 * h) for h in STEPS])
    known = _close(slopes[1:], slopes[:-1], tolerance / 100).any(axis=0)
    agrees = (_close(slopes, stated, tolerance) | (slopes == stated)).any(axis=0)
    return known & ~agrees, np.asarray(known)


def depends_on_other_rows(of_rows: Callable[[slice], np.ndarray], n: int) -> bool:
    """Whether results, with the rows on their last axis, change when half the rows are left out."""
    if n < 2:
        return False
    whole = of_rows(slice(None))
    rounding = 1e-9 * np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).max(axis=-1, keepdims=True)
    halves = slice(n // 2), slice(n // 2, None)
    return any((np.abs(of_rows(half) - whole[..., half]) > rounding).any() for half in halves)


def _on_part(function: Callable, eta: np.ndarray, y: np.ndarray, rows: slice) -> np.ndarray:
    return function(eta[..., rows], y[rows]) * np.ones(len(y[rows]))  # a Hessian may be a scalar


def _has_curvature(loss: Loss, eta: np.ndarray, y: np.ndarray) -> bool:
    """Whether the Hessian is other than 0 anywhere.

    That may be in a narrow range only, so bisect towards where each row's gradient changes.
    """
    radius = 10 * (1 + np.abs(eta) + np.abs(y))
    low = eta - radius
    high = eta + radius
    halfway = (loss.gradient(low, y) + loss.gradient(high, y)) / 2
    for _ in range(80):
        middle = (low + high) / 2
        if np.any(loss.hessian(middle, y)):
            return True
        below = loss.gradient(middle, y) < halfway
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return False


def _close(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether a and b agree to a relative tolerance. Two zeros do not, as they may be rounding."""
    return np.abs(a - b) < tolerance * np.abs(a)
