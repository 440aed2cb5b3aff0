"""A table together with the model to fit to it, which is what every route and sampler is given.

A `Problem` works out what follows from the two, such as the coefficients' names, and keeps it.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models import Loss
from mvrs_sim.models.coded import Matrix
from mvrs_sim.models.families import family_of
from mvrs_sim.models.family import BoundModel, Family, WeightedRows, no_linear_predictor
from mvrs_sim.models.general import Model, get_model
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import ArrayRows, Batch, Rows


@dataclass
class Problem:
    """Minimise the mean loss over `rows`, plus (ridge/2)‖slopes‖². None takes the loss's ridge."""

    rows: Rows
    loss: Any  # a Loss or a Model
    ridge: float | None = None
    intercept: bool = True
    classes: Sequence[object] | None = None  # labels for the names of softmax coefficients
    frequency: bool = False  # whether the rows' weights are counts
    start: Batch | None = None  # uniform rows that are at hand already, to start the exact fit

    @classmethod
    def from_arrays(
        cls,
        X: Matrix,
        y: np.ndarray,
        model: str | Loss | Model,
        *,
        columns: Sequence[str] | None = None,
        offset: np.ndarray | None = None,
        ridge: float | None = None,
        intercept: bool = True,
    ) -> "Problem":
        """Wrap arrays whose y is already coded. X is not copied."""
        loss = get_model(model)
        y = np.asarray(y, float)
        rows = ArrayRows(Batch(X, y, offset), default_columns(X) if columns is None else columns)
        classes = range(int(y.max()) + 1) if loss.response == "classes" else None
        return cls(rows, loss, ridge, intercept, classes)

    @cached_property
    def N(self) -> int:
        return int(sum(self.rows.sizes))

    @cached_property
    def family(self) -> Family:
        return family_of(self.loss)

    @property
    def terms(self) -> list[str]:
        return self.family.terms(self.rows.columns, self.intercept)

    @property
    def names(self) -> list[str]:
        """One name for each coefficient; with softmax, all terms of one class, then the next."""
        if self.loss.response != "classes":
            return self.terms
        labels = self.classes or ()
        if len(labels) < 2:
            raise InputError(f"{self.loss.name} needs at least two classes in y")
        return [f"{label}: {term}" for label in labels[1:] for term in self.terms]

    @property
    def n_coefficients(self) -> int:
        return len(self.names)

    @property
    def effective_ridge(self) -> float:
        """`ridge`, or else the loss's default."""
        return float(self.loss.ridge if self.ridge is None else self.ridge)

    @cached_property
    def model(self) -> BoundModel:
        """All that a pass needs besides the rows, and small enough to send to a worker."""
        return self.family.bind(self)

    @property
    def regression(self) -> Regression:
        """`model`, for code that needs it to have a linear predictor."""
        if not self.family.has_linear_predictor:
            raise no_linear_predictor(self.family.name)
        return cast(Regression, self.model)

    @cached_property
    def example_rows(self) -> Batch:
        """A few rows, which show how the table is laid out."""
        return self._evenly_spaced_rows(64)

    @cached_property
    def total_weight(self) -> float:
        """The sum of the rows' own weights, which takes a pass, or N if they have none."""
        if self.example_rows.weight is None:
            return self.N
        return float(sum(self.rows.map(_total_weight)))

    def with_own_pass_count(self) -> "Problem":
        """The same problem, with a count of passes that no other thread adds to."""
        _ = self.model  # worked out first, so that it is shared
        other = copy(self)
        other.rows = copy(self.rows)
        return other

    def check_loss(self) -> None:
        """Try a user's own loss on some rows."""
        model = self.model
        if not self.family.is_built_in:
            self.family.check(model, self._evenly_spaced_rows(500))

    def on(self, indices: np.ndarray, weights: np.ndarray) -> WeightedRows:
        """The loss on some of the table's rows, with these sampling weights."""
        return self.model.on(self.rows.take(indices), weights)

    def weighted_loss(self, batch: Batch, weights: np.ndarray) -> WeightedRows:
        """As `on`, for rows that have been fetched already."""
        return self.model.on(batch, weights)

    def _evenly_spaced_rows(self, count: int) -> Batch:
        """About `count` rows, from the starting sample or else the first batch, with no pass."""
        if self.start is not None:
            return _some_rows(count, 0, self.start)
        (batch,) = self.rows.map(partial(_some_rows, count), only=[0])
        return batch


def default_columns(X: Matrix) -> list[str]:
    return [f"x{j}" for j in range(1, X.shape[1] + 1)]


def _some_rows(count: int, number: int, batch: Batch) -> Batch:
    return batch[np.arange(0, len(batch), max(1, len(batch) // count))]


def _total_weight(number: int, batch: Batch) -> float:
    assert batch.weight is not None
    return batch.weight.sum()
