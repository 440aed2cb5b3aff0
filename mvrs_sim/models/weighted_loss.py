"""A loss on a set of weighted rows: the sums that the solver and the variances need."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.family import WeightedRows
from mvrs_sim.models.likelihood import Likelihood, tally
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.rows import BLOCK_VALUES
from mvrs_sim.models.sums import NOT_FINITE, Greatest, Sums


@dataclass(frozen=True)
class WeightedLoss(WeightedRows):
    """A `Loss` on some rows. A row's gradient is its residual ∂l/∂η times its columns z.

    The coefficients β are flat, P = m·p of them: p for each of the m linear predictors. Only
    softmax has m > 1.
    """

    loss: Loss
    Z: Any  # an operator from centred.py
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None  # as in `Batch`

    @property
    def likelihood(self) -> Likelihood | None:
        """The likelihood of these rows, if the loss has one."""
        likelihood = self.loss._known_likelihood()
        return None if likelihood is None else likelihood.with_trials(self.trials)

    def eta(self, beta: np.ndarray) -> np.ndarray:
        return self.eta_from(self.Z.times(beta.reshape(-1, self.Z.p)))

    def eta_from(self, products: np.ndarray) -> np.ndarray:
        """η in the shape that the loss takes, from βᵀz as (m, rows)."""
        if not np.isfinite(products).all():  # which checks all of X without reading it again
            raise InputError(NOT_FINITE)
        eta = products if self.loss.response == "classes" else products[0]
        return eta if self.offset is None else eta + self.offset

    def residuals(self, beta: np.ndarray) -> np.ndarray:
        """∂l/∂η for each row, with no sampling weight, (m, rows)."""
        return self.residuals_at(self.eta(beta))

    def residuals_at(self, eta: np.ndarray) -> np.ndarray:
        return self._with_case_weights(self.loss.gradient(eta, self.y)).reshape(-1, len(self.y))

    def curvature(self, beta: np.ndarray) -> np.ndarray:
        """∂²l/∂η² for each row, with no sampling weight."""
        eta = self.eta(beta)
        return self._with_case_weights(self.loss.hessian(eta, self.y) * np.ones_like(eta))

    def row_gradients(self, residuals: np.ndarray) -> np.ndarray:
        """Each row's weighted gradient in β, (rows, P)."""
        return self.Z.scaled(self._weighted(residuals))

    def gradient(self, residuals: np.ndarray) -> np.ndarray:
        """The sum of `row_gradients`."""
        return np.concatenate([self.Z.total(row) for row in self._weighted(residuals)])

    def sums(self, beta: np.ndarray, with_meat: bool = False) -> Sums:
        eta = self.eta(beta)
        value, gradient, curvature = self.loss._derivatives(eta, self.y)
        gradient = gradient.reshape(-1, len(self.y))
        residuals = self._with_case_weights(gradient)
        squares = [self._squares(residuals, eta)] if with_meat else []
        curvature = self._with_case_weights(curvature)
        hessian, *more = self._grams(curvature, *squares)
        if with_meat:
            by_row = np.abs(curvature).sum(axis=(0, 1)) if curvature.ndim == 3 else curvature
            more.append(Greatest(by_row.max()))
            more.append(tally(self.likelihood, eta, self.y, gradient[0], self.row_weights))
        return Sums(
            float(self._weighted(self._with_case_weights(value)).sum()),
            self.gradient(residuals),
            hessian,
            float(np.vdot(self._weighted(residuals), gradient)),
            *more,
        )

    def meat(self, residuals: np.ndarray, beta: np.ndarray | None = None) -> Any:
        has_proportions = self.frequency and self.loss.response == "binary"
        eta = self.eta(beta) if has_proportions and beta is not None else None
        return self._grams(self._squares(residuals, eta))[0]

    def hessian(self, beta: np.ndarray) -> Any:
        return self.sums(beta).hessian

    def derivatives_along(
        self, directions: np.ndarray, residuals: np.ndarray, beta: np.ndarray | None
    ) -> Iterator[tuple[slice, np.ndarray, Any]]:
        m, n = residuals.shape
        Z = self.Z.dense()
        by_predictor = np.ascontiguousarray(directions.T).reshape(m, self.Z.p, -1)
        in_eta = None if beta is None else self.curvature(beta).reshape(m, m, n)
        size = max(64, BLOCK_VALUES // (4 * m * len(directions)))
        for start in range(0, n, size):
            rows = slice(start, start + size)
            moves = Z[rows] @ by_predictor  # of each η, for each row and direction
            slopes = np.einsum("ai,aij->ij", residuals[:, rows], moves)
            if in_eta is None:
                yield rows, slopes, 0.0
            else:
                bent = np.einsum("abi,bij->aij", in_eta[..., rows], moves)
                yield rows, slopes, np.einsum("aij,aij->ij", moves, bent)

    def gram(self, curvature: np.ndarray | float = 1.0) -> Any:
        """Σ w C ⊗ zzᵀ, where each row's symmetric C comes as (rows,) or (m, m, rows)."""
        return self._grams(self._with_case_weights(curvature))[0]

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.row_weights))

    def _squares(self, residuals: np.ndarray, eta: np.ndarray | None) -> np.ndarray:
        squares = residuals[:, None] * residuals if len(residuals) > 1 else residuals[0] ** 2
        if self.frequency and self.case_weights is not None:
            squares = squares / np.where(self.case_weights > 0, self.case_weights, 1)
            if eta is not None and self.loss.response == "binary":
                zero, one = (self.loss.gradient(eta, np.full_like(self.y, y)) for y in (0, 1))
                squares += self.case_weights * self.y * (1 - self.y) * (one - zero) ** 2
        return squares

    def _grams(self, *curvatures: np.ndarray) -> list[Any]:
        weighted = [self._weighted(curvature) for curvature in curvatures]
        if weighted[0].ndim <= 1 or len(weighted[0]) == 1:  # one linear predictor
            return self.Z.grams(*(w[0, 0] if w.ndim == 3 else w for w in weighted))
        m, p = len(weighted[0]), self.Z.p
        blocks = np.empty((len(weighted), m, p, m, p))
        for a in range(m):
            for b in range(a + 1):
                blocks[:, a, :, b] = blocks[:, b, :, a] = self.Z.grams(*(w[a, b] for w in weighted))
        return list(blocks.reshape(-1, m * p, m * p))
