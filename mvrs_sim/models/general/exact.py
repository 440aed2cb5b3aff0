"""The exact fit of a `Model`, with few passes over its table.

A Hessian costs far more than a gradient: without the model's own, 2P gradients. So a subsample is
fitted first. From there, steps are taken with the gradient of all rows and the subsample's Hessian,
which each step improves (BFGS). The subsample decides nothing: the solver then tests the result on
all rows, with their own Hessian, and searches on if it is no minimum.
"""

from contextlib import suppress

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.general.solver import (
    TOLERANCE,
    Objective,
    distances,
    solve_general,
    solve_with_weak_prior,
)
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.rows import Batch, Rows

LEAST_SAMPLE_ROWS = 5000
ROWS_PER_PARAMETER = 100
SAMPLE_SHARE = 0.02  # of the table, if that is more
LARGEST_SAMPLE_SHARE = 0.25  # above which a subsample does not pay
MAX_STEPS = 30


def solve_on_all_rows(
    model: GeneralRegression, table: Rows, sample: tuple[Batch, np.ndarray] | None = None
) -> Solution:
    """The minimum on the model's whole table. A weighted `sample` replaces the one drawn here."""
    rows = model.reference_rows
    calls_before = len(rows.calls)
    guess = None
    if not model.loss._defines("fit"):
        sample = sample or _draw_sample(model)
        if sample is not None:
            with suppress(FitError):
                guess = _guess_from(model, model.on(*sample))
    try:
        return model.with_statistics(solve_general(model, rows, guess))
    finally:
        table.passes += len(rows.calls) - calls_before


def _draw_sample(model: GeneralRegression) -> tuple[Batch, np.ndarray] | None:
    """A sample with its weights, of which events are half if they are rare. None if N is small."""
    table, N = model.reference, len(model.reference)
    n = max(LEAST_SAMPLE_ROWS, ROWS_PER_PARAMETER * len(model.names), SAMPLE_SHARE * N)
    if n > LARGEST_SAMPLE_SHARE * N:
        return None
    chances = np.full(N, n / N)
    if model.family.has_classes:
        is_event = model.family.classes_of(table.y) == 1
        chances[is_event] = np.clip(n / 2 / max(is_event.sum(), 1), n / N, 1)
    # The seed moves only the way to the minimum.
    drawn = np.flatnonzero(np.random.default_rng(0).random(N) < chances)
    return table[drawn], 1 / chances[drawn]


def _guess_from(model: GeneralRegression, sample: WeightedModel) -> np.ndarray:
    """Fit the sample, and go on from there towards the fit of all rows."""
    try:
        first = solve_general(model, sample)
    except FitError:  # it may lack a rare level
        first = solve_with_weak_prior(model, sample)
    rows = model.reference_rows
    rows.difference_steps.update(sample.difference_steps)
    return _quasi_newton_steps(Objective.of(model, rows), first)


@np.errstate(all="ignore")
def _quasi_newton_steps(objective: Objective, first: Solution) -> np.ndarray:
    """Step from a sample's fit for as long as the gradient of all rows keeps shrinking."""
    theta = first.beta
    gradient = objective.gradient(theta)
    inverse = first.factor.inverse()
    for _ in range(MAX_STEPS):
        step = -inverse @ gradient
        # The step that is not checked takes the distance well below the tolerance.
        if distances(first, gradient, theta).max() <= TOLERANCE:
            return theta + step
        moved = objective.gradient(theta + step)
        if not moved @ first.factor.solve(moved) < gradient @ first.factor.solve(gradient):
            break
        inverse = _bfgs_update(inverse, step, moved - gradient)
        theta = theta + step
        gradient = moved
    return theta


def _bfgs_update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Correct an inverse Hessian, so that it turns this `change` in the gradient into its step."""
    curvature = step @ change
    if not curvature > 0:
        return inverse
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    return projection @ inverse @ projection.T + np.outer(step, step) / curvature
