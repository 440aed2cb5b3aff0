"""A loss with its columns and penalty, in the centred coordinates that all fitting uses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import Basis, CentredRows, CodedRows, RebasedRows
from mvrs_sim.models.coded import CodedMatrix, Matrix
from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.linalg import Bordered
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
    # The rest is for the exact fit alone.
    short: np.ndarray | None = None  # the coefficients that remain, if a long term is eliminated
    basis: Basis | None = None
    kept: Callable[[Matrix], np.ndarray] | None = None  # marks the rows that are not set aside

    @property
    def n_terms(self) -> int:
        return len(self.centre) + self.intercept

    @property
    def n_predictors(self) -> int:
        return len(self.names) // self.n_terms

    @property
    def has_one_predictor(self) -> bool:
        return self.n_predictors == 1

    @cached_property
    def uncentre(self) -> Any:
        """A P × P matrix, which is sparse if a term is eliminated."""
        p = self.n_terms
        first = np.append(1, -self.centre)[None] if self.intercept else np.zeros((0, p))
        if self.short is None:
            block = np.vstack([first, np.eye(p)[len(first) :]])
        else:
            rest = sparse.eye_array(p, format="csr")[len(first) :]
            block = sparse.vstack([sparse.csr_array(first), rest], format="csr")
        return self.for_each_predictor(block if self.basis is None else block @ self.basis.matrix)

    @cached_property
    def ridge(self) -> Any:
        """The penalty's Hessian. The intercept is not penalised.

        Three or more classes are pulled towards their mean, so the reference is not special. A
        dropped column is all zeros, so any penalty holds its coefficient at 0 and moves no other.
        """
        m, is_slope = self.n_predictors, np.arange(self.n_terms) >= self.intercept
        diagonal = self.penalty * is_slope + (0.0 if self.basis is None else self.basis.dropped)
        if self.short is not None:
            return Bordered.from_diagonal(self.short, diagonal)
        return np.diag(diagonal) if m == 1 else np.kron(np.eye(m) - 1 / (m + 1), np.diag(diagonal))

    def for_each_predictor(self, block: np.ndarray) -> np.ndarray:
        return block if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), block)

    def on(self, batch: Batch, weights: np.ndarray | None = None) -> WeightedLoss:
        """The loss on these rows, with these sampling weights."""
        X, case_weights = batch.X, batch.weight
        if batch.offset is not None and self.loss.response == "classes":
            raise InputError(
                f"{self.loss.name} takes no offset: it would not be clear for which class"
            )
        Z: Any = (
            CodedRows(X, self.centre, self.intercept, self.short is not None)
            if isinstance(X, CodedMatrix)
            else CentredRows(X, self.centre, self.intercept)
        )
        if self.basis is not None:
            Z = RebasedRows(Z, self.basis)
        if self.kept is not None:
            case_weights = self.kept(X) * (1.0 if case_weights is None else case_weights)
        return WeightedLoss(
            self.loss,
            batch.y,
            Z,
            batch.offset,
            batch.trials,
            weights=weights,
            case_weights=case_weights,
            frequency=self.frequency,
        )

    def weighted_loss(
        self, X: Matrix, y: np.ndarray, offset: np.ndarray | None = None
    ) -> WeightedLoss:
        """`on`, for rows with no weights of either kind."""
        return self.on(Batch(X, y, offset))

    def penalised(self, sums: Sums, beta: np.ndarray) -> Sums:
        if not self.penalty and self.basis is None:
            return sums
        pull = self.ridge @ beta
        return sums.plus(beta @ pull / 2, pull, self.ridge)

    def start(self, weighted_loss: WeightedLoss) -> np.ndarray:
        """The solver's first guess: no slopes, and an intercept that fits the mean."""
        beta = np.zeros(len(self.names))
        if self.intercept and self.loss.response != "classes":
            beta[0] = self.loss.link(weighted_loss.mean(weighted_loss.y))
            if weighted_loss.offset is not None:
                beta[0] -= weighted_loss.mean(weighted_loss.offset)
        return beta
