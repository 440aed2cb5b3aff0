"""A `Loss` with the columns and penalty of one table, in the centred coordinates of all fitting."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import CentredRows, CodedRows
from mvrs_sim.models.coded import CodedMatrix, Matrix
from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss


@dataclass(frozen=True)
class Regression(BoundModel):
    """The objective Σ w l(η, y) + ½ penalty·‖slopes‖², with weights that add up to about N.

    Columns are centred, because a column such as a timestamp is otherwise collinear with the
    intercept to machine precision. β names the coefficients of z = (1, x − centre), and
    θ = `uncentre` @ β the user's. They differ only in the intercept. Without one, centre is 0.
    """

    centre: np.ndarray
    intercept: bool

    @property
    def n_terms(self) -> int:
        """The number of columns of z."""
        return len(self.centre) + self.intercept

    @property
    def n_predictors(self) -> int:
        """The number of linear predictors: 1, or for softmax one fewer than there are classes."""
        return len(self.names) // self.n_terms

    @property
    def has_one_predictor(self) -> bool:
        return self.n_predictors == 1

    @cached_property
    def uncentre(self) -> Any:
        return self.for_each_predictor(self._uncentre_one_predictor())

    @cached_property
    def ridge(self) -> Any:
        """The penalty's Hessian.

        Three or more classes are pulled towards their mean, so the reference is not special.
        """
        by_term = np.diag(self._penalty_by_term())
        m = self.n_predictors
        return by_term if m == 1 else np.kron(np.eye(m) - 1 / (m + 1), by_term)

    @property
    def has_ridge(self) -> bool:
        """Whether `ridge` has any entry other than 0."""
        return bool(self.penalty)

    def for_each_predictor(self, block: np.ndarray) -> np.ndarray:
        """A block-diagonal matrix that repeats this block for each linear predictor."""
        return block if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), block)

    def on(self, batch: Batch, weights: np.ndarray | None = None) -> WeightedLoss:
        """The loss on these rows, with these sampling weights."""
        if batch.offset is not None and self.loss.response == "classes":
            raise InputError(
                f"{self.loss.name} takes no offset: it would not be clear for which class"
            )
        return WeightedLoss(
            self.loss,
            batch.y,
            self._design(batch.X),
            batch.offset,
            batch.trials,
            weights=weights,
            case_weights=self._case_weights(batch),
            frequency=self.frequency,
        )

    def weighted_loss(
        self, X: Matrix, y: np.ndarray, offset: np.ndarray | None = None
    ) -> WeightedLoss:
        """`on`, for rows with no weights of either kind."""
        return self.on(Batch(X, y, offset))

    def penalised(self, sums: Sums, beta: np.ndarray) -> Sums:
        """Add the penalty at β to the sums over rows."""
        if not self.has_ridge:
            return sums
        gradient = self.ridge @ beta
        return sums.plus(beta @ gradient / 2, gradient, self.ridge)

    def start(self, weighted_loss: WeightedLoss) -> np.ndarray:
        """The solver's first guess: no slopes, and an intercept that fits the mean."""
        beta = np.zeros(len(self.names))
        if self.intercept and self.loss.response != "classes":
            beta[0] = self.loss.link(weighted_loss.mean(weighted_loss.y))
            if weighted_loss.offset is not None:
                beta[0] -= weighted_loss.mean(weighted_loss.offset)
        return beta

    def _design(self, X: Matrix) -> Any:
        """The rows z, as an operator."""
        if isinstance(X, CodedMatrix):
            return CodedRows(X, self.centre, self.intercept, eliminate=False)
        return CentredRows(X, self.centre, self.intercept)

    def _case_weights(self, batch: Batch) -> np.ndarray | None:
        return batch.weight

    def _uncentre_one_predictor(self) -> Any:
        block = np.eye(self.n_terms)
        if self.intercept:
            block[0, 1:] = -self.centre
        return block

    def _penalty_by_term(self) -> np.ndarray:
        """The penalty on each column of z, which is 0 for the intercept."""
        is_slope = np.arange(self.n_terms) >= self.intercept
        return self.penalty * is_slope.astype(float)
