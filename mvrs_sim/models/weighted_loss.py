"""A loss on a set of weighted rows: the sums that the solver and the variances need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import CentredRows
from mvrs_sim.models.loss import Loss


class Sums(NamedTuple):
    """An objective and its two derivatives at one point, and Σ w (∂l/∂η)² as a measure of noise."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    squares: float

    def plus(self, value: float, gradient: np.ndarray, hessian: np.ndarray | float) -> "Sums":
        """Add a term that does not come from the rows."""
        return Sums(
            self.value + value, self.gradient + gradient, self.hessian + hessian, self.squares
        )


@dataclass(frozen=True)
class WeightedLoss:
    """Rows ready for fitting: a subsample, or one block of the whole table.

    The coefficients β are flat, P = m·p of them: p for each of the m linear predictors. Only
    softmax has m > 1.
    """

    loss: Loss
    Z: CentredRows
    y: np.ndarray
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None

    def eta(self, beta: np.ndarray) -> np.ndarray:
        return self.eta_from(self.Z.times(beta.reshape(-1, self.Z.p)))

    def eta_from(self, products: np.ndarray) -> np.ndarray:
        """η in the shape that the loss takes, from βᵀz as (m, rows)."""
        if not np.isfinite(products).all():  # which checks all of X without reading it again
            raise InputError("X holds a NaN, an infinity or a value too large to use")
        eta = products if self.loss.response == "classes" else products[0]
        return eta if self.offset is None else eta + self.offset

    def residuals(self, beta: np.ndarray) -> np.ndarray:
        """∂l/∂η for each row, unweighted, (m, rows)."""
        return self.residuals_at(self.eta(beta))

    def residuals_at(self, eta: np.ndarray) -> np.ndarray:
        return self.loss.gradient(eta, self.y).reshape(-1, len(self.y))

    def row_gradients(self, residuals: np.ndarray) -> np.ndarray:
        """Each row's weighted gradient in β, (rows, P)."""
        return self.Z.scaled(self._weighted(residuals))

    def gradient(self, residuals: np.ndarray) -> np.ndarray:
        """The sum of `row_gradients`."""
        return np.concatenate([self.Z.total(row) for row in self._weighted(residuals)])

    def sums(self, beta: np.ndarray) -> Sums:
        eta = self.eta(beta)
        residuals = self.residuals_at(eta)
        return Sums(
            float(self._weighted(self.loss.value(eta, self.y)).sum()),
            self.gradient(residuals),
            self.gram(self.loss.hessian(eta, self.y)),
            float(np.vdot(self._weighted(residuals), residuals)),
        )

    def meat(self, residuals: np.ndarray) -> np.ndarray:
        """Σ w l̇ l̇ᵀ, the middle of the sandwich."""
        return self.gram(
            residuals[:, None] * residuals if len(residuals) > 1 else residuals[0] ** 2
        )

    def gram(self, curvature: np.ndarray | float = 1.0) -> np.ndarray:
        """Σ w C ⊗ zzᵀ, where each row's symmetric C comes as (rows,) or (m, m, rows)."""
        weighted = np.asarray(self._weighted(curvature))
        if weighted.ndim <= 1:
            return self.Z.gram(weighted)
        m, p = len(weighted), self.Z.p
        blocks = np.empty((m, p, m, p))
        for a in range(m):
            for b in range(a + 1):
                blocks[a, :, b] = blocks[b, :, a] = self.Z.gram(weighted[a, b])
        return blocks.reshape(m * p, m * p)

    def _weighted(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(values) if self.weights is None else values * self.weights
