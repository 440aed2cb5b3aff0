"""What a pass adds up over rows for the solver: the loss, its derivatives, and a few more sums."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

NOT_FINITE = "X holds a NaN, an infinity or a value too large to use"


@dataclass(frozen=True)
class Greatest:
    """A number whose total over blocks of rows is its maximum."""

    value: float

    def __add__(self, other: "Greatest") -> "Greatest":
        return Greatest(np.maximum(self.value, other.value))


class Sums(NamedTuple):
    """An objective and its two derivatives at one point.

    The last three fields are filled only by a pass that may be the last.

    Attributes
    ----------
    hessian : an array, or a `Bordered` matrix.
    squares : Σ w (∂l/∂η)², which measures the noise in the gradient.
    meat : Σ w l̇l̇ᵀ, the middle of the sandwich.
    max_curvature : the `Greatest` ∂²l/∂η² of any row.
    tallied : the `Tally` that the deviance and the likelihood need, as an array.
    """

    value: float
    gradient: np.ndarray
    hessian: Any
    squares: float
    meat: Any = None
    max_curvature: Any = None
    tallied: Any = None

    def plus(self, value: float, gradient: np.ndarray, hessian: np.ndarray | float) -> "Sums":
        """Add a term that does not come from the rows, such as a penalty."""
        return self._replace(
            value=self.value + value,
            gradient=self.gradient + gradient,
            hessian=self.hessian + hessian,
        )
