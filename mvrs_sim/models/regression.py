"""A loss with its columns and penalty, in the centred coordinates that all fitting uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import CentredRows
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss


@dataclass(frozen=True)
class Regression:
    """The objective Σ w l(η, y) + ½ penalty·‖slopes‖², with weights that add up to about N.

    Columns are centred, because a column such as a timestamp is otherwise collinear with the
    intercept to machine precision. β names the coefficients of z = (1, x − centre), and
    θ = `uncentre` @ β the user's. They differ only in the intercept. Without one, centre is 0.
    """

    loss: Loss
    centre: np.ndarray
    intercept: bool
    penalty: float
    names: Sequence[str]

    @property
    def n_terms(self) -> int:
        return len(self.centre) + self.intercept

    @property
    def n_predictors(self) -> int:
        return len(self.names) // self.n_terms

    @cached_property
    def uncentre(self) -> np.ndarray:
        block = np.eye(self.n_terms)
        if self.intercept:
            block[0, 1:] = -self.centre
        return self.for_each_predictor(block)

    @cached_property
    def ridge(self) -> np.ndarray:
        """The penalty's Hessian. The intercept is not penalised.

        Three or more classes are pulled towards their mean, so the reference is not special.
        """
        m, is_slope = self.n_predictors, np.arange(self.n_terms) >= self.intercept
        block = np.diag(self.penalty * is_slope)
        return block if m == 1 else np.kron(np.eye(m) - 1 / (m + 1), block)

    def for_each_predictor(self, block: np.ndarray) -> np.ndarray:
        return block if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), block)

    def weighted_loss(
        self,
        X: np.ndarray,
        y: np.ndarray,
        offset: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> WeightedLoss:
        if offset is not None and self.loss.response == "classes":
            raise InputError(
                f"{self.loss.name} takes no offset: it would not be clear for which class"
            )
        return WeightedLoss(
            self.loss, CentredRows(X, self.centre, self.intercept), y, offset, weights
        )

    def penalised(self, sums: Sums, beta: np.ndarray) -> Sums:
        if not self.penalty:
            return sums
        pull = self.ridge @ beta
        return sums.plus(beta @ pull / 2, pull, self.ridge)

    def start(self, weighted_loss: WeightedLoss) -> np.ndarray:
        """The solver's first guess: no slopes, and an intercept that fits the mean."""
        beta = np.zeros(len(self.names))
        if self.intercept and self.loss.response != "classes":
            beta[0] = self.loss.link(
                float(np.average(weighted_loss.y, weights=weighted_loss.weights))
            )
            if weighted_loss.offset is not None:
                beta[0] -= np.average(weighted_loss.offset, weights=weighted_loss.weights)
        return beta
