"""Ways in which a sample shortens the way to the exact fit. None of them can end it.

A pass gives exact sums at β. The sample says how they would change over a step, which is far less
than they are, so its error matters little.
"""

from contextlib import suppress

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.loss_family import with_prior
from mvrs_sim.models.newton import (
    BACKTRACKING_STEPS,
    Objective,
    Point,
    Solution,
    descend,
    objective_on,
)
from mvrs_sim.models.passes import total_gradient
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_WARM_UP_PASSES = 5


def fit_sample(model: Regression, sample: WeightedLoss) -> tuple[Solution | None, bool]:
    """The sample's rough fit, if need be with a weak prior, and whether it needed none."""
    objective = objective_on(model, sample)
    with suppress(FitError):
        return _roughly(objective), True
    one_row = objective.gram.diagonal() / len(sample.y)
    precision = np.where(one_row > 0, one_row, objective.gram[0, 0] / len(sample.y) or 1) / 4
    with suppress(FitError):
        return _roughly(with_prior(objective, precision)), False
    return None, False


def _roughly(objective: Objective) -> Solution:
    """Stop at a step that is shorter than the sample's own error."""
    points = descend(objective, None, BACKTRACKING_STEPS)
    is_near = (p for p in points if p.decrement <= p.sums.squares / objective.n_rows or p.is_flat)
    return next(p for p in is_near if not p.is_collapsing).stepped()


def warm_up(
    problem: Problem, model: Regression, sample: WeightedLoss, beta: np.ndarray, goal: float
) -> tuple[np.ndarray, bool]:
    """Take Newton steps with the table's gradient and the sample's H, for as long as they pay.

    Give β, and whether it is likely to be within `goal` standard errors of the minimum.
    """
    P, n = len(beta), len(sample.y)
    last = 10 * np.sqrt(P * problem.N / n)  # a longer first step is a far row's, and not noise
    for number in range(MAX_WARM_UP_PASSES):
        if number < 2:  # after two steps, H hardly changes
            at = sample.sums(beta)
        full = model.penalised(at._replace(gradient=total_gradient(problem, beta, model)), beta)
        if not (np.isfinite(full.gradient).all() and (factor := cholesky(full.hessian))):
            break
        step = -factor.solve(full.gradient)
        size = np.sqrt(-full.gradient @ step * problem.N / at.squares)
        if not size < last:
            break
        rate = size / last if number else 2 * np.sqrt(P / n)
        beta, last = beta + step, size
        if rate * size <= goal:
            return beta, True
        if rate > 0.25:
            break
    return beta, False


def look_ahead(model: Regression, sample: WeightedLoss, point: Point) -> np.ndarray:
    """Newton's step, plus the step that the sample says would follow it."""
    step, hessian = point.step, point.sums.hessian
    before, after = (sample.sums(beta) for beta in (point.beta, point.beta + step))
    if not (moved := cholesky(hessian + after.hessian - before.hessian)):
        return step
    move = -moved.solve(after.gradient - before.gradient - before.hessian @ step)
    descends = move @ hessian @ move <= point.decrement / 4
    return step + move if descends else step
