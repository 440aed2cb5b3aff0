"""What a model of any form must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from mvrs_sim.errors import InputError


class Model(ABC):
    """Any loss l(row; θ) that is smooth in θ. It need not be convex.

    Write `names`, `start`, `value` and `gradient`. X is (rows, d), with no column of ones, and y
    is (rows,) or (rows, q). The derivatives are checked before a fit or a study.

    If a row's loss depends on other rows, as in Cox's model, set `coupled`. Each method then finds
    the rows that are being fitted in `self.sample`, as (X, y, weights), and must judge the rows
    that it is passed against those. A row's `gradient` is how the weighted sum of the gradients
    changes with that row's weight. Such a model may give its own `fit`, and then needs neither
    `start` nor `value`.

    Attributes
    ----------
    names : one for each parameter, or a method that makes them from the names of X's columns.
    coupled : whether a row's loss depends on other rows.
    mixing : the default share of uniform probability. It lets a sampler draw a row whose gradient
        happens to vanish at the pilot's estimate.

    Examples
    --------
    >>> class Location(Model):
    ...     names = ["centre"]
    ...
    ...     def start(self, X, y):
    ...         return [np.median(y)]
    ...
    ...     def value(self, theta, X, y):
    ...         return np.log1p((y - theta[0]) ** 2)
    ...
    ...     def gradient(self, theta, X, y):
    ...         error = theta[0] - y
    ...         return (2 * error / (1 + error**2))[:, None]
    >>> Location().name
    'location'
    """

    names: Sequence[str] | Callable[[Sequence[str]], Sequence[str]] = ()
    coupled: bool = False
    mixing: float = 0.1
    domain: str = "a finite number"  # completes "y must be ..."
    sample: tuple[np.ndarray, np.ndarray, np.ndarray]
    # What the package asks of a `Loss` too.
    response, ridge, limits = "numeric", 0.0, (None, None)

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def start(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A first θ. The fit is the minimum that is reached by going downhill from there."""
        raise self._lacks("start")

    def value(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's loss, (rows,). It may be NaN or infinite where θ is not allowed."""
        raise self._lacks("value")

    @abstractmethod
    def gradient(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's ∂l/∂θ, (rows, P)."""

    def hessian(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's ∂²l/∂θ², (rows, P, P). Without it, differences of the gradient are used."""
        raise self._lacks("hessian")

    def fit(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The θ at which the weighted gradients add up to 0. Without it, `value` is minimised."""
        raise self._lacks("fit")

    def invalid(self, y: np.ndarray) -> np.ndarray:
        """Mark the rows whose response is outside `domain`."""
        return ~np.isfinite(y).reshape(len(y), -1).all(axis=1)

    def _events(self, y: np.ndarray) -> np.ndarray:
        """For a survival model, 1 for each row that ends in an event and 0 for the others."""
        raise self._lacks("_events")

    def _total_hessian(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σ w ∂²l/∂θ², from so few rows at a time that their Hessians take little memory."""
        P = len(theta)
        total, size = np.zeros((P, P)), max(1, (1 << 22) // P**2)
        for rows in (slice(first, first + size) for first in range(0, len(y), size)):
            each = self._call("hessian", (len(y[rows]), P, P), theta, X[rows], y[rows])
            total += np.tensordot(weights[rows], each, 1)
        return total

    def _among(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        """The model with these rows as its `sample`."""
        if not self.coupled:
            return self
        model, kept = copy(self), weights > 0
        model.sample = (X, y, weights) if kept.all() else (X[kept], y[kept], weights[kept])
        return model

    def _gives(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Model, method)

    def _call(self, method: str, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        """A result of another shape could be broadcast into a wrong answer."""
        result = np.asarray(getattr(self, method)(*arguments), float)
        if result.shape != shape:
            raise InputError(
                f"the {method} of model {self.name} must have shape {shape}, not {result.shape}"
            )
        return result

    def _lacks(self, method: str) -> InputError:
        return InputError(f"model {self.name} has no method `{method}`")


def parameter_names(model: Model, columns: Sequence[str]) -> list[str]:
    names = model.names(columns) if callable(model.names) else model.names
    if isinstance(names, str) or not len(names):
        raise InputError(f"model {model.name} needs `names`, a list with one for each parameter")
    return [str(name) for name in names]


def checked_response(model: Model, y: Any, N: int) -> np.ndarray:
    """y as floats, (N,) or (N, q), once it is known to suit the model."""
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(y, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"y must hold numbers ({error})") from None
    if values.ndim not in (1, 2) or len(values) != N:
        raise InputError(f"y must have shape ({N},) or ({N}, columns), not {values.shape}")
    if (invalid := model.invalid(values)).any():
        row = invalid.argmax()
        found = values[row].tolist()
        raise InputError(f"y is {found} in row {row}, but {model.name} needs {model.domain}")
    return values
