"""From any sampler to its estimate, refined or not."""

from itertools import islice

import numpy as np

from mvrs_sim.inference.estimate import MEstimate, SubsampleEstimate
from mvrs_sim.inference.exact import full, full_fit
from mvrs_sim.inference.refine import corrections, prepare
from mvrs_sim.sampling.algorithm import algorithm_1, fit_subsample
from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.sampler import AnySampler, Sampler
from mvrs_sim.sampling.subsample import checked


def estimate(
    context: Context, sampler: AnySampler, n: int, k: int, refine: int, rng: np.random.Generator
) -> MEstimate:
    """Draw n rows, minimise their weighted loss, and spend `refine` passes on correcting it."""
    problem = context.problem
    if sampler is full:
        return full_fit(problem)
    if isinstance(sampler, Sampler) and sampler.uses_pilot(k) and not refine:
        return SubsampleEstimate(problem.model, *algorithm_1(context, n, k, rng, **vars(sampler)))
    subsample = checked(sampler(context, n, k, rng), context.N)
    if not refine:
        return SubsampleEstimate(problem.model, *fit_subsample(context, subsample))
    subsample, weighted_loss, start = prepare(context, subsample)
    return next(islice(corrections(problem, weighted_loss, subsample, start), refine - 1, None))
