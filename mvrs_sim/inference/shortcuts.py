"""Ways in which a sample shortens the way to the exact fit. None of them can end it.

A pass gives exact sums at β. The sample says how they would change over a step, which is far less
than they are, so its error matters little.
"""

from contextlib import suppress

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.loss_family import with_prior
from mvrs_sim.models.newton import BACKTRACKING_STEPS, Objective, Point, descend, objective_on
from mvrs_sim.models.passes import total_gradient
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_WARM_UP_PASSES = 5
SLOW_RATE = 0.25  # once a step is this share of the last, a pass with the true Hessian pays better


def fit_sample(model: Regression, sample: WeightedLoss) -> tuple[np.ndarray | None, bool]:
    """The sample's rough β or None, and whether it needed a weak prior to have a minimum."""
    objective = objective_on(model, sample)
    with suppress(FitError):
        return _minimise_roughly(objective), False
    # The prior is worth a quarter of an average row. An empty column is taken as the first is.
    one_row = objective.gram.diagonal() / len(sample.y)
    precision = np.where(one_row > 0, one_row, one_row[0] or 1) / 4
    with suppress(FitError):
        return _minimise_roughly(with_prior(objective, precision)), True
    return None, True


def _minimise_roughly(objective: Objective) -> np.ndarray:
    """Stop at a step that is shorter than the sample's own error."""

    def is_near(point: Point) -> bool:
        return point.is_flat or point.decrement <= point.sums.squares / objective.n_rows

    points = descend(objective, None, BACKTRACKING_STEPS)
    return next(p for p in points if is_near(p) and not p.is_collapsing).stepped().beta


def warm_up(
    problem: Problem, model: Regression, sample: WeightedLoss, beta: np.ndarray, goal: float
) -> tuple[np.ndarray, bool]:
    """Take Newton steps with the table's gradient and the sample's H, for as long as they pay.

    Give β, and whether it is likely to be within `goal` standard errors of the minimum. The size
    of a step is measured in those too.
    """
    P = len(beta)
    n = len(sample.y)
    last_size = 10 * np.sqrt(P * problem.N / n)  # a longer first step is a far row's, and not noise
    for number in range(MAX_WARM_UP_PASSES):
        if number < 2:  # after two steps, H hardly changes
            of_sample = sample.sums(beta)
        gradient = total_gradient(problem, beta, model)
        sums = model.penalised(of_sample._replace(gradient=gradient), beta)
        factor = cholesky(sums.hessian)
        if factor is None or not np.isfinite(sums.gradient).all():
            break
        step = -factor.solve(sums.gradient)
        size = np.sqrt(-sums.gradient @ step * problem.N / of_sample.squares)
        if not size < last_size:
            break
        # Each step leaves about this share of the error. For the first, theory has to say.
        rate = 2 * np.sqrt(P / n) if number == 0 else size / last_size
        beta = beta + step
        last_size = size
        if rate * size <= goal:
            return beta, True
        if rate > SLOW_RATE:
            break
    return beta, False


def look_ahead(model: Regression, sample: WeightedLoss, point: Point) -> np.ndarray:
    """Newton's step, plus the step that the sample says would follow it."""
    step = point.step
    hessian = point.sums.hessian
    before = sample.sums(point.beta)
    after = sample.sums(point.beta + step)
    next_factor = cholesky(hessian + after.hessian - before.hessian)
    if next_factor is None:
        return step
    # Newton's step cancels the table's gradient but for the part that is not linear in the step.
    next_gradient = after.gradient - before.gradient - before.hessian @ step
    next_step = -next_factor.solve(next_gradient)
    is_short = next_step @ hessian @ next_step <= point.decrement / 4  # so the sum still descends
    return step + next_step if is_short else step
