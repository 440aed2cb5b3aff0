"""What a model must provide, and a check that a user's does."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from mvrs_sim.errors import InputError


class Loss(ABC):
    """A loss l(η, y), convex in the linear predictor η = θ₀ + xᵀθ₁ + offset.

    Write `value`, `gradient` and `hessian`; the rest is optional. η, y and all three results
    have shape (rows,). When `response` is "classes", η and the gradient are (K − 1, rows), and
    the Hessian is (K − 1, K − 1, rows). Binary and class responses arrive coded 0, 1, ...
    A row's loss may not depend on other rows. For that, and for any other form, see `Model`.

    Examples
    --------
    >>> class LogCosh(Loss):
    ...     def value(self, eta, y):
    ...         return np.logaddexp(eta - y, y - eta) - np.log(2)
    ...
    ...     def gradient(self, eta, y):
    ...         return np.tanh(eta - y)
    ...
    ...     def hessian(self, eta, y):
    ...         return 1 - np.tanh(eta - y) ** 2
    >>> LogCosh().name
    'logcosh'
    """

    response: Literal["numeric", "binary", "classes"] = "numeric"
    domain: str = "a finite number"  # completes "y must be ..."
    ridge: float = 0.0  # the default penalty
    mixing: float = 0.0  # the default share of uniform probability
    # The values of y, if any, that are fitted best only as η goes to −∞ and to +∞.
    limits: tuple[float | None, float | None] = (None, None)

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """l(η, y), best shifted so that a perfect fit gives 0: it scales the solver's tolerance."""

    @abstractmethod
    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """∂l/∂η."""

    @abstractmethod
    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """∂²l/∂η²."""

    def _derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The value, gradient and Hessian, as the solver takes them."""
        return self.value(eta, y), self.gradient(eta, y), self.hessian(eta, y)

    def predict(self, eta: np.ndarray) -> np.ndarray:
        """The prediction on the scale of y."""
        return eta

    def link(self, mean: float) -> float:
        """The η that predicts this mean of y. The solver starts there."""
        return mean if self.response == "numeric" else 0.0

    def invalid(self, y: np.ndarray) -> np.ndarray:
        """Mark the responses outside `domain`."""
        return ~np.isfinite(y)


class JointLoss(Loss):
    """A built-in loss whose value and derivatives share most of their work."""

    @abstractmethod
    def _jointly(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The value, gradient and Hessian."""

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._jointly(eta, y)[0]

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._jointly(eta, y)[1]

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._jointly(eta, y)[2]

    def _derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        if "_jointly" in vars(type(self)):
            return self._jointly(eta, y)
        return super()._derivatives(eta, y)  # a user's subclass may have replaced any of the three


# No one step suits every scale of y, so a difference counts only where two steps agree on it.
STEPS = np.geomspace(0.1, 1e-15, 20)


@np.errstate(all="ignore")
def check_derivatives(loss: Loss, eta: np.ndarray, y: np.ndarray) -> None:
    """Compare with central differences near η. A few rows may differ, as at a kink.

    A wrong Hessian would still fit, but with wrong standard errors.
    """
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
    direction = rng.uniform(1, 2, eta.shape) if loss.response == "classes" else 1.0
    for name, of in (("gradient", "value"), ("hessian", "gradient")):
        function, stated = getattr(loss, of), getattr(loss, name)(eta, y) * direction
        if loss.response == "classes":
            stated = stated.sum(axis=-2)
        wrong, known = is_not_derivative(
            lambda h, function=function: function(eta + h * direction, y), stated, 1e-2
        )
        if wrong.sum() > max(10, known.sum() / 10):
            raise InputError(f"the {name} of model {loss.name} is not the derivative of its {of}")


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
    """Bisect towards where the gradient changes, as the curvature may lie in a narrow range."""
    reach = 10 * (1 + np.abs(eta) + np.abs(y))
    low, high = eta - reach, eta + reach
    halfway = (loss.gradient(low, y) + loss.gradient(high, y)) / 2
    for _ in range(80):
        middle = (low + high) / 2
        if np.any(loss.hessian(middle, y)):
            return True
        below = loss.gradient(middle, y) < halfway
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return False


def _close(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
    """False for two zeros, which may be only rounding."""
    return np.abs(a - b) < tolerance * np.abs(a)
