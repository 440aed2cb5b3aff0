"""`Loss`: the public base class for a model of one linear predictor.

losses.py has the built-in ones, and loss_check.py tries a user's own before it is fitted.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.likelihood import GivenLikelihood, Likelihood

# The methods that define a model. What a class knows of them is lost if a subclass changes one.
_FORMULAS = ("value", "gradient", "hessian", "predict", "invalid")


class Loss(ABC):
    """A loss l(η, y), convex in the linear predictor η = θ₀ + xᵀθ₁ + offset.

    Write `value`, `gradient` and `hessian`; the rest is optional. η, y and all three results
    have shape (rows,). When `response` is "classes", η and the gradient are (K − 1, rows), and
    the Hessian is (K − 1, K − 1, rows). Binary and class responses arrive coded 0, 1, ...
    A row's loss may not depend on other rows. For that, and for any other form, see `Model`.

    With `log_likelihood`, a fit also has `llf`, `aic` and `cov_type="nonrobust"`. A subclass of a
    built-in loss keeps those unless it changes a formula or `invalid`. It always inherits `limits`,
    so set those too if the change moves them.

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

    # What the built-in losses also know of themselves.
    _likelihood: Likelihood | None = None
    _curvature_bound: float | None = None  # a κ with |l‴| ≤ κ·l″
    _predicts_class = False  # whether `predict` gives a class and not a mean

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

    def _gradient_in_pass(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`gradient` for a block of the table's rows, which a built-in loss may do faster."""
        return self.gradient(eta, y)

    def predict(self, eta: np.ndarray) -> np.ndarray:
        """The prediction on the scale of y."""
        return eta

    def link(self, mean: float) -> float:
        """The η that predicts this mean of y. The solver starts there."""
        return mean if self.response == "numeric" else 0.0

    def invalid(self, y: np.ndarray) -> np.ndarray:
        """Mark the responses outside `domain`."""
        return ~np.isfinite(y)

    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's log density. It must equal −`value` plus terms that depend on y alone."""
        raise InputError(f"model {self.name} has no method `log_likelihood`")

    def _known_likelihood(self) -> Likelihood | None:
        """The likelihood that a user gave, or else the built-in one if it still holds."""
        if type(self).log_likelihood is not Loss.log_likelihood:
            return GivenLikelihood(self._likelihood_constant)
        return self._if_formulas_unchanged("_likelihood")

    def _likelihood_constant(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The part of each row's log-likelihood that the loss leaves out."""
        return self.log_likelihood(eta, y) + self.value(eta, y)

    def _if_formulas_unchanged(self, attribute: str) -> Any:
        """An attribute, or None if a formula was replaced after the class that set it."""
        owner = next(base for base in type(self).__mro__ if attribute in vars(base))
        return getattr(self, attribute) if self._has_formulas_of(owner) else None

    def _has_formulas_of(self, base: type) -> bool:
        """Whether neither a subclass nor this object has replaced a formula of the class `base`."""
        return all(
            name not in vars(self) and getattr(type(self), name) is getattr(base, name)
            for name in _FORMULAS
        )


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
