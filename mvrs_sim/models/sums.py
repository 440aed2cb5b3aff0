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
    """An objective and its two derivatives at one point, and Σ w (∂l/∂η)² as a measure of noise."""

    value: float
    gradient: np.ndarray
    hessian: Any  # an array, or a Bordered matrix
    squares: float
    # If they were asked for: Σ w l̇l̇ᵀ, and the `Greatest` curvature of any row.
    meat: Any = None
    max_curvature: Any = None
    tallied: Any = None  # with the meat, what the deviance and the likelihood need

    def plus(self, value: float, gradient: np.ndarray, hessian: np.ndarray | float) -> "Sums":
        """Add a term that does not come from the rows."""
        return Sums(self.value + value, self.gradient + gradient, self.hessian + hessian, *self[3:])
