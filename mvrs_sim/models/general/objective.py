"""A `Model` with its table, and on some weighted rows: what samplers and variances ask of it.

The solver works with θ itself, so β is θ. A row's residuals are its whole gradient.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.general.model import Model
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.sums import NOT_FINITE, Sums

# Steps for differences of the gradient, as shares of a parameter's size. The longest that the
# gradient is straight over is used.
STEPS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
STRAIGHT = 1e-4


@dataclass(frozen=True)
class WeightedModel(WeightedRows):
    """A `Model` on some weighted rows."""

    X: np.ndarray
    calls: list[str] = field(default_factory=list, init=False)  # each goes through all its rows

    def value(self, theta: np.ndarray) -> float:
        return float(self.all_weights @ self._each("value", theta))

    def gradients(self, theta: np.ndarray) -> np.ndarray:
        """Each row's gradient with no weight of either kind, (rows, P)."""
        return self._each("gradient", theta, len(theta))

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        if self.has_hessian:
            self.calls.append("hessian")
            return self.loss._total_hessian(theta, *self.data, self.all_weights)
        at = self.gradients(theta)
        columns = np.array([self._slopes(theta, j, at) for j in range(len(theta))])
        return (columns + columns.T) / 2

    def residuals(self, beta: np.ndarray) -> np.ndarray:
        return self._with_case_weights(self.gradients(beta).T)

    def row_gradients(self, residuals: np.ndarray) -> np.ndarray:
        return np.array(self._weighted(residuals).T, order="C")

    def gradient(self, residuals: np.ndarray) -> np.ndarray:
        return self._weighted(residuals).sum(axis=1)

    def meat(self, residuals: np.ndarray, beta: np.ndarray | None = None) -> np.ndarray:
        counts = self.case_weights if self.frequency and self.case_weights is not None else 1
        return self._weighted(residuals / counts) @ residuals.T

    def sums(self, beta: np.ndarray, with_meat: bool = False) -> Sums:
        residuals = self.residuals(beta)
        value, meat = (
            self.value(beta) if self.loss._gives("value") else np.nan,
            self.meat(residuals),
        )
        return Sums(value, self.gradient(residuals), self.hessian(beta), meat.trace(), meat)

    def derivatives_along(
        self, directions: np.ndarray, residuals: np.ndarray, beta: np.ndarray | None
    ) -> Iterator[tuple[slice, np.ndarray, Any]]:
        yield slice(None), (directions @ residuals).T, 0.0

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        return self.X, self.y

    @property
    def has_hessian(self) -> bool:
        return self.loss._gives("hessian") or self.loss._gives("_total_hessian")

    @cached_property
    def all_weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.row_weights is None else self.row_weights

    def _each(self, method: str, theta: np.ndarray, *shape: int) -> np.ndarray:
        self.calls.append(method)
        return self.loss._call(method, (len(self.y), *shape), theta, *self.data)

    def _slopes(self, theta: np.ndarray, j: int, at: np.ndarray) -> np.ndarray:
        """Column j of the Hessian, by central differences. `at` has the rows' gradients at θ."""
        tried = []
        for share in STEPS:
            step = share * max(abs(theta[j]), 1) * (np.arange(len(theta)) == j)
            up, down = self.gradients(theta + step), self.gradients(theta - step)
            rises, bends, sizes = (np.abs(x).sum(0) for x in (up - down, up - 2 * at + down, up))
            rise, bend = np.array([rises, bends]) @ (1 / np.where(sizes, sizes, 1))  # in no units
            crookedness = np.nan_to_num(bend and bend / rise, nan=np.inf)
            tried.append((crookedness, self.all_weights @ (up - down) / (2 * step[j])))
            if crookedness <= STRAIGHT:
                break
        return min(tried, key=lambda trial: trial[0])[1]


@dataclass(frozen=True)
class GeneralRegression(BoundModel):
    """A `Model` with its table.

    Rows that come with sampling weights are a sample, and in a coupled model they depend on each
    other. Rows without are a part of the table, and are judged against the rows `among`: the whole
    table, or a pilot that stands for it.
    """

    among: tuple[Batch, np.ndarray | None]

    def on(self, batch: Batch, weights: np.ndarray | None = None) -> WeightedModel:
        rows = self._unbound(batch, weights)
        return replace(rows, loss=self._bound if weights is None else _among(rows))

    def with_reference_sample(self, batch: Batch, weights: np.ndarray) -> Self:
        return replace(self, among=(batch, weights))

    def start(self, weighted_loss: Any) -> np.ndarray:
        return weighted_loss.loss._call("start", (len(self.names),), *weighted_loss.data)

    @cached_property
    def _bound(self) -> Model:
        return _among(self._unbound(*self.among)) if self.loss.coupled else self.loss

    def _unbound(self, batch: Batch, weights: np.ndarray | None) -> WeightedModel:
        X, y = np.asarray(batch.X, float), np.asarray(batch.y)
        if not np.isfinite(X).all():
            raise InputError(NOT_FINITE)
        return WeightedModel(
            self.loss, y, X, weights=weights, case_weights=batch.weight, frequency=self.frequency
        )


def _among(rows: WeightedModel) -> Model:
    return rows.loss._among(*rows.data, rows.all_weights)
