"""The family of a smooth `Loss`, which Newton's method fits.

`Family` in family.py says what each method is for. This file also has the weak prior, which gives a
pilot a fit when it has none of its own, as when a rare level has no events in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mvrs_sim.models import losses
from mvrs_sim.models.coded import as_coded
from mvrs_sim.models.family import Family
from mvrs_sim.models.likelihood import Likelihood
from mvrs_sim.models.linalg import nonzero_mean_squares
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.loss_check import check_derivatives
from mvrs_sim.models.newton import Objective, Solution, minimise, objective_on
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch, frozen
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss

if TYPE_CHECKING:
    from mvrs_sim.models.problem import Problem


@dataclass(frozen=True)
class LossFamily(Family):
    """A convex loss of one linear predictor, or with softmax of one for each class."""

    loss: Loss

    has_linear_predictor = True

    @property
    def predicts_class(self) -> bool:
        return self.loss._predicts_class

    @property
    def curvature_bound(self) -> float | None:
        return self.loss._if_formulas_unchanged("_curvature_bound")

    @property
    def likelihood(self) -> Likelihood | None:
        return self.loss._known_likelihood()

    @property
    def has_classes(self) -> bool:
        return self.loss.response in ("binary", "classes")

    def classes_of(self, y: np.ndarray) -> np.ndarray:
        """A proportion above 0 counts as an event."""
        return np.ceil(y).astype(int)

    def terms(self, columns: Sequence[str], intercept: bool) -> list[str]:
        return ["Intercept", *columns] if intercept else list(columns)

    def bind(self, problem: "Problem") -> Regression:
        centre = np.zeros(len(problem.rows.columns))
        if problem.intercept:
            # A median ignores outliers, keeps dummies sparse and turns a constant into exact zeros.
            X = as_coded(problem.example_rows.X)
            centre[X.layout.numbers] = np.sort(X.numbers, axis=0)[len(X) // 2]
        ridge = problem.effective_ridge
        return Regression(
            self,
            problem.names,
            frozen(centre),
            problem.intercept,
            penalty=problem.total_weight * ridge if ridge else 0.0,
            frequency=problem.frequency,
        )

    @property
    def is_built_in(self) -> bool:
        return type(self.loss).__module__ == losses.__name__

    def check(self, model: Regression, batch: Batch) -> None:
        rows = model.on(batch)
        eta = rows.eta(model.start(rows))
        check_derivatives(self.loss, eta, batch.y)

    def solve(self, model: Regression, rows: WeightedLoss, guess: np.ndarray | None) -> Solution:
        return minimise(objective_on(model, rows), guess)

    def solve_with_weak_prior(self, model: Regression, rows: WeightedLoss) -> Solution:
        precision = np.tile(weak_precision(rows), model.n_predictors)
        return minimise(with_prior(objective_on(model, rows), precision), has_minimum=True)


def weak_precision(rows: WeightedLoss) -> np.ndarray:
    """For each column, the precision of a normal prior that is worth less than one sampled row.

    It lets the column's typical non-zero value move η by about 2. A column that is 0 in all of
    these rows counts as a dummy.
    """
    mean_square = nonzero_mean_squares(rows.Z.dense())
    weight_of_one_row = 1.0 if rows.row_weights is None else rows.row_weights.mean()
    return weight_of_one_row * mean_square / 4


def with_prior(objective: Objective, precision: np.ndarray) -> Objective:
    """Add a normal prior about the solver's first guess, so that there is always a minimum."""
    mean = objective.cold_start()

    def sums(beta: np.ndarray) -> Sums:
        gradient = precision * (beta - mean)
        return objective.sums(beta).plus(gradient @ (beta - mean) / 2, gradient, np.diag(precision))

    return replace(objective, sums=sums, find_gram=lambda: objective.gram + np.diag(precision))
