"""MVRS with its pilot pooled. The paper discards the pilot's rows once they have aimed the draw."""

from dataclasses import replace

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.inference.refine import with_pilot
from mvrs_sim.sampling.sampler import Sampler


def mvrs_pooled(
    context: Context, n: int, k: int, rng: np.random.Generator, probabilities: str = "optimal"
) -> Subsample:
    """The n rows of MVRS and the pilot's n0, each weighted by 1/(n0/N + nπ)."""
    drawn = Sampler(probabilities, strata="count").draw_with_pilot(context, n, k, rng)
    # Without `pilot_rates`, refinement does not add the pilot a second time.
    return replace(with_pilot(drawn, context.pilot, context.N), pilot_rates=None, start=None)
