"""A loss on a set of weighted rows: the sums that the solver and the variances need.

The loss gives each row's derivatives in η, and the operator Z turns them into derivatives in β.
`WeightedRows` in family.py says what each method is for, and what the two kinds of weight are.
"""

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
    Z: Any  # the design matrix, as an operator from centred.py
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
        """`residuals`, if η is already known."""
        return self._with_case_weights(self.loss._gradient_in_pass(eta, self.y)).reshape(
            -1, len(self.y)
        )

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
        curvature = self._with_case_weights(curvature)
        total_loss = float(self._weighted(self._with_case_weights(value)).sum())
        squares = float(np.vdot(self._weighted(residuals), gradient))
        if not with_meat:
            (hessian,) = self._grams(curvature)
            return Sums(total_loss, self.gradient(residuals), hessian, squares)

        hessian, meat = self._grams(curvature, self._squared_residuals(residuals, eta))
        if curvature.ndim == 3:  # a matrix for each row, whose size this bounds
            curvature = np.abs(curvature).sum(axis=(0, 1))
        return Sums(
            total_loss,
            self.gradient(residuals),
            hessian,
            squares,
            meat,
            max_curvature=Greatest(curvature.max()),
            tallied=tally(self.likelihood, eta, self.y, gradient[0], self.row_weights),
        )

    def meat(self, residuals: np.ndarray, beta: np.ndarray | None = None) -> Any:
        has_proportions = self.frequency and self.loss.response == "binary"
        eta = self.eta(beta) if has_proportions and beta is not None else None
        return self._grams(self._squared_residuals(residuals, eta))[0]

    def hessian(self, beta: np.ndarray) -> Any:
        return self.sums(beta).hessian

    def derivatives_along(
        self, directions: np.ndarray, residuals: np.ndarray, beta: np.ndarray | None
    ) -> Iterator[tuple[slice, np.ndarray, Any]]:
        m, n = residuals.shape
        Z = self.Z.dense()
        by_predictor = np.ascontiguousarray(directions.T).reshape(m, self.Z.p, -1)
        curvature = None if beta is None else self.curvature(beta).reshape(m, m, n)
        size = max(64, BLOCK_VALUES // (4 * m * len(directions)))
        for start in range(0, n, size):
            rows = slice(start, start + size)
            moves = Z[rows] @ by_predictor  # of each η, for each row and direction
            slopes = np.einsum("ai,aij->ij", residuals[:, rows], moves)
            if curvature is None:
                yield rows, slopes, 0.0
            else:
                change_in_residuals = np.einsum("abi,bij->aij", curvature[..., rows], moves)
                yield rows, slopes, np.einsum("aij,aij->ij", moves, change_in_residuals)

    def gram(self, curvature: np.ndarray | float = 1.0) -> Any:
        """The Hessian if each row had this curvature in η. By default it is Σ w zzᵀ.

        With m predictors a row's curvature is a symmetric matrix, and they come as (m, m, rows).
        """
        return self._grams(self._with_case_weights(curvature))[0]

    def mean(self, values: np.ndarray) -> float:
        """The weighted mean of one value for each row."""
        return float(np.average(values, weights=self.row_weights))

    def _squared_residuals(self, residuals: np.ndarray, eta: np.ndarray | None) -> np.ndarray:
        """What each row's zzᵀ is multiplied by in the meat. For softmax it is (m, m, rows)."""
        squares = residuals[:, None] * residuals if len(residuals) > 1 else residuals[0] ** 2
        if self.frequency and self.case_weights is not None:
            # A row that counts c times has c squares, and its residual has the factor c already.
            squares = squares / np.where(self.case_weights > 0, self.case_weights, 1)
            if eta is not None and self.loss.response == "binary":
                # The zeros and ones behind a proportion also vary about it.
                if_zero = self.loss.gradient(eta, np.zeros_like(self.y))
                if_one = self.loss.gradient(eta, np.ones_like(self.y))
                squares += self.case_weights * self.y * (1 - self.y) * (if_one - if_zero) ** 2
        return squares

    def _grams(self, *curvatures: np.ndarray) -> list[Any]:
        """`gram` for one or two sets of curvatures, which have their case weights already."""
        weighted = [self._weighted(curvature) for curvature in curvatures]
        m = 1 if weighted[0].ndim <= 1 else len(weighted[0])
        if m == 1:
            return self.Z.grams(*(w[0, 0] if w.ndim == 3 else w for w in weighted))
        p = self.Z.p
        blocks = np.empty((len(weighted), m, p, m, p))
        for a in range(m):
            for b in range(a + 1):
                blocks[:, a, :, b] = self.Z.grams(*(w[a, b] for w in weighted))
                blocks[:, b, :, a] = blocks[:, a, :, b]
        return list(blocks.reshape(-1, m * p, m * p))
