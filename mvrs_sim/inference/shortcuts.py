"""Ways in which a sample shortens the way to the exact fit. None of them can end it.

A pass gives exact sums at β. The sample says how they would change over a step, which is far less
than they are, so its error matters little.
"""

from contextlib import suppress

import numpy as np

from mvrs_sim.contract.pilot import with_prior
from mvrs_sim.errors import FitError
from mvrs_sim.inference.refine import anchor_at, corrected
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.newton import Point, Solution, minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_WARM_UP_PASSES = 5


def fit_sample(model: Regression, sample: WeightedLoss) -> tuple[Solution | None, bool]:
    """The sample's fit, if need be with a weak prior, and whether it needed none."""
    objective = objective_on(model, sample)
    with suppress(FitError):
        return minimise(objective), True
    one_row = objective.gram.diagonal() / len(sample.y)
    precision = np.where(one_row > 0, one_row, objective.gram[0, 0] / len(sample.y) or 1) / 4
    with suppress(FitError):
        return minimise(with_prior(objective, precision), has_minimum=True), False
    return None, False


def warm_up(
    problem: Problem, model: Regression, sample: WeightedLoss, first: Solution, goal: float
) -> tuple[np.ndarray, bool]:
    """Refine the sample's fit by passes for the gradient alone, for as long as they pay.

    Give β, and whether it is likely to be within `goal` standard errors of the minimum.
    """
    beta, sizes = first.beta, []
    noise = sample.sums(beta).squares / problem.N
    with suppress(FitError):  # the sample may be too unlike the table to help
        for _ in range(MAX_WARM_UP_PASSES):
            solution = corrected(model, sample, anchor_at(problem, beta, model), beta)
            step = solution.beta - beta
            sizes.append(np.sqrt(step @ solution.hessian @ step / noise))
            rate = sizes[-1] / sizes[-2] if sizes[1:] else 2 * np.sqrt(len(beta) / len(sample.y))
            if rate >= 1:
                break
            beta = solution.beta
            if rate * sizes[-1] <= goal:
                return beta, True
            if rate > 0.25:
                break
    return beta, False


def look_ahead(model: Regression, sample: WeightedLoss, point: Point) -> np.ndarray:
    """Newton's step, plus the step that the sample says would follow it."""
    step, hessian = point.step, point.at.hessian
    before, after = (sample.sums(beta) for beta in (point.beta, point.beta + step))
    if not (moved := cholesky(hessian + after.hessian - before.hessian)):
        return step
    move = -moved.solve(after.gradient - before.gradient - before.hessian @ step)
    descends = move @ hessian @ move <= point.decrement / 4
    return step + move if descends else step
