"""`Model`, the class that a user extends to fit a loss of any form.

Its public methods are the user's to write. The private ones are how the package calls them, and a
built-in model may replace those with quicker ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import gram

HESSIAN_VALUES = 1 << 22  # how many numbers of the rows' own Hessians are held at a time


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
    _counts: np.ndarray | None = None  # the frequencies of the rows in `sample`, if they have any
    # What the package asks of a `Loss` too.
    response = "numeric"
    ridge = 0.0
    limits = (None, None)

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

    def _total_gradient(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σ w ∂l/∂θ."""
        return weights @ self._call("gradient", (len(y), len(theta)), theta, X, y)

    def _total_hessian(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σ w ∂²l/∂θ², from so few rows at a time that their Hessians take little memory."""
        P = len(theta)
        total = np.zeros((P, P))
        block_rows = max(1, HESSIAN_VALUES // P**2)
        for first in range(0, len(y), block_rows):
            rows = slice(first, first + block_rows)
            each = self._call("hessian", (len(y[rows]), P, P), theta, X[rows], y[rows])
            total += np.tensordot(weights[rows], each, 1)
        return total

    def _with_sample(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray, counts: np.ndarray | None
    ) -> Self:
        """For a coupled model, a copy whose `sample` is these rows, less any of no weight."""
        if not self.coupled:
            return self
        model = copy(self)
        model.sample = X, y, weights
        model._counts = counts
        kept = weights > 0
        if not kept.all():
            model.sample = X[kept], y[kept], weights[kept]
            model._counts = None if counts is None else counts[kept]
        return model

    def _defines(self, method: str) -> bool:
        """Whether the subclass has written this optional method."""
        return getattr(type(self), method) is not getattr(Model, method)

    def _call(self, method: str, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        """Call a user's method. A result of the wrong shape is refused, as it could broadcast."""
        result = np.asarray(getattr(self, method)(*arguments), float)
        if result.shape != shape:
            raise InputError(
                f"the {method} of model {self.name} must have shape {shape}, not {result.shape}"
            )
        return result

    def _lacks(self, method: str) -> InputError:
        return InputError(f"model {self.name} has no method `{method}`")


def parameter_names(model: Model, columns: Sequence[str]) -> list[str]:
    """The model's `names`, whether it gives them as a list or by a method."""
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
    invalid = model.invalid(values)
    if invalid.any():
        row = invalid.argmax()
        found = values[row].tolist()
        raise InputError(f"y is {found} in row {row}, but {model.name} needs {model.domain}")
    return values


def weighted_gram(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w·xxᵀ over the rows of X, as an array of its own and not a view of a padded one."""
    return np.array(gram(X, weights))
