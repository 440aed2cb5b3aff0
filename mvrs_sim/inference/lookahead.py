"""Saving exact passes, by trying each Newton step on a sample first.

A pass gives the exact sums at β. The sample says how they would change over the step, which is far
less than they are, so its error matters little.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvrs_sim.inference.far_rows import FarRows
from mvrs_sim.inference.screening import Start
from mvrs_sim.models.linalg import Cholesky, cholesky
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss

# The default stops once a further pass would move no standard error by more than this share, and
# no coefficient by more than so many standard errors. It adds those moves as the sample sees them.
SE_DRIFT, LAST_MOVE = 0.02, 0.25


class LookAhead:
    """Advises the solver, from a sample whose own fit is β.

    With `may_stop`, it spends no pass on digits far below the standard errors.
    """

    def __init__(
        self, problem: Problem, model: Regression, start: Start, beta: np.ndarray, may_stop: bool
    ):
        self.problem, self.model, self.start = problem, model, start
        self.sample = model.on(*start)
        m = model.n_predictors
        self.far_rows = FarRows.beyond(start, self.sample.curvature(beta).reshape(m, m, -1).trace())
        self.may_stop = may_stop and self.far_rows is not None

    def add_up(self, function: Callable[[WeightedLoss], tuple]) -> list[Any]:
        """Make a pass. The first one also completes the sample with the table's far rows."""
        far_rows, self.far_rows = self.far_rows, None
        totals = add_up(self.problem, function, self.model, far_rows)
        if far_rows:
            self.start = far_rows.joined(self.start, found=totals.pop())
            self.sample = self.model.on(*self.start)
        return totals

    def __call__(self, beta: np.ndarray, at: Sums, factor: Cholesky) -> np.ndarray | Solution:
        """Newton's step plus the move that would follow it; or the solution, if it is so near."""
        model, may_stop = self.model, self.may_stop and not isinstance(at.meat, float)
        step = -factor.solve(at.gradient)
        before, after = (
            model.penalised(self.sample.sums(b, may_stop), b) for b in (beta, beta + step)
        )
        hessian = at.hessian + after.hessian - before.hessian
        if not (moved := cholesky(hessian)):
            return step
        move = -moved.solve(after.gradient - before.gradient - before.hessian @ step)
        if not move @ at.hessian @ move <= step @ at.hessian @ step / 4:  # it might not descend
            return step
        if not may_stop:
            return step + move
        meat = at.meat + after.meat - before.meat
        bread, moved_bread = (f.solve(model.uncentre.T) for f in (factor, moved))
        variances = _along(bread, at.meat)
        fitted = variances != 0  # not dropped as aliased
        se = np.sqrt(variances[fitted])

        def in_errors(change: np.ndarray) -> float:
            return np.abs((model.uncentre @ change)[fitted] / se).max(initial=0)

        @np.errstate(divide="ignore")
        def gap(one: np.ndarray, other: np.ndarray) -> float:
            return np.abs(np.log(one[fitted] / other[fitted])).max(initial=0)

        drift = gap(_along(moved_bread, meat), variances) / 2
        # A sample can still lack rows that would move a standard error, such as outliers in y. Its
        # own sums are then unlike the table's, and it can vouch only for a short step.
        unlike = np.maximum(
            gap(_along(bread, before.hessian), _along(bread, at.hessian)),
            gap(_along(bread, before.meat), variances) / 2,
        )
        is_steady = drift <= SE_DRIFT and in_errors(step) * unlike**2 <= SE_DRIFT
        if is_steady and in_errors(move) <= LAST_MOVE:
            return Solution(beta + step + move, hessian, moved, meat)
        return step + move


def _along(directions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """dᵀ·matrix·d for each column d."""
    return (matrix @ directions * directions).sum(axis=0)
