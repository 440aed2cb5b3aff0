"""refine="auto": as accurate as the full fit, by the cheapest route that can show it."""

from dataclasses import replace
from itertools import islice

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.inference.estimate import MEstimate, SubsampleEstimate
from mvrs_sim.inference.exact import screened_fit
from mvrs_sim.inference.refine import corrections, prepare
from mvrs_sim.inference.screening import is_plain
from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.sampler import AnySampler
from mvrs_sim.sampling.subsample import Subsample, checked

MIXING = 0.3
MAX_PASSES = 6
# In standard errors of the full fit, for the worst coefficient: the estimated error that may
# remain, and the last step, which unlike that estimate is a fact about all rows.
REMAINDER = 0.2
LAST_STEP = 3.0
# The relative error that a standard error may have.
MAX_SE_NOISE = 0.1


def default_sizes(N: int, n_coefficients: int) -> tuple[int, int]:
    """(n0, n) at which one or two further passes usually suffice. Capped, to bound memory."""
    n0 = max(2000, 60 * n_coefficients, min(N // 500, 10_000))
    return n0, max(10_000, 200 * n_coefficients, min(N // 150, 30_000))


def automatic_estimate(
    context: Context, sampler: AnySampler, n: int, k: int, rng: np.random.Generator, chosen: bool
) -> tuple[MEstimate, list[str]]:
    """Refine until what is left is small beside the standard errors, or else finish exactly.

    The notes say what had to be repaired. Unless the sampler was `chosen` by the user, no pass is
    spent on it when the pilot shows that it is likely to be given up.
    """
    problem, pilot, notes = context.problem, context.pilot, []
    if not chosen and not _promises_well(context, n):
        note = "A sample says too little of some coefficient, so all rows were fitted."
        return screened_fit(problem, stop_early=True), [note]
    if pilot.failure:
        notes.append(
            f"The pilot of {context.n0} rows had no unique fit ({pilot.failure}). "
            "A weak prior stood in, only to aim the subsample."
        )
    try:
        subsample = checked(sampler(context, n, k, rng), context.N)
        subsample, weighted_loss, start = prepare(context, subsample)
        if pilot.failure:  # then the subsample must fit on its own, to prove that there is one
            subsample = replace(subsample, anchor=None)
        reason = f"Refinement had not settled after {MAX_PASSES} passes"
        improving = islice(corrections(problem, weighted_loss, subsample, start), MAX_PASSES)
        for number, estimate in enumerate(improving):
            best, settled = estimate.solution.beta, _settled(estimate)
            # Asked at once too, so that no more passes are spent on a subsample that cannot do.
            if (settled or number == 0) and estimate.shakiest.noise > MAX_SE_NOISE:
                shaky = estimate.shakiest.name
                reason = f"Too few rows determine the standard error of {shaky!r}"
                break
            if settled:
                return estimate, notes + _doubts(estimate)
    except FitError as error:
        best, reason = None, f"The subsample did not suffice ({error})"
    notes.append(f"{reason}, so the fit was finished exactly, on all rows.")
    return screened_fit(problem, stop_early=not chosen, guess=best), notes


def _promises_well(context: Context, n: int) -> bool:
    """Whether the pilot has a fit of its own, with standard errors that n rows would pin down."""
    problem, pilot = context.problem, context.pilot
    if pilot.failure or (problem.model.penalty and not is_plain(problem, pilot.batch)):
        return False
    sample = Subsample(pilot.indices, np.full(context.n0, context.N / context.n0))
    estimate = SubsampleEstimate(problem.model, pilot.solution, sample, pilot.weighted_loss)
    return estimate.farthest.noise * np.sqrt(context.n0 / n) <= MAX_SE_NOISE


def _doubts(estimate: SubsampleEstimate) -> list[str]:
    name, error = estimate.farthest
    note = (
        f"Standard errors come from the subsample. Some may be off by over {MAX_SE_NOISE:.0%}, "
        f'and that of {name!r} by {error:.0%}. With sampler="full" they are exact.'
    )
    return [note] if error > MAX_SE_NOISE else []


def _settled(estimate: SubsampleEstimate) -> bool:
    se = np.sqrt(estimate.cov_of_full_fit.diagonal())
    return bool(
        (np.abs(estimate.model.uncentre @ estimate.last_step) <= LAST_STEP * se).all()
        and (estimate.cov_full.diagonal() <= (REMAINDER * se) ** 2).all()
    )
