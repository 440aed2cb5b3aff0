"""Correcting a subsample's estimate with the full data's gradient.

Given the full gradient G at an anchor β₀, the full gradient elsewhere is estimated as
G + ĝ(β) − ĝ(β₀), where ĝ is the subsample's. The correction is the β at which that is zero. This
is survey sampling's difference estimator; docs/method.md compares it with calibration (Deville
and Särndal 1992) and with Newton steps (Su and Wang 2024).
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.draw import Anchor, Draw
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import FittedSample
from mvrs_sim.errors import ConvergenceError, FitError
from mvrs_sim.models.general.solver import solve_tilted
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.passes import total_gradient
from mvrs_sim.models.sums import Sums

_ROUNDING = 1e-20  # the share of β's squared length below which a correction is only rounding
_TOO_UNLIKE = "refinement diverges: the subsample is too small or too unlike the full data"


def refined(context: Context, subsample: Subsample, passes: int) -> Estimate:
    """Correct the subsample's fit once for each further pass over the data.

    The gradient from the scoring pass is free, so it is used first, if there is one. That of a
    coupled model, such as Cox's, is not used. Its rows were judged against the pilot's risk sets,
    and with late entry their total can be far from the table's gradient.
    """
    problem = context.problem
    model = problem.model
    draw = prepare(context, subsample)
    rows = model.on(draw.rows_in(problem.rows), draw.subsample.weights)

    solution = None
    corrections = passes
    if draw.anchor is not None and not model.family.is_coupled:
        with suppress(FitError):  # the pilot may be too far off to help
            solution = corrected(model, rows, draw.anchor, draw.start)
            corrections += 1
    if solution is None:
        solution = model.solve(rows, draw.start)

    squared_lengths = []  # of the corrections, in the Hessian's metric, which has no units
    for _ in range(passes):
        beta = solution.beta
        anchor = Anchor(beta, total_gradient(problem, beta))
        solution = corrected(model, rows, anchor, beta)
        change = solution.beta - beta
        squared_lengths.append(change @ solution.hessian @ change)
        rounding = _ROUNDING * beta @ solution.hessian @ beta
        if squared_lengths[-1] > max(squared_lengths[0], rounding):
            raise ConvergenceError(_TOO_UNLIKE)
    fitted = FittedSample(model, solution, draw.without_table(), rows, anchor, corrections)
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
def corrected(model: Any, rows: Any, anchor: Anchor, start: np.ndarray | None) -> Solution:
    """Minimise the subsample's loss plus a linear term, the *tilt*.

    The tilt makes the subsample's gradient at the anchor equal to the gradient of all rows.
    """
    tilt = anchor.gradient - rows.gradient(rows.residuals(anchor.beta))
    try:
        if not model.family.has_linear_predictor:
            return solve_tilted(model, rows, tilt, anchor.beta if start is None else start)
        objective = objective_on(model, rows)

        def tilted_sums(beta: np.ndarray) -> Sums:
            return objective.sums(beta).plus(tilt @ (beta - anchor.beta), tilt, 0.0)

        return minimise(replace(objective, sums=tilted_sums), start, has_minimum=True)
    except FitError as error:
        raise ConvergenceError(_TOO_UNLIKE) from error
