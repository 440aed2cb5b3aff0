"""Correcting a subsample's estimate with the full data's gradient.

Given the full gradient G at an anchor β₀, the full gradient elsewhere is estimated as
G + ĝ(β) − ĝ(β₀), where ĝ is the subsample's. The correction is the β at which that is zero. This
is survey sampling's difference estimator; docs/method.md compares it with calibration (Deville
and Särndal 1992) and with Newton steps (Su and Wang 2024).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.draw import Anchor, Draw
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import FittedSample
from mvrs_sim.errors import ConvergenceError, FitError
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.passes import total_gradient
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss


def refined(context: Context, subsample: Subsample, passes: int) -> Estimate:
    """Correct the subsample's fit once for each further pass over the data.

    The gradient from the scoring pass is free, so it is used first, if there is one.
    """
    problem = context.problem
    draw = prepare(context, subsample)
    model = problem.regression
    rows = model.on(draw.rows_in(problem.rows), draw.subsample.weights)
    solution, free, sizes = None, 0, []
    if draw.anchor is not None:
        with suppress(FitError):  # the pilot may be too far off to help
            solution, free = corrected(model, rows, draw.anchor, draw.start), 1
    solution = solution or minimise(objective_on(model, rows), draw.start)
    for _ in range(passes):
        anchor = Anchor(beta := solution.beta, total_gradient(problem, beta))
        solution = corrected(model, rows, anchor, beta)
        # The squared length in the Hessian's metric, which no change of units affects.
        sizes.append((solution.beta - beta) @ solution.hessian @ (solution.beta - beta))
        if sizes[-1] > max(sizes[0], _ROUNDING * beta @ solution.hessian @ beta):
            raise ConvergenceError(_TOO_UNLIKE)
    fitted = FittedSample(model, solution, draw.without_table(), rows, anchor, free + passes)
    return Estimate._of_sample(fitted, context.target)


def prepare(context: Context, subsample: Subsample) -> Draw:
    """The rows to refine with, the pilot's among them if it was used."""
    draw = context.recall(subsample)
    if not draw.subsample.random:
        # Refinement needs an estimate of the full Hessian, which a selection does not give.
        pilot = context.pilot
        rows = Subsample(pilot.indices, np.full(context.n0, context.N / context.n0))
        note = "A selection cannot be refined, so the pilot was. For the selection, set refine=0."
        return Draw(rows, pilot.batch, start=pilot.solution.beta, notes=(note,))
    return draw if draw.add_pilot is None else draw.add_pilot(draw)


@np.errstate(over="ignore", invalid="ignore")  # the solver refuses what overflowed
def corrected(
    model: Regression, weighted_loss: WeightedLoss, anchor: Anchor, start: np.ndarray | None
) -> Solution:
    """Minimise the subsample's loss, tilted so that its gradient at the anchor is the full one."""
    objective = objective_on(model, weighted_loss)
    tilt = anchor.gradient - weighted_loss.gradient(weighted_loss.residuals(anchor.beta))

    def sums(beta: np.ndarray) -> Sums:
        return objective.sums(beta).plus(tilt @ (beta - anchor.beta), tilt, 0.0)

    try:
        return minimise(replace(objective, sums=sums), start, has_minimum=True)
    except FitError as error:
        raise ConvergenceError(_TOO_UNLIKE) from error


_ROUNDING = 1e-20
_TOO_UNLIKE = "refinement diverges: the subsample is too small or too unlike the full data"
