"""A `Model` with its table, and on some weighted rows: what samplers and variances ask of it.

The classes fill in those of models/family.py, which describes their methods. The solver's
coefficients β are a user's θ unchanged, and a row's "residuals" are its whole gradient. A model is
*coupled* if a row's gradient depends on the other rows that are fitted, as in Cox's model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.general.differences import hessian_by_differences
from mvrs_sim.models.general.model import weighted_gram
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.sums import NOT_FINITE, Sums


@dataclass(frozen=True)
class WeightedModel(WeightedRows):
    """A `Model` on some weighted rows."""

    X: np.ndarray
    all_weights: np.ndarray  # the sampling weights times the user's own, or ones
    # The methods that were called, each of which went through all these rows.
    calls: list[str] = field(default_factory=list, init=False)
    # For each parameter, the step that last served for a Hessian by differences.
    difference_steps: dict[int, float] = field(default_factory=dict, init=False)

    def value(self, theta: np.ndarray) -> float:
        """The weighted total of the loss."""
        self.calls.append("value")
        values = self.loss._call("value", (len(self.y),), theta, self.X, self.y)
        return float(self.all_weights @ values)

    def gradients(self, theta: np.ndarray) -> np.ndarray:
        """Each row's gradient with no weight of either kind, (rows, P)."""
        self.calls.append("gradient")
        return self.loss._call("gradient", (len(self.y), len(theta)), theta, self.X, self.y)

    def total_gradient(self, theta: np.ndarray) -> np.ndarray:
        """The weighted total of `gradients`, which a model may find without forming them."""
        self.calls.append("gradient")
        return self.loss._total_gradient(theta, self.X, self.y, self.all_weights)

    def hessian(self, theta: np.ndarray, gradients: np.ndarray | None = None) -> np.ndarray:
        """Σ w ∂²l/∂θ². The rows' `gradients` at θ, if they are at hand, may save one call."""
        if self.has_hessian:
            self.calls.append("hessian")
            return self.loss._total_hessian(theta, self.X, self.y, self.all_weights)
        if gradients is None:
            gradients = self.gradients(theta)
        with np.errstate(all="ignore"):  # a step may lead outside the model's domain
            return hessian_by_differences(
                self.gradients, self.all_weights, theta, gradients, self.difference_steps
            )

    def residuals(self, beta: np.ndarray) -> np.ndarray:
        """Each row's gradient times the user's weight, as (P, rows)."""
        return self._with_case_weights(self.gradients(beta).T)

    def row_gradients(self, residuals: np.ndarray) -> np.ndarray:
        return np.array(self._weighted(residuals).T, order="C")

    def gradient(self, residuals: np.ndarray) -> np.ndarray:
        return residuals @ self._weighted(np.ones(len(self.y)))

    def meat(self, residuals: np.ndarray, beta: np.ndarray | None = None) -> np.ndarray:
        """Σ w l̇l̇ᵀ, the middle of the sandwich."""
        weights = self._weighted(np.ones(len(self.y)))
        if self.counts is not None:  # a row that is set aside has a count of 0, and no residuals
            weights = weights / np.where(self.counts > 0, self.counts, 1)
        return weighted_gram(residuals.T, weights)

    def sums(self, beta: np.ndarray, with_meat: bool = False) -> Sums:
        value = self.value(beta) if self.loss._defines("value") else np.nan
        gradients = self.gradients(beta)
        residuals = self._with_case_weights(gradients.T)
        meat = self.meat(residuals)
        hessian = self.hessian(beta, gradients)
        return Sums(value, self.gradient(residuals), hessian, meat.trace(), meat)

    def derivatives_along(
        self, directions: np.ndarray, residuals: np.ndarray, beta: np.ndarray | None
    ) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """Each row's slope along each direction. Its curvature is not known, and is given as 0."""
        yield slice(None), (directions @ residuals).T, 0.0

    @property
    def has_hessian(self) -> bool:
        """Whether the model works out its Hessian, so that no differences are needed."""
        return self.loss._defines("hessian") or self.loss._defines("_total_hessian")

    @property
    def counts(self) -> np.ndarray | None:
        """How many independent observations each row is, if not one."""
        return self.case_weights if self.frequency else None

    def as_own_sample(self) -> Self:
        """The same rows, which a coupled model now judges against each other."""
        loss = self.loss._with_sample(self.X, self.y, self.all_weights, self.counts)
        return replace(self, loss=loss)


@dataclass(frozen=True)
class GeneralRegression(BoundModel):
    """A `Model` with its table.

    Rows that come with sampling weights are a sample, and a coupled model judges them against each
    other. Rows without are a part of the table, and are judged against the `reference` rows with
    their `reference_weights`: the whole table, or a pilot that stands for it.
    """

    reference: Batch
    reference_weights: np.ndarray | None = field(default=None, kw_only=True)

    # Whether `start` is a user's guess, from which the solver must not leap to some far minimum.
    must_stay_near_start = True

    def on(self, batch: Batch, weights: np.ndarray | None = None) -> WeightedModel:
        rows = self._weighted_model(batch, weights)
        if not self.loss.coupled:
            return rows
        if weights is None:
            return replace(rows, loss=self.reference_rows.loss)
        return rows.as_own_sample()

    def with_reference_sample(self, batch: Batch, weights: np.ndarray) -> Self:
        return replace(self, reference=batch, reference_weights=weights)

    @cached_property
    def reference_rows(self) -> WeightedModel:
        """The model on the `reference` rows, in any order."""
        return self._weighted_model(self.reference, self.reference_weights).as_own_sample()

    def start(self, rows: WeightedModel) -> np.ndarray:
        """The model's first guess for these rows."""
        return rows.loss._call("start", (len(self.names),), rows.X, rows.y)

    def weak_precision(self, rows: WeightedModel, beta: np.ndarray) -> np.ndarray:
        """For each parameter, the precision of a normal prior at β that is worth about one row.

        That is a quarter of the mean curvature among the rows that the parameter acts on. If it
        acts on none, it is given the median of the others.
        """
        gradients = rows.gradients(beta)
        n_rows = np.count_nonzero(gradients, axis=0)
        curvatures = np.abs(rows.hessian(beta, gradients).diagonal()) / np.maximum(n_rows, 1)
        is_known = curvatures > 0
        typical = np.median(curvatures[is_known]) if is_known.any() else rows.all_weights.mean()
        return np.where(is_known, curvatures, typical) / 4

    def with_statistics(self, solution: Solution) -> Solution:
        """The fit of all rows, with what its likelihood needs and any notes."""
        return solution

    def _weighted_model(self, batch: Batch, weights: np.ndarray | None) -> WeightedModel:
        """The model on these rows, before a coupled model is told what to judge them against."""
        X = self._columns(batch)
        if not np.isfinite(X).all():
            raise InputError(NOT_FINITE)
        case_weights = self._case_weights(batch)
        all_weights = np.ones(len(batch)) if weights is None else weights
        if case_weights is not None:
            all_weights = all_weights * case_weights
        return WeightedModel(
            self.loss,
            np.asarray(batch.y),
            X,
            all_weights,
            weights=weights,
            case_weights=case_weights,
            frequency=self.frequency,
        )

    def _columns(self, batch: Batch) -> np.ndarray:
        """The X that the model is given."""
        return np.asarray(batch.X, float)

    def _case_weights(self, batch: Batch) -> np.ndarray | None:
        """The user's weights of the rows, if any."""
        return batch.weight
