"""Correcting a subsample's estimate with the full data's gradient.

Given the full gradient G at an anchor β₀, the full gradient elsewhere is estimated as
G + ĝ(β) − ĝ(β₀), where ĝ is the subsample's. The correction is the β at which that is zero. This
is survey sampling's difference estimator; docs/method.md compares it with calibration (Deville
and Särndal 1992) and with Newton steps (Su and Wang 2024).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np

from mvrs_sim.errors import ConvergenceError, FitError, InputError
from mvrs_sim.inference.audit import audited_anchor
from mvrs_sim.inference.estimate import SubsampleEstimate
from mvrs_sim.models import Loss
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss
from mvrs_sim.sampling.algorithm import loss_and_start
from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.pilot import Pilot
from mvrs_sim.sampling.subsample import Anchor, Subsample


def check_refinable(loss: Loss) -> None:
    if isinstance(loss, Quantile):
        raise InputError("a quantile cannot be refined, as its gradient jumps: set refine=0")


def prepare(
    context: Context, subsample: Subsample
) -> tuple[Subsample, WeightedLoss, np.ndarray | None]:
    """The rows to refine with, the pilot's among them if it was used, their loss and a start."""
    if not subsample.random:
        # Refinement needs an estimate of the full Hessian, which a selection does not give.
        pilot = context.pilot
        weights = np.full(context.n0, context.N / context.n0)
        stand_in = Subsample(pilot.indices, weights, stands_in=True)
        return stand_in, pilot.weighted_loss, pilot.solution.beta
    if subsample.pilot_rates is not None:
        subsample = with_pilot(subsample, context.pilot, context.N)
    return replace(subsample, batch=None), *loss_and_start(context, subsample)


def with_pilot(subsample: Subsample, pilot: Pilot, N: int) -> Subsample:
    """Add the pilot's rows as one more stratum.

    Every row is weighted by the inverse of its expected count in both samples together, so a
    row that the second sample favours never carries the pilot's large weight.
    """
    assert subsample.pilot_rates is not None
    assert subsample.strata is not None
    assert subsample.batch is not None
    n0, inclusion = len(pilot.indices), subsample.inclusion
    return replace(
        subsample,
        indices=np.append(subsample.indices, pilot.indices),
        weights=1 / (n0 / N + np.append(1 / subsample.weights, subsample.pilot_rates())),
        strata=np.append(subsample.strata, np.full(n0, subsample.strata.max() + 1)),
        batch=Batch.concatenate([subsample.batch, pilot.batch]),
        inclusion=None if inclusion is None else np.append(inclusion, np.zeros(n0)),
    )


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


def corrections(
    problem: Problem, weighted_loss: WeightedLoss, subsample: Subsample, start: np.ndarray | None
) -> Iterator[SubsampleEstimate]:
    """Give one better estimate for each further pass over the data.

    The gradient from the scoring pass is free, so it is used first, if there is one.
    """
    model, made = problem.model, 0
    solution = None
    if subsample.anchor is not None:
        with suppress(FitError):  # the pilot may be too far off to help
            solution, made = corrected(model, weighted_loss, subsample.anchor, start), 1
    if solution is None:
        solution = minimise(objective_on(model, weighted_loss), start)
    first_size = None
    for passes in count(1):
        beta, anchor = solution.beta, audited_anchor(problem, weighted_loss, solution)
        solution = corrected(model, weighted_loss, anchor, beta)
        estimate = SubsampleEstimate(
            model, solution, subsample, weighted_loss, anchor, made + passes
        )
        # The squared length in the Hessian's metric, which no change of units affects.
        size = estimate.last_step @ solution.hessian @ estimate.last_step
        first_size = size if first_size is None else first_size
        if size > max(first_size, _ROUNDING * beta @ solution.hessian @ beta):
            raise ConvergenceError(_TOO_UNLIKE)
        yield estimate


_ROUNDING = 1e-20
_TOO_UNLIKE = "refinement diverges: the subsample is too small or too unlike the full data"
